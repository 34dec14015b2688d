"""What a command that turns a file into a file says about itself, and how one such job is done."""

import math
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import palmjax as pj
from palmjax.cli.runtime.cluster import is_leader
from palmjax.cli.runtime.terminal import Lines, Row, Terminal, columns

Kind = Literal["images", "measurements", "arrays"]

BYTES_PER_SAMPLE = 104
"""The least working memory for each sample of an image."""


class Job(NamedTuple):
    """What to read, to score against and to write: for a command, or for one file of its folder."""

    source: Path
    output: Path
    force: bool
    report: Path | None
    format: str | None = None
    reference: Path | None = None
    figure: Path | None = None
    shared: Sequence[Path] = ()
    """The inputs of every file of a folder, such as a kernel or a model."""

    @property
    def inputs(self) -> list[Path]:
        """No output may replace one, and a change in one makes the output stale."""
        return [self.source, *self.shared, *filter(None, [self.reference])]

    def row(self, status: str) -> Row:
        return {"input": self.source, "output": self.output, "status": status}


class Work(NamedTuple):
    """An input that has been read and checked."""

    data: Any
    """The pytree for `Task.compute`."""
    save: Callable[[Any], tuple[Row, Lines]]
    """Writes the result, and describes it: for the report and ``--json``, and in words."""
    samples: int | None = None
    """The size of its image. Without it, the input is computed alone, as its own slices fill the cores."""

    @property
    def memory(self) -> float:
        return math.inf if self.samples is None else BYTES_PER_SAMPLE * self.samples


class Task(NamedTuple):
    """What a command does with each input."""

    title: str
    prepare: Callable[[Job], Work]
    """Reads the input, and refuses an output that could not hold the result."""
    compute: Callable[..., Any]
    """The one call of palmjax, given the data and its ``progress=``."""
    kind: Kind
    """Which files of a folder it takes."""
    suffix: str | Callable[[Path], str]
    """Of an output in a folder, unless the user chooses one."""


def run_file(task: Task, job: Job, terminal: Terminal) -> None:
    """Do one job and print its result. In a cluster all processes compute, and the leader writes."""
    import jax

    if job.figure is not None:
        pj.files.check_output(job.figure, "figure", job.inputs, [job.output])
    if job.report is not None:
        pj.files.check_output(job.report, "report", job.inputs, [job.output])
    work, start = task.prepare(job), time.perf_counter()
    with terminal.progress(f"{task.title} {job.source.name}") as progress:
        result = jax.device_get(task.compute(work.data, progress))
    seconds, row = round(time.perf_counter() - start, 3), {}
    if is_leader():
        fields, lines = work.save(result)
        row = job.row("done") | fields | {"seconds": seconds}
        if job.report is not None:
            pj.files.write_report(job.report, [row])
        written = " and ".join(str(path) for path in (job.output, job.figure) if path)
        terminal.result(row, columns([*lines, ("time", f"{seconds:.1f} s"), ("wrote", written)]))
    terminal.verdict(pj.from_all(row)[0], job.source)
