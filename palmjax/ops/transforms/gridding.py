"""Interpolation from a periodic grid to scattered points, and its adjoint, with a Kaiser–Bessel kernel.

The grid keeps its channels, such as coils and the two parts of a complex number, on the last axis. A point
then reads whole runs of memory, and its weights serve every channel. The weights are computed anew for each
chunk of points, since storing them would take more memory than the data.
"""

import math
from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import materialise
from palmjax.core.machine import is_cpu
from palmjax.core.types import Shape


class Kernel(NamedTuple):
    """``I₀(β·√(1 − z²)) / I₀(β)``, where ``z`` runs from −1 to 1 across ``width`` cells."""

    width: int
    beta: float

    @classmethod
    def optimal(cls, width: int, oversampling: float) -> "Kernel":
        """With the β of Beatty, Nishimura and Pauly (IEEE Transactions on Medical Imaging 24, 2005)."""
        return cls(width, math.pi * math.sqrt((width * (1 - 0.5 / oversampling)) ** 2 - 0.8))

    def __call__(self, cells: Array) -> Array:
        """By the power series of ``I₀``, whose terms are all positive."""
        terms = np.cumprod([1 / np.i0(self.beta), *((self.beta / 2 / np.arange(1, 60)) ** 2)])
        terms = terms[: np.flatnonzero(terms > jnp.finfo(cells.dtype).eps / 10)[-1] + 1]
        inside = 1 - (cells * (2 / self.width)) ** 2
        return reduce(lambda total, term: total * inside + term, terms[::-1].tolist(), jnp.zeros_like(cells))

    def spectrum(self, frequencies: np.ndarray) -> np.ndarray:
        """Its Fourier transform, at frequencies in cycles per cell."""
        root = np.emath.sqrt(self.beta**2 - (np.pi * self.width * frequencies) ** 2)
        return self.width * np.sinc(1j * root / np.pi).real / np.i0(self.beta)


def _windows(kernel: Kernel, places: Array, grid: Shape) -> tuple[Array, list[Array]]:
    """The first cell of each point's window, and its weights along each axis."""
    first = jnp.ceil(places - kernel.width / 2)
    offsets = jnp.arange(kernel.width, dtype=places.dtype)[None, None]
    weights = materialise(kernel((first - places)[..., None] + offsets))
    return first.astype(jnp.int32) % np.array([grid], np.int32), [
        weights[:, axis] for axis in range(len(grid))
    ]


def _in_chunks(rows: Array, window: int) -> Array:
    """``rows`` along a new first axis of chunks, the last of which is filled with zeros."""
    entries = 2**17 if is_cpu() else 2**23  # in a chunk's windows, which then stay in the cache
    chunks = math.ceil(len(rows) / max(entries // window, 1))
    length = math.ceil(len(rows) / chunks)
    return jnp.pad(rows, ((0, chunks * length - len(rows)), (0, 0))).reshape(chunks, length, -1)


def _weighted_taps(near: Array, weights: Array) -> Array:
    """The sum over the second axis, written out so that it fuses with a gather before it."""
    weights = jnp.expand_dims(weights, range(2, near.ndim))
    return materialise(reduce(jnp.add, (near[:, tap] * weights[:, tap] for tap in range(near.shape[1]))))


def interpolate(kernel: Kernel, values: Array, places: Array) -> Array:
    """From real ``values`` of shape ``(*grid, channels)`` to ``(points, channels)``.

    ``places`` has shape ``(points, len(grid))``, and counts cells.
    """
    grid, channels, width = values.shape[:-1], values.shape[-1], kernel.width
    # With the channels merged into the grid's last axis, a gather reads long runs and is twice as fast.
    window, steps = (*(width for _ in grid[1:]), width * channels), [*(1 for _ in grid[1:]), channels]
    numbers = lax.GatherDimensionNumbers(tuple(range(1, values.ndim)), (), tuple(range(len(grid))))

    # The grid is carried, so that the transpose of the loop adds to it in place.
    def chunk(lines: Array, places: Array) -> tuple[Array, Array]:
        first, weights = _windows(kernel, places, grid)
        starts = materialise(first * np.array([steps], np.int32))
        near = lax.gather(lines, starts, numbers, window, mode="promise_in_bounds")
        near = reduce(_weighted_taps, weights[:-1], near)
        return lines, _weighted_taps(near.reshape(-1, width, channels), weights[-1])

    for axis, n in enumerate(grid):  # One pass, where `jnp.pad` would copy the grid for each axis.
        values = jnp.take(values, np.arange(n + width - 1) % n, axis, mode="clip")
    lines = values.reshape(*values.shape[:-2], -1)
    _, samples = lax.scan(chunk, lines, _in_chunks(places, math.prod(window)))
    return samples.reshape(-1, channels)[: len(places)]


def spread(kernel: Kernel, samples: Array, places: Array, grid: Shape) -> Array:
    """The adjoint of `interpolate`."""
    channels, dims = samples.shape[-1], tuple(range(len(grid)))
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, len(grid) + 2)), (), dims)

    def chunk(wrapped: Array, part: tuple[Array, Array]) -> tuple[Array, None]:
        near, places = part
        first, weights = _windows(kernel, places, grid)
        for along in reversed(weights):
            near = near[:, None] * along.reshape(along.shape + (1,) * (near.ndim - 1))
        return lax.scatter_add(wrapped, first, near, numbers, mode="promise_in_bounds"), None

    window = kernel.width ** len(grid) * channels
    empty = jnp.zeros((*(n + kernel.width - 1 for n in grid), channels), samples.dtype)
    values, _ = lax.scan(chunk, empty, (_in_chunks(samples, window), _in_chunks(places, window)))
    for axis, n in enumerate(grid):
        before = (slice(None),) * axis
        values = values.at[*before, : kernel.width - 1].add(values[*before, n:])
    return values[tuple(map(slice, grid))]
