"""From a user's array or iterable of signals to a stream that can start at any step, and a validation set."""

import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import as_count, as_float
from palmjax.core.types import Numbers, PyTree, Shape
from palmjax.learning.datasets.batch import TrainingWarning
from palmjax.learning.datasets.corpus import hold_out as split
from palmjax.ops.base import Operator

Stream = Callable[[int], Iterator[PyTree]]
"""The endless batches from a given step on."""

BATCH = 128
BATCH_ENTRIES = 2**16
"""A default batch holds no more numbers than this, unless one signal does."""
HELD_OUT_BATCHES = 16
"""Validation takes this many batches as one, so that a rare failure weighs as it does in a whole test set."""
_CHECKED_AT_ONCE = 2**22  # entries


def default_batch_size(batch_size: int | None, shape: Shape) -> int:
    default = min(BATCH, max(BATCH_ENTRIES // math.prod(shape), 1))
    return as_count(default if batch_size is None else batch_size, "batch_size")


def _in_groups(held_out: PyTree, size: int) -> list[PyTree]:
    group, count = HELD_OUT_BATCHES * size, len(jax.tree.leaves(held_out)[0])
    return [
        jax.tree.map(itemgetter(slice(start, start + group)), held_out) for start in range(0, count, group)
    ]


def as_examples(
    signals: Any, validation: Any, shape: Shape, batch_size: int | None, seed: int
) -> tuple[Stream, list[Array]]:
    """The training stream and the validation batches, which share no example."""
    size = default_batch_size(batch_size, shape)
    held_out: Any
    if _are_examples(validation, shape):
        validation = _patches(_pictures(validation, shape, "validation"), shape, size, seed)
    if _are_examples(signals, shape):
        pictures = _pictures(signals, shape, "signals")
        signals = (
            np.asarray(pictures) if all(each.shape == shape for each in pictures) else _Pictures(pictures)
        )
    if isinstance(signals, _Pictures):
        stream, held_out = _from_pictures(signals, shape, size, seed, hold_out=validation is None)
    elif hasattr(signals, "shape"):
        stream, held_out = _from_arrays(_checked(signals, shape), size, seed, hold_out=validation is None)
    elif isinstance(signals, Iterable) and not isinstance(signals, str):
        stream, held_out = _from_iterable(signals, shape, hold_out=validation is None)
    else:
        raise TypeError(f"signals must be an array or an iterable of batches, not {type(signals).__name__}")
    if validation is not None:
        held_out = _checked(as_float(validation, "validation"), shape, "validation")
    return stream, _in_groups(as_float(held_out, "signals"), size)


def as_measured_examples(
    signals: Any, measurements: Any, validation: Any, A: Operator, batch_size: int | None, seed: int
) -> tuple[Stream, list[PyTree]]:
    """Likewise for pairs ``(signals, measurements)``, whose signals may be None."""

    def paired(x: Any, b: Any, prefix: str = "") -> tuple[Any, Any]:
        x, b = (
            each if each is None or hasattr(each, "shape") else as_float(each, "each array")
            for each in (x, b)
        )
        b = _checked(b, A.out_shape, f"{prefix}measurements")
        if x is not None and len(_checked(x, A.in_shape, f"{prefix}signals")) != len(b):
            raise ValueError(f"there are {len(x)} {prefix}signals, but {len(b)} {prefix}measurements of them")
        return x, b

    size = default_batch_size(batch_size, A.in_shape)
    stream, held_out = _from_arrays(paired(signals, measurements), size, seed, hold_out=validation is None)
    if validation is not None and signals is None:
        held_out = paired(None, validation, "validation ")
    elif validation is not None:
        if not (isinstance(validation, tuple | list) and len(validation) == 2):
            raise TypeError("with measurements=, validation must be a pair (signals, measurements)")
        held_out = paired(validation[0], validation[1], "validation ")
    return stream, _in_groups(jax.tree.map(lambda each: as_float(each, "the examples"), held_out), size)


def check_finite(example: Any, name: str) -> None:
    """In the precision of the training, where a large double may overflow."""
    values = np.asarray(example)
    if values.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, not of {values.dtype}")
    if values.dtype.kind in "fc":
        with np.errstate(over="ignore"):
            finite = np.isfinite(values.astype(jax.dtypes.canonicalize_dtype(values.dtype.type), copy=False))
        if not finite.all():
            place = tuple(map(int, np.argwhere(~finite)[0]))
            raise ValueError(f"{name} holds NaN or infinity at index {place}; remove or replace it")


def _check_each(signals: Any, name: str) -> None:
    """Only a part of a memory-mapped array is read at a time."""
    step = max(_CHECKED_AT_ONCE // math.prod(signals.shape[1:]), 1)
    for start in range(0, signals.shape[0], step):
        part = np.asarray(signals[start : start + step])
        try:
            check_finite(part, name)
        except ValueError:
            for index, example in enumerate(part, start):
                check_finite(example, f"{name}[{index}]")


def _checked(signals: Any, shape: Shape, name: str = "signals", *, finite: bool = True) -> Any:
    if tuple(signals.shape[1:]) != shape or not signals.shape[0]:
        wanted = ", ".join(map(str, ("examples", *shape)))
        hint = "; transpose it" if tuple(signals.shape[:-1]) == shape and len(shape) == 1 else ""
        raise ValueError(f"{name} must have shape ({wanted}) to suit A, not {tuple(signals.shape)}{hint}")
    if finite:
        _check_each(signals, name)
    return signals


class _Pictures(list[np.ndarray]):
    """Examples that are larger than what the operator takes."""


def _are_examples(signals: Any, shape: Shape) -> bool:
    """Whether it is a list of single examples, and not of batches."""
    return isinstance(signals, list | tuple) and len(signals) > 0 and np.ndim(signals[0]) == len(shape)


def _pictures(signals: Sequence[Numbers], shape: Shape, name: str) -> list[np.ndarray]:
    """Vectors and channels are never cut, since a wrong length there is more likely a mistake."""
    pictures = list(map(np.asarray, signals))
    whole = 0 if len(shape) == 1 else -1 if shape[2:] == (3,) else len(shape)  # the first axis not to cut
    for index, picture in enumerate(pictures):
        if (
            picture.ndim != len(shape)
            or picture.shape[whole:] != shape[whole:]
            or np.less(picture.shape, shape).any()
        ):
            larger = ", or a patch of that shape from a larger picture" * (len(shape) > 1)
            raise ValueError(f"{name}[{index}] has shape {picture.shape}, but A takes {shape}{larger}")
        check_finite(picture, f"{name}[{index}]")
    return pictures


def _patch(rng: np.random.Generator, picture: np.ndarray, shape: Shape) -> np.ndarray:
    corner = rng.integers(np.subtract(picture.shape, shape) + 1)
    return picture[tuple(slice(start, start + side) for start, side in zip(corner, shape, strict=True))]


def _patches(pictures: Sequence[np.ndarray], shape: Shape, size: int, seed: int) -> np.ndarray:
    """To validate on: from each picture as many as would tile it, within its share of a few batches."""
    rng, most = np.random.default_rng([seed, 2]), max(HELD_OUT_BATCHES * size // len(pictures), 1)
    counts = [min(picture.size // math.prod(shape), most) for picture in pictures]
    return np.stack(
        [_patch(rng, each, shape) for each, n in zip(pictures, counts, strict=True) for _ in range(n)]
    )


def _from_pictures(
    pictures: Sequence[np.ndarray], shape: Shape, size: int, seed: int, *, hold_out: bool
) -> tuple[Stream, np.ndarray | None]:
    """Whole pictures are held out, since the patches of one overlap."""
    kept, held = split(len(pictures), seed, "pictures") if hold_out else (np.arange(len(pictures)), ())

    def stream(start: int) -> Iterator[PyTree]:
        for step in itertools.count(start):
            rng = np.random.default_rng([seed, 1, step])
            yield as_float(
                np.stack([_patch(rng, pictures[i], shape) for i in rng.choice(kept, size)]), "signals"
            )

    return stream, _patches([pictures[i] for i in held], shape, size, seed) if hold_out else None


def _from_arrays(arrays: PyTree, size: int, seed: int, *, hold_out: bool) -> tuple[Stream, PyTree]:
    """Each pass takes the examples in a new order, alike in every array. Only a batch at a time is read."""
    arrays = jax.tree.map(lambda each: np.asarray(each) if isinstance(each, Array) else each, arrays)
    total = len(jax.tree.leaves(arrays)[0])
    if hold_out and total < 2:
        raise ValueError("signals must hold two examples or more, since one is held out; or give validation=")
    count = min(max(total // 10, 1), HELD_OUT_BATCHES * size) if hold_out else 0
    held, kept = np.split(np.random.default_rng(seed).permutation(total), [count])
    size = min(size, len(kept))

    def read(indices: np.ndarray) -> PyTree:
        return jax.tree.map(lambda each: as_float(each[np.sort(indices)], "signals"), arrays)

    def stream(start: int) -> Iterator[PyTree]:
        first, skip = divmod(start, len(kept) // size)
        for epoch in itertools.count(first):
            order = np.random.default_rng([seed, 1, epoch]).permutation(kept)[: len(kept) // size * size]
            yield from map(read, order.reshape(-1, size)[skip if epoch == first else 0 :])

    return stream, read(held) if hold_out else None


def _from_iterable(
    signals: Iterable[Numbers], shape: Shape, *, hold_out: bool
) -> tuple[Stream, Array | None]:
    """The first batches are held out, in every pass. To start later, it reads past earlier ones.

    A list is checked whole, and of any other iterable its head. NaN further on should not end a long run.
    """

    def read(index: int, batch: Numbers, *, strict: bool = True) -> Array:
        batch = _checked(as_float(batch, "signals"), shape, f"signals[{index}]", finite=False)
        try:
            _check_each(batch, f"signals[{index}]")
        except ValueError as error:
            if strict:
                raise
            warnings.warn(f"{error}. Its batch is skipped", TrainingWarning, stacklevel=2)
        return batch

    for each in enumerate(signals if isinstance(signals, list | tuple) else ()):
        read(*each)
    first_pass = enumerate(signals)
    head = [
        (index, read(index, batch)) for index, batch in itertools.islice(first_pass, 4 * HELD_OUT_BATCHES)
    ]
    count = max(len(head) // 4, 1) if hold_out else 0
    if len(head) <= count:
        raise ValueError(
            f"signals gave {len(head)} batches, which leaves none to train on; give more, or give validation="
        )

    def endless() -> Iterator[tuple[int, Numbers]]:
        yield from head[count:]
        yield from first_pass
        while True:
            again = itertools.islice(enumerate(signals), count, None)
            if (first := next(again, None)) is None:
                raise ValueError(
                    "signals ran out before the last step; take fewer steps, or give a list or an endless "
                    "generator"
                )
            yield first
            yield from again

    held_out = jnp.concatenate([batch for _, batch in head[:count]]) if hold_out else None
    return lambda start: (
        read(*each, strict=False) for each in itertools.islice(endless(), start, None)
    ), held_out
