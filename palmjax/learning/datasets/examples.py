"""From a user's array or iterable of signals to a stream that can start at any step, and a validation set."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import as_count, as_finite, as_float
from palmjax.core.types import Numbers, PyTree, Shape
from palmjax.ops.base import Operator

Stream = Callable[[int], Iterator[PyTree]]
"""The endless batches from a given step on."""

BATCH = 128
BATCH_ENTRIES = 2**16
"""A default batch holds no more numbers than this, unless one signal does."""
HELD_OUT_BATCHES = 16
"""Validation takes this many batches as one, so that a rare failure weighs as it does in a whole test set."""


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
    if isinstance(signals, list | tuple) and signals and np.shape(signals[0]) == shape:
        signals = np.asarray(signals)
    if hasattr(signals, "shape"):
        stream, held_out = _from_arrays(_checked(signals, shape), size, seed, hold_out=validation is None)
    elif isinstance(signals, Iterable) and not isinstance(signals, str):
        stream, held_out = _from_iterable(signals, shape, hold_out=validation is None)
    else:
        raise TypeError(f"signals must be an array or an iterable of batches, not {type(signals).__name__}")
    name = "signals" if validation is None else "validation"
    return stream, _in_groups(
        _checked(as_finite(held_out if validation is None else validation, name), shape, name), size
    )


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
    return stream, _in_groups(jax.tree.map(lambda each: as_finite(each, "the examples"), held_out), size)


def _checked(signals: Any, shape: Shape, name: str = "signals") -> Any:
    if tuple(signals.shape[1:]) != shape or not signals.shape[0]:
        wanted = ", ".join(map(str, ("examples", *shape)))
        hint = "; transpose it" if tuple(signals.shape[:-1]) == shape and len(shape) == 1 else ""
        raise ValueError(f"{name} must have shape ({wanted}) to suit A, not {tuple(signals.shape)}{hint}")
    return signals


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
    """The first batches are held out, in every pass. To start later, it reads past earlier ones."""

    def read(batch: Numbers) -> Array:
        return _checked(as_float(batch, "signals"), shape, "each batch of signals")

    first_pass = iter(signals)
    head = [read(batch) for batch in itertools.islice(first_pass, 4 * HELD_OUT_BATCHES)]
    count = max(len(head) // 4, 1) if hold_out else 0
    if len(head) <= count:
        raise ValueError(
            f"signals gave {len(head)} batches, which leaves none to train on; give more, or give validation="
        )

    def endless() -> Iterator[Numbers]:
        yield from head[count:]
        yield from first_pass
        while True:
            again = itertools.islice(signals, count, None)
            if (first := next(again, None)) is None:
                raise ValueError(
                    "signals ran out before the last step; take fewer steps, or give a list or an endless "
                    "generator"
                )
            yield first
            yield from again

    held_out = jnp.concatenate(head[:count]) if hold_out else None
    return lambda start: map(read, itertools.islice(endless(), start, None)), held_out
