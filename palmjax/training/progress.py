"""The progress bar of a training run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn

from palmjax.parallel.processes import is_leader

OnStep = Callable[[int, float], None]
"""Called after each step, with the number of steps done and the latest validation loss."""


@contextmanager
def reporting(progress: bool | OnStep | None, steps: int, done: int) -> Iterator[OnStep]:
    """``progress`` itself if it is a function; else the leader's bar on stderr, for None only if watched."""
    if callable(progress):
        yield progress
        return
    console = Console(stderr=True)
    columns = BarColumn(), MofNCompleteColumn(), TimeRemainingColumn(), TextColumn("{task.description}")
    shown = console.is_terminal or console.is_jupyter if progress is None else progress
    with Progress("Training", *columns, console=console, disable=not (shown and is_leader())) as bar:
        task = bar.add_task("", total=steps, completed=done)
        yield lambda step, loss: bar.update(task, completed=step, description=f"validation loss {loss:.2f}")
