"""What each output of a folder was made from, so that a later run can say which are stale.

The stamps are in the user's cache, which leaves the folder to its outputs. Without one, only the times tell.
"""

import hashlib
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from typer.core import TyperCommand

from palmjax.cli.runtime.cache import user_cache

_OPTIONS: ContextVar[str] = ContextVar("options", default="")
_WITHOUT_EFFECT = {"source", "output", "reference", "figure", "force", "report", "json", "quiet"} | {
    "coordinator",
    "processes",
    "rank",
    "bind",
    "launcher",
}


def _state(value: object) -> object:
    """An option's value; or, if it names a file, what changes with that file."""
    from palmjax.files.names import files_of

    with suppress(OSError, ValueError):
        if isinstance(value, str | Path):
            return [(file.stat().st_size, file.stat().st_mtime_ns) for file in files_of(value)]
    return value


class Stamping(TyperCommand):
    """A command that remembers its options for the stamps."""

    def invoke(self, ctx: Any) -> Any:
        options = [
            (name, _state(value))
            for name, value in sorted(ctx.params.items())
            if name not in _WITHOUT_EFFECT and value is not None
        ]
        _OPTIONS.set(repr((ctx.info_name, options)))
        return super().invoke(ctx)


def _place(output: Path) -> Path:
    return user_cache() / "palmjax-stamps" / hashlib.sha256(bytes(output.resolve())).hexdigest()


def _stamp(source: Path, output: Path) -> list[str]:
    return [ascii(_state(output)), ascii(_state(source)), ascii(_OPTIONS.get())]


def write_stamp(source: Path, output: Path) -> None:
    with suppress(OSError, RuntimeError):  # No home, or a read-only one.
        _place(output).parent.mkdir(parents=True, exist_ok=True)
        _place(output).write_text("\n".join(_stamp(source, output)))


def staleness(source: Path, output: Path) -> str | None:
    """What has changed since the output was made, if anything."""
    with suppress(OSError, RuntimeError, ValueError):
        (made, given, options), now = _place(output).read_text().split("\n"), _stamp(source, output)
        if made == now[0]:
            return (
                "its input has changed"
                if given != now[1]
                else "the options have changed"
                if options != now[2]
                else None
            )
    with suppress(OSError):
        return "its input is newer" if source.stat().st_mtime > output.stat().st_mtime else None
    return None
