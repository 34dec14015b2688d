"""A job for each file of a folder: naming the outputs, resuming, surviving failures and reporting."""

import statistics
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from dataclasses import dataclass
from functools import partial
from itertools import zip_longest
from pathlib import Path

import jax
import typer

import palmjax as pj
from palmjax.cli.runtime.cluster import is_leader
from palmjax.cli.runtime.failures import ExitCode, UsageError, cause_for
from palmjax.cli.runtime.jobs import Job, Kind, Task, Work, run_file
from palmjax.cli.runtime.stamps import Stamp, Stamps
from palmjax.cli.runtime.terminal import Lines, Progress, Row, Terminal, columns, counted
from palmjax.files import FileError, References

_MOST_NAMED = 5


def run_task(task: Task, request: Job, terminal: Terminal) -> None:
    """For a file, or for a folder. A TIFF stack of images counts as the folder of its pages."""
    source = request.source
    if source.is_dir() or (task.kind == "images" and pj.files.pages_of(source)):
        if request.figure is not None:
            page = "a folder" if source.is_dir() else f"a stack; name a page, such as {source.name}:1"
            raise UsageError(f"--figure needs one measurement file or picture, not {page}")
        _run_folder(task, request, terminal)
    elif request.format is not None and source.is_file():
        raise UsageError("--format is for a folder; for one file, the suffix of -o chooses the format")
    else:
        run_file(task, request, terminal)


def _run_folder(task: Task, request: Job, terminal: Terminal) -> None:
    """In a cluster the processes take the files in turn, and the leader reports on them all."""
    folder, report = request.output, request.report if is_leader() else None
    suffix = task.suffix if request.format is None else _chosen_suffix(request.format)
    if _is_same(folder, request.source) and task.kind != "measurements" and task.suffix != ".npz":
        raise FileError(folder, "holds the inputs, which would pass for outputs; choose another folder")
    shared = [file for path in request.shared for file in pj.files.files_of(path)]
    found = find_inputs(request.source, task.kind, terminal)
    sources = [path for path in found if not any(_is_same(path, file) for file in shared)]
    names = pj.files.output_names(sources, suffix)
    jobs = [request._replace(source=source, output=folder / name) for source, name in names.items()]
    references = None if request.reference is None else References(request.reference)
    if references is not None and _is_same(folder, references.folder):
        raise FileError(folder, "holds the references; choose another folder for the output")
    if folder.suffix and not (request.source.is_dir() or folder.exists()):
        raise FileError(folder, "looks like a file, but each page of a stack gets its own; name a folder")
    pj.check_agreement({"list of files": [(job.source.name, job.output.name) for job in jobs]})
    mine = jobs[jax.process_index() :: jax.process_count()]
    owners = {job.output.name.casefold(): job.source for job in reversed(jobs)}
    with pj.files.output_folder(folder):
        if report is not None:
            inputs = [*sources, *shared, *(references.paths if references else ())]
            pj.files.check_output(report, "report", inputs, [job.output for job in jobs])
        with terminal.progress(f"{task.title} {counted(len(mine), 'file')}") as progress:
            shares = pj.from_all(_FolderRun(task, mine, owners, references, progress).rows())
        rows = [row for turn in zip_longest(*shares) for row in turn if row is not None]
        try:
            if report is not None:
                pj.files.write_report(report, rows)
        finally:
            _print_summary(rows, folder, terminal)
    if any(row["status"] == "failed" for row in rows):
        raise typer.Exit(ExitCode.FAILED)


def find_inputs(folder: Path, kind: Kind, terminal: Terminal) -> list[Path]:
    """The files of a folder, with a note of what is skipped."""
    paths, skipped = pj.files.list_folder(folder, kind)
    if names := [f"{path.name} ({reason})" for path, reason in skipped.items()]:
        rest = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        terminal.note(f"skipped {', '.join(names[:_MOST_NAMED])}{rest}")
    return paths


def _chosen_suffix(format: str) -> str:
    suffix = f".{format.lower().lstrip('.')}"
    try:
        pj.files.format_of(f"output{suffix}")
    except FileError as error:
        raise UsageError(f"--format {format} is unknown; {error.cause.rpartition('; ')[2]}") from None
    return suffix


