"""Which measurements to hold out."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import root_mean_square, safe_divide, weighted_mean
from palmjax.fits.misfit import Misfit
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


def relative_error(error: Array, misfit: Misfit, b: Array, parts: Array) -> Array:
    """A typical error on the held-out ``parts``, over their spread.

    Against their own spread, a useless model scores 1 whichever rows they are; but among a few bright points
    they may hold nothing but noise.
    """
    everything, used = jnp.ones(b.shape, bool), misfit.used_rows()
    spread = partial(misfit.typical_error, b - weighted_mean(b, everything if used is None else used))
    return safe_divide(
        error, jnp.maximum(root_mean_square(jax.vmap(spread)(parts)), 0.8 * spread(everything))
    )
