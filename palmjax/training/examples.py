"""From a user's array or iterable of signals to a stream that can start at any step, and a validation set."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import as_count, as_finite, as_float
from palmjax.core.types import Numbers, Shape

Stream = Callable[[int], Iterator[Array]]
"""The endless batches from a given step on."""

BATCH = 128
BATCH_ENTRIES = 2**16
"""A default batch holds no more numbers than this, unless one signal does."""
HELD_OUT_BATCHES = 16
"""Validation takes this many batches as one, so that a rare failure weighs as it does in a whole test set."""


def as_examples(
    signals: Any, validation: Any, shape: Shape, batch_size: int | None, seed: int
) -> tuple[Stream, list[Array]]:
    """The training stream and the validation batches, which share no example."""
    default = min(BATCH, max(BATCH_ENTRIES // math.prod(shape), 1))
    size = as_count(default if batch_size is None else batch_size, "batch_size")
    if isinstance(signals, list | tuple) and signals and np.shape(signals[0]) == shape:
        signals = np.asarray(signals)
    if hasattr(signals, "shape"):
        stream, held_out = _from_array(_checked(signals, shape), size, seed, hold_out=validation is None)
    elif isinstance(signals, Iterable) and not isinstance(signals, str):
        stream, held_out = _from_iterable(signals, shape, hold_out=validation is None)
    else:
        raise TypeError(f"signals must be an array or an iterable of batches, not {type(signals).__name__}")
    name = "signals" if validation is None else "validation"
    held_out = _checked(as_finite(held_out if validation is None else validation, name), shape, name)
    group = HELD_OUT_BATCHES * size
    return stream, [held_out[start : start + group] for start in range(0, len(held_out), group)]


def _checked(signals: Any, shape: Shape, name: str = "signals") -> Any:
    if tuple(signals.shape[1:]) != shape or not signals.shape[0]:
        wanted = ", ".join(map(str, ("examples", *shape)))
        hint = "; transpose it" if tuple(signals.shape[:-1]) == shape and len(shape) == 1 else ""
        raise ValueError(f"{name} must have shape ({wanted}) to suit A, not {tuple(signals.shape)}{hint}")
    return signals


def _from_array(signals: Any, size: int, seed: int, *, hold_out: bool) -> tuple[Stream, Array | None]:
    """Each pass takes the examples in a new order. Only a batch at a time is read."""
    signals = np.asarray(signals) if isinstance(signals, Array) else signals
    if hold_out and len(signals) < 2:
        raise ValueError("signals must hold two examples or more, since one is held out; or give validation=")
    count = min(max(len(signals) // 10, 1), HELD_OUT_BATCHES * size) if hold_out else 0
    held, kept = np.split(np.random.default_rng(seed).permutation(len(signals)), [count])
    size = min(size, len(kept))

    def read(indices: np.ndarray) -> Array:
        return as_float(signals[np.sort(indices)], "signals")

    def stream(start: int) -> Iterator[Array]:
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