def _is_same(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)


@dataclass
class _FolderRun:
    """One process's share of the jobs."""

    task: Task
    jobs: Sequence[Job]
    owners: Mapping[str, Path]
    """The first source of any process to claim each name, without regard to case, as on macOS and Windows."""
    references: References | None
    progress: Progress

    def __post_init__(self) -> None:
        self._stamps = Stamps()
        self._rows: dict[Path, Row] = {}
        self._origins: dict[Path, str] = {}

    def rows(self) -> list[Row]:
        with closing(
            pj.imap(self._compute, self._prepared(), memory=lambda each: each[1].memory)
        ) as computed:
            for job, work, outcome in computed:
                with self._surviving(job):
                    if isinstance(outcome, Exception):
                        raise outcome
                    row = work.save(outcome[0])[0] | {"seconds": outcome[1]}
                    self._stamps.record(job.output, Stamp(self._origins[job.source], row))
                    self._finish(job, "done", row)
        return [self._rows[job.source] for job in self.jobs]

    def _compute(self, prepared: tuple[Job, Work]) -> tuple[Job, Work, tuple[object, float] | Exception]:
        """With the result and its seconds; or with the error, which must not end the other jobs."""
        (job, work), start = prepared, time.perf_counter()
        try:
            result = jax.device_get(self.task.compute(work.data, partial(self._show, job)))
        except Exception as error:
            return job, work, error
        return job, work, (result, round(time.perf_counter() - start, 3))

    def _prepared(self) -> Iterator[tuple[Job, Work]]:
        """Those jobs that are still to do, read one at a time."""
        for job in self.jobs:
            owner, work = self.owners[job.output.name.casefold()], None
            with self._surviving(job):
                if owner != job.source:
                    raise FileError(job.source, f"would have the same output as {owner.name}; rename it")
                paired = job._replace(reference=self.references.find(job.source) if self.references else None)
                self._origins[job.source] = self._stamps.origin(paired.inputs)
                stamp = None if job.force else self._stamp(job)
                if stamp is not None and stamp.origin == self._origins[job.source]:
                    self._finish(job, "kept", stamp.row)
                else:
                    work = self.task.prepare(paired)
            if work is not None:
                yield job, work

    def _stamp(self, job: Job) -> Stamp | None:
        """That of any earlier output. Writing is atomic, so one that exists is complete."""
        if not any(file.is_file() and file.stat().st_size for file in pj.files.files_of(job.output)):
            return None
        if (stamp := self._stamps.find(job.output)) is None:
            raise FileError(job.output, "exists, and palmjax has no record of making it; --force replaces it")
        return stamp

    @contextmanager
    def _surviving(self, job: Job) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            self._finish(job, "failed", {"output": None, "error": cause_for(job.source, error)})

    def _finish(self, job: Job, status: str, fields: Row) -> None:
        self._rows[job.source] = job.row(status) | fields
        self._show(job, 0, status)

    def _show(self, job: Job, share: float, detail: str) -> None:
        self.progress((len(self._rows) + share) / len(self.jobs), f"{job.source.name} {detail}".rstrip())


def _print_summary(rows: Sequence[Row], folder: Path, terminal: Terminal) -> None:
    """The counts and the mean scores, then each file's warnings, and then each failure."""
    counts = {status: sum(row["status"] == status for row in rows) for status in ("done", "kept", "failed")}
    lines: Lines = [("done", f"{counts['done']} of {len(rows)}, in {folder}")]
    if counts["kept"]:
        lines.append(("kept", f"{counts['kept']} from an earlier run; --force replaces"))
    if counts["failed"]:
        lines.append(("failed", counts["failed"]))
    fields: Row = {"output": folder, **counts}
    for score in ("psnr", "rmse", "ssim"):
        if values := [row[score] for row in rows if row.get(score) is not None]:
            mean = fields[f"mean_{score}"] = statistics.fmean(values)
            lines.append((f"mean {score.upper()}", f"{mean:.4g}"))
    terminal.result(fields | {"files": rows}, columns(lines))
    for row in rows:
        terminal.verdict(row, row["input"])
    for row in rows:
        if row["status"] == "failed":
            terminal.error(f"{row['input']}: {row['error']}")
