"""Turning one file into another, or a folder of them into a folder: naming, resuming and reporting."""

import os
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from itertools import zip_longest
from pathlib import Path
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np
import typer

from palmjax.cli.runtime.batches import Batched, gather
from palmjax.cli.runtime.failures import ExitCode, cause_for
from palmjax.cli.runtime.forecast import Forecast
from palmjax.cli.runtime.stamps import Stamp, Stamps
from palmjax.cli.runtime.terminal import Advance, Terminal, columns, counted
from palmjax.core.processes import check_agreement, from_all, is_leader
from palmjax.core.types import PyTree
from palmjax.files.atomic import has_content
from palmjax.files.errors import FileError, system_cause
from palmjax.files.images import Look
from palmjax.files.names import files_of, split_name, stem_of
from palmjax.files.reports import check_report_output, write_report
from palmjax.solver.watching import watching

Row = dict[str, Any]

_MOST_NAMED = 5
_WATCHED = 2**20  # samples; from here on, a forecast is worth compiling at every run


class Job(NamedTuple):
    source: Path
    output: Path


class Loaded(NamedTuple):
    """An input that is ready for work: its pytree, the size of its image, and any true image to score by."""

    job: Job
    data: PyTree
    samples: int
    reference: np.ndarray | None = None
    solves: int = 1
    """About how many its work takes."""
    look: Look = Look()


class Task(Protocol):
    """What a command does with each file. Rows go into the report and ``--json``."""

    @property
    def title(self) -> str: ...

    @property
    def is_batched(self) -> bool:
        """Whether inputs of one shape may go through `compute` together, under ``vmap``."""

    def inputs(self, job: Job) -> list[Path]:
        """Every file that the job reads. None may be replaced, and a change makes the output stale."""

    def load(self, job: Job) -> Loaded:
        """Read and check the input, and refuse an output that could not hold its result."""

    def compute(self, data: PyTree) -> PyTree:
        """The work itself."""

    def save(self, loaded: Loaded, result: PyTree) -> Row: ...

    def summarise(self, rows: Sequence[Row]) -> Row:
        """Figures for a whole folder."""


def check_report(report: Path | None, task: Task, jobs: Sequence[Job]) -> None:
    if report is None:
        return
    inputs = {job.source for job in jobs}
    for job in jobs:
        with suppress(FileError):  # It is the job's own failure, and is reported there.
            inputs.update(task.inputs(job))
    check_report_output(report, list(inputs))
    if os.path.realpath(report) in {os.path.realpath(job.output) for job in jobs}:
        raise FileError(report, "is also the output; choose another name for the report")


def run_file(task: Task, job: Job, report: Path | None, terminal: Terminal) -> tuple[Row, Loaded, PyTree]:
    """Do one job, and return its row, its input and its result. Any failure is raised."""
    check_report(report, task, [job])
    loaded = task.load(job)
    with (
        terminal.progress(f"{task.title} {job.source.name}") as advance,
        watching(Forecast(advance, loaded.solves)) if loaded.samples >= _WATCHED else nullcontext(),
    ):
        (result,), seconds = _timed(Batched(task.compute), [loaded])
    row = _row(job, "done") | task.save(loaded, result) | {"seconds": seconds}
    if report is not None:
        write_report(report, [row])
    return row, loaded, result


def run_folder(
    task: Task,
    listing: tuple[Sequence[Path], Mapping[Path, str]],
    folder: Path,
    suffix: str | Callable[[Path], str],
    *,
    force: bool,
    report: Path | None,
    terminal: Terminal,
) -> list[Row]:
    """Do a job for each listed file, going on past failures, and print the result.

    In a cluster the processes take the files in turn, and the leader reports on them all.
    """
    sources, skipped = listing
    jobs = [Job(source, folder / name) for source, name in output_names(sources, suffix).items()]
    check_agreement({"list of files": [(job.source.name, job.output.name) for job in jobs]})
    mine, report = jobs[jax.process_index() :: jax.process_count()], report if is_leader() else None
    with _output_folder(folder, is_stack=any(split_name(source)[1] for source in sources)):
        check_report(report, task, jobs)
        note_skipped(skipped, terminal)
        with terminal.progress(f"{task.title} {counted(len(mine), 'file')}", len(mine)) as advance:
            shares = from_all(_FolderRun(task, jobs, force, advance).rows(mine))
        rows = [row for turn in zip_longest(*shares) for row in turn if row is not None]
        try:
            if report is not None:
                write_report(report, rows)
        finally:
            if is_leader():
                _print_summary(rows, task.summarise(rows), folder, terminal)
    if any(row["status"] == "failed" for row in rows):
        raise typer.Exit(ExitCode.FAILED)
    return rows


def output_names(sources: Sequence[Path], suffix: str | Callable[[Path], str]) -> dict[Path, str]:
    """Exchange each suffix; but sources that differ only in theirs keep it.

    >>> list(output_names([Path("a.png"), Path("A.jpg"), Path("b.png")], ".npz").values())
    ['a.png.npz', 'A.jpg.npz', 'b.npz']
    """
    stems = Counter(stem_of(source).casefold() for source in sources)
    return {
        path: (stem_of(path) if stems[stem_of(path).casefold()] == 1 else path.name)
        + (suffix(path) if callable(suffix) else suffix)
        for path in sources
    }


