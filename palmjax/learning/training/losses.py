"""The losses that training uses unless it is given another. Both are in decibels."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import dot, safe_divide

Loss = Callable[[Array, Array], Array]
"""From a batch of estimates and the batch of true signals to one number."""

_FLOOR = 1e-4
"""Errors far below this, 40 dB under the brightest value, hardly count: flat patches would rule the loss."""


def nmse(estimates: Array, signals: Array) -> Array:
    """The summed squared error over the summed squared signal, down to rounding error."""
    peak = jnp.abs(signals).max()
    error, signals = safe_divide(estimates - signals, peak), safe_divide(signals, peak)
    relative = safe_divide(dot(error, error), dot(signals, signals))
    return 10 * jnp.log10(relative + jnp.finfo(peak.dtype).eps ** 2)


def image_loss(estimates: Array, images: Array) -> Array:
    """The mean over images of their squared error, relative to the brightest value of the batch."""
    errors = jnp.square(safe_divide(estimates - images, jnp.abs(images).max())).reshape(len(images), -1)
    return 10 * jnp.log10(errors.mean(axis=1) + _FLOOR).mean()
