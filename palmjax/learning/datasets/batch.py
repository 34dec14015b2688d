"""What the training loop is fed."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

from palmjax.core.pytree import Pytree, static
from palmjax.core.types import AnyArray, PyTree
from palmjax.ops.base import Operator


class TrainingWarning(UserWarning):
    """Training skipped an example, stopped early, or did not improve the network."""


class Batch(Pytree):
    """Signals ``x`` along the first axis, and their measurements ``b``."""

    A: Operator
    b: PyTree
    x: AnyArray
    stacked: bool = static(default=False)
    """Whether ``A`` is a stack with one operator for each signal, rather than one for all."""
    scored: Operator | None = None
    """Without clean signals, ``x`` holds hidden measurements, and this predicts them from an estimate."""


class Dataset(NamedTuple):
    batches: Callable[[int], Iterator[Batch]]
    """The endless stream from a given step on. It must be the same stream whatever step it starts at."""
    validation: Sequence[Batch]
    size: int | None = None
    """The number of images or sets of measurements, if it is made from those."""