class _FolderRun:
    def __init__(self, task: Task, everyones: Sequence[Job], force: bool, advance: Advance) -> None:
        self._task, self._force, self._advance = task, force, advance
        # The first to claim a name, without regard to case, as on macOS and Windows.
        self._owners = {job.output.name.casefold(): job.source for job in reversed(everyones)}
        self._rows: dict[Job, Row] = {}
        self._stamps, self._origins = Stamps(), dict[Job, str]()

    def rows(self, jobs: Sequence[Job]) -> list[Row]:
        compute = Batched(self._task.compute)
        inputs = ((each, each.data, each.samples) for each in self._load(jobs))
        for batch in gather(inputs) if self._task.is_batched else ([each] for each, _, _ in inputs):
            with self._surviving(*(each.job for each in batch)):
                results, seconds = _timed(compute, batch)
                for loaded, result in zip(batch, results, strict=True):
                    with self._surviving(loaded.job):
                        row = self._task.save(loaded, result) | {"seconds": seconds}
                        self._stamps.record(loaded.job.output, Stamp(self._origins[loaded.job], row))
                        self._finish(loaded.job, "done", row)
        return [self._rows[job] for job in jobs]

    def _load(self, jobs: Sequence[Job]) -> Iterator[Loaded]:
        for job in jobs:
            owner, loaded = self._owners[job.output.name.casefold()], None
            with self._surviving(job):
                if owner != job.source:
                    raise FileError(job.source, f"would have the same output as {owner.name}; rename it")
                self._origins[job] = self._stamps.origin(self._task.inputs(job))
                stamp = None if self._force else self._stamp(job)
                if stamp is not None and stamp.origin == self._origins[job]:
                    self._finish(job, "kept", stamp.row)
                else:
                    loaded = self._task.load(job)
            if loaded is not None:
                yield loaded

    def _stamp(self, job: Job) -> Stamp | None:
        """That of any earlier output. Writing is atomic, so one that exists is complete."""
        if not any(map(has_content, files_of(job.output))):
            return None
        if (stamp := self._stamps.find(job.output)) is None:
            raise FileError(job.output, "exists, and palmjax has no record of making it; --force replaces it")
        return stamp

    @contextmanager
    def _surviving(self, *jobs: Job) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            for job in jobs:
                self._finish(job, "failed", {"output": None, "error": cause_for(job.source, error)})

    def _finish(self, job: Job, status: str, fields: Row) -> None:
        self._rows[job] = _row(job, status) | fields
        self._advance(detail=job.source.name)


def _row(job: Job, status: str) -> Row:
    return {"input": job.source, "output": job.output, "status": status}


def _timed(compute: Batched, batch: Sequence[Loaded]) -> tuple[list[PyTree], float]:
    start = time.perf_counter()
    results = compute([each.data for each in batch])
    return results, round((time.perf_counter() - start) / len(batch), 3)


@contextmanager
def _output_folder(folder: Path, is_stack: bool) -> Iterator[None]:
    """Make the folder, and take it away again if nothing was written to it."""
    is_new = not os.path.lexists(folder)
    if not (is_new or folder.is_dir()):
        raise FileError(folder, "is a file; the input is a folder or a stack, so the output must be a folder")
    if is_new and is_stack and folder.suffix:
        raise FileError(folder, "looks like a file, but each page of a stack gets its own; name a folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(folder, f"cannot be made as a folder: {system_cause(error)}") from error
    if not os.access(folder, os.W_OK):
        raise FileError(folder, "cannot be written: the folder is read-only")
    try:
        yield
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()


def _listed(names: Sequence[str]) -> str:
    rest = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
    return ", ".join(names[:_MOST_NAMED]) + rest


def note_skipped(skipped: Mapping[Path, str], terminal: Terminal) -> None:
    if skipped:
        terminal.note(f"skipped {_listed([f'{path.name} ({reason})' for path, reason in skipped.items()])}")


def _print_summary(rows: Sequence[Row], figures: Row, folder: Path, terminal: Terminal) -> None:
    """The counts, and then each failure."""
    counts = {status: sum(row["status"] == status for row in rows) for status in ("done", "kept", "failed")}
    lines: list[tuple[str, object]] = [("done", f"{counts['done']} of {len(rows)}, in {folder}")]
    if counts["kept"]:
        lines.append(("kept", f"{counts['kept']} from an earlier run; --force replaces"))
    if counts["failed"]:
        lines.append(("failed", counts["failed"]))
    lines += [(_label(name), f"{value:.4g}") for name, value in figures.items()]
    terminal.result({"output": folder, **counts, **figures, "files": rows}, columns(lines))
    if short := [Path(row["input"]).name for row in rows if not row.get("converged", True)]:
        terminal.note(f"not converged: {_listed(short)}")
    for row in rows:
        if row["status"] == "failed":
            terminal.error(f"{row['input']}: {row['error']}")


def _label(name: str) -> str:
    """
    >>> _label("mean_psnr")
    'mean PSNR'
    """
    kind, _, score = name.partition("_")
    return f"{kind} {score.upper()}"


def exit_unless_converged(rows: Sequence[Row]) -> None:
    if not all(row.get("converged", True) for row in rows):
        raise typer.Exit(ExitCode.NOT_CONVERGED)
