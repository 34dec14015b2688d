"""The slowly varying phase of an image. A prior does better when it need not pay for that."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import norm, safe_divide, safe_sqrt, squared
from palmjax.mri.calibration import WIDEST
from palmjax.ops.physics.coils import encoding, frequencies, uncentre

_NEARLY_REAL = 0.05


def smooth_phase(kspace: Array, mask: Array, maps: Array) -> Array:
    """The phase of the image blurred to the fully sampled centre; or 1, if that is all but real and positive.

    Args:
        kspace: Centred, with the coils first.
        mask: True where it is sampled.
        maps: In the shape of k-space.
    """
    distances = [np.abs(k).astype(kspace.real.dtype) for k in frequencies(mask.shape)]
    reach = jnp.clip(jnp.where(mask, jnp.inf, reduce(jnp.maximum, distances)).min(), 1, WIDEST // 2)
    window = reduce(jnp.multiply, (1 + jnp.cos(jnp.pi * jnp.minimum(d / reach, 1)) for d in distances))
    blurred = encoding(jnp.fft.ifftshift(window), maps).adjoint(uncentre(kspace))
    blurred = safe_divide(blurred, jnp.abs(blurred.real).max() + jnp.abs(blurred.imag).max())
    magnitude = safe_sqrt(squared(blurred))
    is_real = norm(blurred - magnitude) <= _NEARLY_REAL * norm(magnitude)
    return jnp.where(is_real, 1, safe_divide(blurred, magnitude, 1))
