"""The progress bar of a training run."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from palmjax.core.progress import bar

OnStep = Callable[[int, float], None]
"""Called after each step, with the number of steps done and the latest validation loss."""


@contextmanager
def reporting(progress: bool | OnStep | None, steps: int, done: int) -> Iterator[OnStep]:
    """``progress`` itself if it is a function; else the leader's bar on stderr, for None only if watched."""
    if callable(progress):
        yield progress
        return
    with bar("Training", steps, progress) as show:
        show(done, "")
        yield lambda step, loss: show(step, f"step {step}/{steps}, validation loss {loss:.2f}")
