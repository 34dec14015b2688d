"""The fully sampled block at the centre of k-space, and the blurred images that it gives."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from palmjax.core.checks import array_namespace, is_concrete
from palmjax.core.types import Shape

WIDEST = 24
NARROWEST = 6


def block(shape: Shape, sizes: Shape) -> tuple[slice, ...]:
    """The index of a block about the centre, cut down to fit."""
    pairs = ((n // 2, min(size, n)) for n, size in zip(shape, sizes, strict=True))
    return tuple(slice(middle - size // 2, middle - size // 2 + size) for middle, size in pairs)


def echo_peak(kspace: Any, reach: int | None = None) -> Any:
    """The index of the strongest sample within ``reach`` of the middle; by default, a quarter of each axis.

    ``kspace`` has the coils first. Their phase alone can move the peak by a sample, so that is ignored.
    """
    xp, shape = array_namespace(kspace), kspace.shape[1:]
    near = block(shape, tuple(2 * (reach or n // 4) + 1 for n in shape))
    size = xp.abs(kspace[:, *near]).sum(0)
    peak = xp.stack(xp.unravel_index(size.argmax(), size.shape)) + np.array([part.start for part in near])
    middle = np.array(shape) // 2
    # A flat spectrum, as of a point or of noise, has no peak to speak of.
    is_clear = size.max() > 1.5 * size[tuple(middle - [part.start for part in near])]
    return xp.where((xp.abs(peak - middle).max() > 1) & is_clear, peak, middle)


def calibration_block(mask: NDArray[np.bool_], kspace: Any, widest: int = WIDEST) -> tuple[slice, ...]:
    """The fully sampled block that grows from the echo's peak, a face at a time; empty if there is none.

    Traced ``kspace`` hides its peak, and the block then grows from the middle.
    """
    start = echo_peak(np.asarray(kspace)) if is_concrete(kspace) else np.array(mask.shape) // 2
    found = [slice(int(i), int(i) + bool(mask[tuple(start)])) for i in start]
    for size in range(1, widest if mask[tuple(start)] else 0):
        for axis, n in enumerate(mask.shape):
            low, high = found[axis].start, found[axis].stop
            for grown in [slice(low - 1, high), slice(low, high + 1)][:: 1 if size % 2 else -1]:
                if (
                    grown.start >= 0
                    and grown.stop <= n
                    and mask[*found[:axis], grown, *found[axis + 1 :]].all()
                ):
                    found[axis] = grown
                    break
    return tuple(found)


def is_enough(sizes: Shape, shape: Shape) -> bool:
    return all(size >= min(NARROWEST, n) for size, n in zip(sizes, shape, strict=True))


def positions(n: int) -> np.ndarray:
    """The pixels of an axis, as shares of the field of view from its centre."""
    return (np.arange(n) - n // 2) / n


def waves(places: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    return np.exp(2j * np.pi * np.outer(places, frequencies))


def taper(region: Any) -> Any:
    """A window over a block, which is 1 at the echo's peak and falls to 0 beyond each face."""
    xp, shape = array_namespace(region), region.shape[1:]
    peak, offsets = echo_peak(region, max(shape)), np.indices(shape, sparse=True)
    shares = (
        (k - peak[a]) / xp.where(k < peak[a], peak[a] + 1, shape[a] - peak[a]) for a, k in enumerate(offsets)
    )
    return xp.asarray(math.prod(xp.cos(np.pi / 2 * share) ** 2 for share in shares)).astype(region.real.dtype)


def transforms(sizes: Shape, shape: Shape) -> list[np.ndarray]:
    """For each axis, the inverse transform from a block of these sizes to an image of this shape."""
    return [waves(positions(n), np.arange(k) - k // 2) for k, n in zip(sizes, shape, strict=True)]
