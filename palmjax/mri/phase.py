"""The slowly varying phase of an image. A prior does better when it need not pay for that."""

from functools import reduce

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import norm, safe_divide, safe_sqrt, squared
from palmjax.mri.calibration import WIDEST, echo_peak
from palmjax.mri.equations import Equations
from palmjax.mri.series import Series

_NEARLY_REAL = 0.05
_LEAST_REACH = 3  # of a frame's own centre, for it to give that frame's phase


def _blurred(series: Series, equations: Equations, *, apart: bool) -> Array:
    """The image from the fully sampled centre of k-space: of each frame, or of their mean."""
    real = series.kspace.real.dtype

    def window(reach: Array | int) -> Array:
        return reduce(jnp.multiply, (1 + jnp.cos(jnp.pi * jnp.minimum(d / reach, 1)) for d in distances))

    if series.points is not None:
        distances = list(jnp.moveaxis(jnp.abs(series.points), -1, 0))
        frames = equations.zero_filled(window(WIDEST // 2))
        return frames if apart else frames.sum(0, keepdims=True)

    peak, axes = (
        echo_peak(jnp.abs(lax.stop_gradient(series.kspace)).sum(0)),
        tuple(range(1, series.mask.ndim)),
    )
    distances = [
        jnp.abs(k[None] - peak[a]).astype(real) for a, k in enumerate(np.indices(series.grid, sparse=True))
    ]

    def reach(mask: Array) -> Array:
        gap = jnp.where(mask, jnp.inf, reduce(jnp.maximum, distances)).min(axes, keepdims=True)
        return jnp.clip(gap, 1, WIDEST // 2)

    counts = series.mask.sum(0, keepdims=True, dtype=real)
    mean = equations.zero_filled(window(reach(counts > 0)) / jnp.maximum(counts, 1)).sum(0, keepdims=True)
    if not apart or len(series.mask) == 1:
        return mean
    own = reach(series.mask)
    return jnp.where(own[:, None] >= _LEAST_REACH, equations.zero_filled(window(own)), mean)


def smooth_phase(series: Series, equations: Equations, *, apart: bool = False) -> Array:
    """The phase of the blurred image; or 1, if that is all but real and positive.

    Frames share it, so that a prior across time sees their true differences, unless they are taken ``apart``.
    """
    blurred = _blurred(series, equations, apart=apart)
    blurred = safe_divide(blurred, jnp.abs(blurred.real).max() + jnp.abs(blurred.imag).max())
    magnitude = safe_sqrt(squared(blurred))
    is_real = norm(blurred - magnitude) <= _NEARLY_REAL * norm(magnitude)
    return jnp.where(is_real, 1, safe_divide(blurred, magnitude, 1))
