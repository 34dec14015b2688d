"""Which measurements to hold out."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import root_mean_square
from palmjax.ops.analysis import white_noise

_PARTS = 10
FEWEST_ROWS = _PARTS
_ENOUGH_HELD_OUT = 150  # with fewer in one part, several parts take turns


def held_out_parts(b: Array) -> Array:
    """Masks for one or more disjoint tenths of the measurements, along a new first axis."""
    # The channels of a pixel, or a few right-hand sides, go together: their noise may be correlated.
    shape = (*b.shape[:-1], 1) if b.ndim > 1 and b.shape[-1] <= 4 else b.shape
    size = math.prod(shape)
    count = min(math.ceil(_ENOUGH_HELD_OUT * _PARTS / size), _PARTS)
    if count > 1:
        owner = jnp.asarray(np.argsort(np.sin(np.arange(size) ** 2.0), stable=True).reshape(shape) % _PARTS)
    else:
        owner = jnp.floor((white_noise(shape, jnp.float32) + 1) * (_PARTS / 2))
    # A measurement that dwarfs the others, such as the mean among Fourier samples, cannot be predicted.
    spread = b - b.mean()
    ordinary = jnp.abs(spread) <= max(0.02 * b.size, 25) ** 0.5 * root_mean_square(spread)
    return jnp.stack([(owner == part) & ordinary for part in range(count)])
