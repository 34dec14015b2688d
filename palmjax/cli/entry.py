"""The process around a command: its signals, its streams and its exit."""

import gc
import os
import sys
from pathlib import Path
from typing import NoReturn, TextIO

from palmjax.cli.runtime import interrupt


def main() -> NoReturn:
    """The entry point of the ``palmjax`` script."""
    gc.set_threshold(20_000)  # Importing JAX and tracing make many lasting objects, and little garbage.
    try:
        interrupt.watch_for_interrupt()
        sys.stdout, sys.stderr = _forgiving(sys.stdout), _forgiving(sys.stderr)
        from palmjax.cli.app import run

        status = run(sys.argv[1:])
    except KeyboardInterrupt:
        status = interrupt.STATUS
    if status == interrupt.STATUS:
        interrupt.die_of_interrupt()
    try:
        sys.stdout.flush()
    except OSError:  # Python would try again on its way out, and complain at length.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    gc.freeze()  # Python would search all those objects for garbage several times on its way out.
    sys.exit(status)


def _forgiving(stream: TextIO | None) -> TextIO:
    """A stream that takes any text, whatever its encoding, and even if the shell closed it."""
    stream = stream or Path(os.devnull).open("w")  # noqa: SIM115 (it lasts as long as the process)
    if hasattr(stream, "reconfigure"):
        stream.reconfigure(errors="backslashreplace")
    return stream
