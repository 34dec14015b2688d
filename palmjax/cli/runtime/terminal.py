"""Everything that a command prints: results on stdout; progress, notes and errors on stderr.

No text is ever read as markup, and there is colour only on a terminal.
"""

import re
import sys
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import palmjax as pj
from palmjax.cli.runtime.flags import in_flags

_CONTROL = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff]")
_SECONDS_BETWEEN_LOG_LINES = 10
_NEXT_WARNING = ". Also, "

Row = dict[str, Any]
"""A result, for ``--json`` and for a report."""
Lines = list[tuple[str, object]]
"""A result in words: a label and a value for each line."""
Progress = Callable[[float, str], None]
"""The ``progress=`` of palmjax's functions: the share of the work that is done, and a few words on it."""


class Terminal:
    """The output of one command, as ``--json`` and ``--quiet`` shape it. Only a leader prints results."""

    def __init__(self, *, json: bool = False, quiet: bool = False, is_leader: bool = True) -> None:
        from rich.console import Console

        self.json, self.quiet, self._is_leader = json and is_leader, quiet or not is_leader, is_leader
        self._console = Console(file=sys.stderr, markup=False, emoji=False, highlight=False, soft_wrap=True)
        self._noted: set[str] = set()
        self.told: set[str] = set()
        """The warnings that `verdict` has been given."""
        self.has_unconverged = False
        """Whether the command is to end with the exit status that says so."""

    def result(self, fields: Mapping[str, object], lines: Sequence[str]) -> None:
        """Print ``fields`` for ``--json``, and otherwise ``lines``, which `columns` can lay out."""
        if self.json:
            print(pj.files.as_json(fields), flush=True)
        elif not self.quiet:
            print("\n".join(map(printable, lines)), flush=True)

    def note(self, message: str) -> None:
        """Something the user should know, said once."""
        if message not in self._noted:
            self._noted.add(message)
            self._say("note: ", "yellow", message)

    def doubts(self, report: "pj.Report", source: object = None) -> list[str]:
        """Note each warning of a report, under the name of any ``source``, and return them in flags."""
        return self.verdict(report_fields(report), source)

    def verdict(self, row: Row, source: object = None) -> list[str]:
        """As `doubts`, from the `report_fields` of a result, which may be another process's or run's."""
        self.has_unconverged |= not row.get("converged", True)
        warnings = row["warning"].split(_NEXT_WARNING) if row.get("warning") else []
        self.told.update(warnings)
        for warning in warnings if self._is_leader else ():
            self.note(warning if source is None else f"{source}: {warning}")
        return warnings

    def error(self, message: str) -> None:
        """A failure that the command survives. To stop, raise `ValueError` instead."""
        if self._is_leader:
            self._say("error: ", "bold red", message)

    @contextmanager
    def progress(self, title: str) -> Iterator[Progress]:
        """Show a bar, with the time left once it moves. A log gets a plain line now and then."""
        if self.quiet:
            yield lambda share, detail: None
        elif self._console.is_interactive:
            with self._bar(title) as show:
                yield show
        else:
            yield self._log(title)

    @contextmanager
    def _bar(self, title: str) -> Iterator[Progress]:
        from rich import progress as rich

        name, state = (rich.TextColumn(f"{{task.fields[{key}]}}", markup=False) for key in ("name", "state"))
        parts = rich.SpinnerColumn(), name, rich.TimeElapsedColumn(), rich.BarColumn(24), state
        with rich.Progress(*parts, console=self._console, transient=True, redirect_stdout=False) as bar:
            task, pace = bar.add_task("", total=None, name=printable(title), state=""), _Pace()

            def show(share: float, detail: str) -> None:
                state = printable(pace.words(share, detail))
                bar.update(task, total=1 if share else None, completed=share, state=state)

            yield show

    def _log(self, title: str) -> Progress:
        self._say("", "", f"{title} ...")
        last, pace = time.monotonic(), _Pace()

        def show(share: float, detail: str) -> None:
            nonlocal last
            state = pace.words(share, detail)
            if state and share < 1 and time.monotonic() - last >= _SECONDS_BETWEEN_LOG_LINES:
                last = time.monotonic()
                self._say("", "", f"{title}: {state}")

        return show

    def _say(self, label: str, style: str, message: str) -> None:
        from rich.text import Text

        self._console.print(Text.assemble((label, style), printable(message)))


class _Pace:
    """The time left, from the rate since the work first moved. The time before that is mostly compilation."""

    _first: tuple[float, float] | None = None

    def words(self, share: float, detail: str) -> str:
        if not share:
            return detail
        now, parts = time.monotonic(), [f"{100 * share:.0f} %", detail]
        start, origin = self._first = self._first or (now, share)
        if share > origin:
            minutes, seconds = divmod(round((now - start) * (1 - share) / (share - origin)), 60)
            parts.append(f"about {minutes}:{seconds:02} left")
        return ", ".join(filter(None, parts))


def report_fields(report: "pj.Report") -> Row:
    """The figures of one solve or one stack, and its warnings in flags."""
    fields = {name: getattr(report, name) for name in ("mu", "converged", "iterations", "noise", "holdout")}
    row = {name: None if value is None else value.item() for name, value in fields.items()}
    return row | {"warning": _NEXT_WARNING.join(map(in_flags, report.warnings)) or None}


def describe_shape(shape: tuple[int, ...]) -> str:
    """
    >>> describe_shape((480, 640, 3)), describe_shape((9, 48, 64)), describe_shape((100,))
    ('480 × 640 colour', '9 × 48 × 64', '100')
    """
    if len(shape) == 2 or shape[2:] == (3,):
        return f"{shape[0]} × {shape[1]} {'colour' if shape[2:] else 'grey'}"
    return " × ".join(map(str, shape))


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
