"""What each output of a folder was made from, so that a later run keeps it, makes it again, or leaves it be.

Stamps lie in the user's cache, which leaves the folder to its outputs. They know files by their content, so
folders may be renamed or copied.
"""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any, NamedTuple, get_type_hints

from typer.core import TyperCommand

from palmjax.cli.runtime.cache import cache_folder
from palmjax.files import fingerprint

_OPTIONS: ContextVar[str] = ContextVar("options", default="")
_WITHOUT_EFFECT = {"source", "output", "format", "force", "report", "json", "quiet"}
_OF_A_CLUSTER = {"coordinator", "processes", "rank", "bind", "launcher"}


class Stamping(TyperCommand):
    """A command that remembers its options for the stamps. Files count by content, not by path."""

    def invoke(self, ctx: Any) -> Any:
        paths = {name for name, kind in get_type_hints(self.callback).items() if kind in (Path, Path | None)}
        options = [
            (name, name in paths or value)
            for name, value in sorted(ctx.params.items())
            if name not in _WITHOUT_EFFECT | _OF_A_CLUSTER and value is not None
        ]
        _OPTIONS.set(repr((ctx.info_name, options)))
        return super().invoke(ctx)


class Stamp(NamedTuple):
    origin: str
    """See `Stamps.origin`."""
    row: dict[str, Any]
    """What the report said of the output."""


class Stamps:
    """The user's stamps, each under the name and the content of its output."""

    def __init__(self) -> None:
        from importlib.metadata import version  # Slow to import, and only a folder needs it.

        self._folder, self._release = cache_folder("palmjax-stamps"), version("palmjax")

    def origin(self, inputs: Sequence[Path]) -> str:
        """A digest of all that an output depends on: the release, the command's options, and ``inputs``."""
        return _digest([self._release, _OPTIONS.get(), *map(fingerprint, inputs)])

    def find(self, output: Path) -> Stamp | None:
        """None for a file that palmjax did not make, or that has changed since."""
        with suppress(OSError, ValueError):
            if place := self._place(output):
                return Stamp(*json.loads(place.read_bytes()))
        return None

    def record(self, output: Path, stamp: Stamp) -> None:
        with suppress(OSError):  # The output is safe; only a repeat will ask for --force.
            if place := self._place(output):
                place.write_text(json.dumps(stamp))

    def _place(self, output: Path) -> Path | None:
        return self._folder and self._folder / _digest([output.name, fingerprint(output)])


def _digest(value: object) -> str:
    return hashlib.sha256(ascii(value).encode()).hexdigest()
