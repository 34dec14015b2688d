"""The noise in an array, from the array alone."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import power_of_two, safe_sqrt, squared
from palmjax.ops.transforms.dct import DCT

_SIDES = {1: 16, 2: 8}  # of a block, by its number of axes; 4 for more
_FEWEST_BLOCKS = 8


def white_level(x: Array) -> Array | None:
    """The standard deviation of white noise on a signal, a picture or a volume; None if that is too small.

    It is the power at the high frequencies of those blocks that hold no detail, as in Ponomarenko's method.
    They are chosen by their middle frequencies, so that the choice does not favour weak noise.
    """
    axes = [axis for axis, n in enumerate(x.shape) if n >= 8]
    side = _SIDES.get(len(axes), 4)
    sides = [side if axis in axes else 1 for axis in range(x.ndim)]
    counts = [n // each for n, each in zip(x.shape, sides, strict=True)]
    if not axes or (count := math.prod(counts)) < _FEWEST_BLOCKS:
        return None
    unit = power_of_two(jnp.abs(x).max())
    blocks = x[tuple(map(slice, np.multiply(counts, sides)))].reshape(np.ravel([counts, sides], "F")) / unit
    within = tuple(2 * axis + 1 for axis in axes)
    power = squared(DCT(blocks.shape, within).apply(blocks))
    frequency = sum(np.indices(blocks.shape, sparse=True)[axis] for axis in within) / (len(axes) * (side - 1))
    middle, high = (
        (power * band).sum(within).ravel() / int(np.sum(band))
        for band in ((frequency > 0.3) & (frequency < 0.65), frequency >= 0.65)
    )
    # Saturated blocks have lost their noise. But if most are flat, there is none.
    is_flat = high < jnp.finfo(high.dtype).eps ** 2 * 10
    middle = jnp.where(is_flat & (2 * is_flat.sum() < count), jnp.inf, middle)
    order = jnp.argsort(middle)
    means = jnp.cumsum(high[order]) / jnp.arange(1, count + 1)
    quiet = jnp.sum(middle[order] <= means)
    return unit * safe_sqrt(means[jnp.maximum(quiet, max(count // 20, _FEWEST_BLOCKS // 2)) - 1])
