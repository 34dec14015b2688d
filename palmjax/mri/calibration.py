"""The fully sampled block at the centre of k-space, and the blurred images that it gives."""

import numpy as np
from numpy.typing import NDArray

from palmjax.core.types import Shape

WIDEST = 24
NARROWEST = 6


def block(shape: Shape, sizes: Shape) -> tuple[slice, ...]:
    """The index of a block about the centre, cut down to fit."""
    pairs = ((n // 2, min(size, n)) for n, size in zip(shape, sizes, strict=True))
    return tuple(slice(middle - size // 2, middle - size // 2 + size) for middle, size in pairs)


def largest_block(mask: NDArray[np.bool_]) -> Shape:
    """The sizes of the fully sampled block that grows from the centre, an axis at a time, up to `WIDEST`."""
    sizes = [1] * mask.ndim
    if not mask[block(mask.shape, tuple(sizes))].all():
        return (0,) * mask.ndim
    for _ in range(WIDEST - 1):
        for axis, n in enumerate(mask.shape):
            grown = (*sizes[:axis], min(sizes[axis] + 1, n), *sizes[axis + 1 :])
            if mask[block(mask.shape, grown)].all():
                sizes[axis] = grown[axis]
    return tuple(sizes)


def is_enough(sizes: Shape, shape: Shape) -> bool:
    return all(size >= min(NARROWEST, n) for size, n in zip(sizes, shape, strict=True))


def positions(n: int) -> np.ndarray:
    """The pixels of an axis, as shares of the field of view from its centre."""
    return (np.arange(n) - n // 2) / n


def waves(places: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(places, frequencies))


def blurring(sizes: Shape, shape: Shape) -> list[np.ndarray]:
    """For each axis, the windowed transform from a block of these sizes to an image of this shape."""
    pairs = zip(sizes, shape, strict=True)
    return [waves(positions(n), np.arange(k) - k // 2) * np.hanning(k + 2)[1:-1] for k, n in pairs]
