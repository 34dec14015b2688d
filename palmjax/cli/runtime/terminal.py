"""Everything that a command prints: results on stdout; progress, notes and errors on stderr.

No text is ever read as markup, and there is colour only on a terminal.
"""

import json
import math
import os
import re
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Protocol

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_SECONDS_BETWEEN_LOG_LINES = 10


class Advance(Protocol):
    """Count ``steps`` more as done, and show ``detail`` beside the bar."""

    def __call__(self, steps: int = 1, detail: str = "") -> None: ...


class Terminal:
    """The output of one command, as ``--json`` and ``--quiet`` shape it."""

    def __init__(self, *, json: bool = False, quiet: bool = False) -> None:
        from rich.console import Console

        self.json, self.quiet = json, quiet
        self._console = Console(file=sys.stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
        self._noted: set[str] = set()

    def result(self, fields: Mapping[str, object], lines: Sequence[str]) -> None:
        """Print ``fields`` for ``--json``, and otherwise ``lines``, which `columns` can lay out."""
        if self.json:
            print(json.dumps(_plain(fields), indent=2), flush=True)
        elif not self.quiet:
            print("\n".join(map(printable, lines)), flush=True)

    def note(self, message: str) -> None:
        """Something the user should know, said once."""
        if message not in self._noted:
            self._noted.add(message)
            self._say("note: ", "yellow", message)

    def error(self, message: str) -> None:
        """A failure that the command survives. To stop, raise `ValueError` instead."""
        self._say("error: ", "bold red", message)

    @contextmanager
    def progress(self, title: str, total: int | None = None) -> Iterator[Advance]:
        """Show a bar of ``total`` steps, or a spinner without one. A log gets a plain line now and then."""
        if self.quiet:
            yield lambda steps=1, detail="": None
        elif self._console.is_interactive:
            with self._bar(title, total) as advance:
                yield advance
        else:
            yield self._log(title, total)

    @contextmanager
    def _bar(self, title: str, total: int | None) -> Iterator[Advance]:
        from rich import progress as rich

        def text(template: str) -> rich.TextColumn:
            return rich.TextColumn(template, markup=False)

        parts = [rich.SpinnerColumn(), text("{task.description}"), rich.TimeElapsedColumn()]
        if total is not None:
            parts += [rich.BarColumn(24), rich.MofNCompleteColumn(), rich.TimeRemainingColumn(compact=True)]
        parts.append(text("{task.fields[detail]}"))
        with rich.Progress(*parts, console=self._console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(printable(title), total=total, detail="")
            yield lambda steps=1, detail="": bar.update(task, advance=steps, detail=printable(detail))

    def _log(self, title: str, total: int | None) -> Advance:
        self._say("", "", f"{title} ...")
        done, last = 0, time.monotonic()

        def advance(steps: int = 1, detail: str = "") -> None:
            nonlocal done, last
            done += steps
            if time.monotonic() - last >= _SECONDS_BETWEEN_LOG_LINES:
                last, count = time.monotonic(), ":" if total is None else f" {done}/{total}"
                self._say("", "", f"{title}{count} {detail}".rstrip())

        return advance

    def _say(self, label: str, style: str, message: str) -> None:
        from rich.text import Text

        self._console.print(Text.assemble((label, style), printable(message)))


def columns(rows: Sequence[Sequence[object]]) -> list[str]:
    """Lay out rows of equal length as aligned lines.

    >>> columns([("status", "converged"), ("gap", 0.5)])
    ['status  converged', 'gap     0.5']
    """
    cells = [[str(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in cells]


def counted(count: int, noun: str) -> str:
    """
    >>> counted(1, "file"), counted(2000, "file")
    ('1 file', '2,000 files')
    """
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def printable(text: str) -> str:
    r"""Spell out what would break the line or command the terminal; a file name can hold anything.

    >>> print(printable("[red] é\n\x1b"))
    [red] é\n\x1b
    """
    return _CONTROL.sub(lambda match: ascii(match[0])[1:-1], text)


def _plain(value: object) -> object:
    """Turn paths and arrays into JSON's own types, which have no NaN or infinity."""
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {key: _plain(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return os.fspath(value) if isinstance(value, os.PathLike) else value
