"""The library's messages name Python keywords. Here they become the flags of the command that is running."""

import re
from collections.abc import Sequence
from contextvars import ContextVar
from pathlib import PurePath
from typing import Any

from palmjax.files import FileError, FileWarning

_KEYWORD = (
    r"(?<!\S)(?P<name>[a-z_]+)=(?P<value>[\w+-]+(?:\.\d+)?|'[\w+-]+'|\"[\w+-]+\")?(?=[,;:.]?(?:\s|$))"
    r"|(?:(?<=[Rr]aise )|(?<=loosen ))(?P<limit>max_iter|tol)\b"
)
_VERBATIM = r"(?<!\w)'[^']*'(?!\w)|\([^()]*\)"  # The library quotes or brackets what it cites from a file.
_FLOAT64 = re.compile(", or use float64: call jax.*? float64 data")  # No command has a flag for that.

_running: ContextVar[tuple[Sequence[Any], Sequence[str]]] = ContextVar("command", default=((), ()))


def speak_as(command: Any, arguments: Sequence[str]) -> None:
    """From now on, use the flags of this command, if any, and leave the words of its command line alone."""
    _running.set((getattr(command, "params", ()), arguments))


def words_of(problem: Exception | str) -> str:
    """An error or a warning of the library, in flags."""
    if isinstance(problem, FileError | FileWarning):
        return f"{problem.path}: {in_flags(problem.cause, problem.path)}"
    return in_flags(str(problem))


def in_flags(message: str, *paths: str) -> str:
    """Rewrite ``mu=`` as ``--mu``, ``sets=2`` as ``--sets 2`` and ``centred=False`` as ``--uncentred``.

    A keyword for which the command has no flag stays, and so does the user's text, such as the ``paths``.
    """
    parameters, arguments = _running.get()
    options = {each.name: each for each in parameters if each.opts[0].startswith("--")}
    given = [PurePath(each) for each in (*arguments, *paths)]
    texts = {text for path in given for text in (str(path), path.name, path.stem)}
    # Only those that could pass for a keyword, or a folder named "tol" would hide the advice.
    users = sorted((text for text in texts if re.search(_KEYWORD, text)), key=len, reverse=True)

    def flag(found: re.Match[str]) -> str:
        name, value = found["name"] or found["limit"], (found["value"] or "").strip("'\"")
        if (option := options.get(name)) is None:
            return found[0]
        if option.is_flag:
            return next(iter(option.secondary_opts), found[0]) if value == "False" else option.opts[0]
        return f"{option.opts[0]} {value}".rstrip()

    return re.sub("|".join([*map(re.escape, users), _VERBATIM, _KEYWORD]), flag, _FLOAT64.sub("", message))
