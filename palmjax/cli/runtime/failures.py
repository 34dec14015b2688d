"""From an exception to one line and an exit status."""

import enum
import os
from pathlib import Path

import typer

from palmjax.cli.runtime.flags import words_of

_NO_MEMORY = ("resource_exhausted", "out of memory", "bad_alloc")


class ExitCode(enum.IntEnum):
    """A command that has said all there is to say ends with ``raise typer.Exit(code)``."""

    FAILED = 1
    USAGE = 2
    NOT_CONVERGED = 3
    INTERRUPTED = 130


class UsageError(ValueError):
    """Options that make no sense, or not together."""


def explain(error: Exception) -> tuple[str, ExitCode]:
    """The cause of an error, in one line, and the status to exit with.

    >>> explain(MemoryError())[0]
    'out of memory; free some, or try a smaller problem'
    """
    words = str(error) if isinstance(error, UsageError) else words_of(error)
    text = " ".join(line.strip() for line in words.splitlines())
    if isinstance(error, typer.TyperException):
        context = getattr(error, "ctx", None)
        command = context.command_path if context else "palmjax"
        return f"{error.format_message().rstrip('.')} (see {command} --help)", ExitCode.USAGE
    if isinstance(error, UsageError):
        return text, ExitCode.USAGE
    if _is_out_of_memory(error):
        text = "out of memory; free some, or try a smaller problem"
    elif isinstance(error, OSError):
        cause = os.strerror(error.errno) if error.errno else str(error)
        text = f"{error.filename}: {cause}" if error.filename else cause
    elif not isinstance(error, ValueError | TypeError):
        text = f"unexpected {type(error).__name__}: {text} (set PALMJAX_TRACEBACK=1 to see where)"
    return text, ExitCode.FAILED


def cause_for(path: Path, error: Exception) -> str:
    """The cause alone, for a report that names the file already."""
    return explain(error)[0].removeprefix(f"{path}: ")


def _is_out_of_memory(error: Exception) -> bool:
    """JAX has no class for it, only words."""
    from_jax = isinstance(error, RuntimeError) or str(error).startswith("RESOURCE_EXHAUSTED")
    return isinstance(error, MemoryError) or (from_jax and any(w in str(error).lower() for w in _NO_MEMORY))
