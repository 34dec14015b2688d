"""Which measurements to hold out, and what the errors on them say. Every method is judged by this."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import dot, power_of_two, root_mean_square, safe_divide, squared, weighted_mean
from palmjax.fits.misfit import Misfit
from palmjax.ops.analysis import white_noise
from palmjax.solver.problem import Problem
from palmjax.solver.tuning.noise import white_level

_PARTS = 10
FEWEST_ROWS = _PARTS
_ENOUGH_HELD_OUT = 150  # with fewer in one part, several parts take turns
_ADDED_NOISE = 0.3  # of that in the data


class HeldOut(NamedTuple):
    """Masks of the measurements, and the sizes against which to judge errors."""

    parts: Array
    """One or more disjoint parts to hold out, along a first axis."""
    measured: Array
    """False where both the row of ``A`` and the datum are zero, as between the samples of k-space."""
    spread: Array
    """The typical distance of a measurement from their mean."""
    baseline: Array
    """The held-out error of a model that predicts only that mean."""
    shifts: Array | None = None
    """For denoising, the parts are empty, and each adds this much more noise to the data instead.

    A held-out pixel says little of the noise that is left in the others. How far the solution follows the
    added noise does, by Stein's unbiased estimate of the risk.
    """

    @classmethod
    def of(cls, problem: Problem, parts: Array | None = None) -> "HeldOut":
        """By default a part is a tenth of the measurements."""
        A, b, misfit = problem.A, problem.b, problem.fit.misfit(problem.b)
        measured = (b != 0) | (A.apply(white_noise(A.in_shape, problem.x_dtype)) != 0)
        used = misfit.used_rows()
        centred = b - weighted_mean(b, measured if used is None else measured & used)
        spread = misfit.typical_error(centred, measured)
        is_denoising = parts is None and A.orthonormal_rows and A.orthonormal_columns and misfit.isotropic
        if is_denoising and (noise := white_level(A.adjoint(b))) is not None:
            shift = white_noise(b.shape, b.dtype, 5)
            shift *= _ADDED_NOISE * noise / root_mean_square(shift)
            return cls(jnp.zeros((2, *b.shape), bool), measured, spread, spread, jnp.stack([shift, -shift]))
        parts = (_tenths(b) if parts is None else parts) & (measured & _is_ordinary(b))[None]
        # Against their own spread, a useless model scores 1 whichever rows they are; but among a few bright
        # points they may hold nothing but noise.
        own = root_mean_square(jax.vmap(lambda part: misfit.typical_error(centred, part))(parts))
        return cls(parts, measured, spread, jnp.maximum(own, 0.8 * spread))

    def errors(self, misfit: Misfit, r: Array, part: Array, shift: Array | None = None) -> Array:
        """The typical size of the residual ``r`` on a part that was held out, and on the rest.

        With a ``shift``, the first is the error in predicting the same data under fresh noise, and the second
        is what makes their product the variance.
        """
        if shift is None:
            return jnp.stack([misfit.typical_error(r, rows) for rows in (part, self.measured & ~part)])
        noise = root_mean_square(shift) / _ADDED_NOISE
        unit = power_of_two(noise + root_mean_square(r))
        followed = -2 / _ADDED_NOISE**2 * dot(shift / unit, r / unit) / r.size
        error = unit * jnp.sqrt(jnp.maximum(squared(r / unit).mean() + followed, (noise / unit / 2) ** 2))
        return jnp.stack([error, noise * safe_divide(noise, error)])


def assessment(error: Array, residual: Array, baseline: Array) -> dict[str, Array]:
    """The fields ``holdout`` and ``noise`` of a report, from the two `HeldOut.errors` and the baseline.

    For a linear smoother, the product of a held-out and a fitted residual estimates the variance.
    """
    return {"holdout": safe_divide(error, baseline), "noise": jnp.sqrt(error) * jnp.sqrt(residual)}


def pooled(errors: Array) -> tuple[Array, Array]:
    """From the `HeldOut.errors` of each part to those of all."""
    return root_mean_square(errors[:, 0]), root_mean_square(errors[:, 1])


def _tenths(b: Array) -> Array:
    # The channels of a pixel, or a few right-hand sides, go together: their noise may be correlated.
    shape = (*b.shape[:-1], 1) if b.ndim > 1 and b.shape[-1] <= 4 else b.shape
    size = math.prod(shape)
    count = min(math.ceil(_ENOUGH_HELD_OUT * _PARTS / size), _PARTS)
    if count > 1:
        owner = jnp.asarray(np.argsort(np.sin(np.arange(size) ** 2.0), stable=True).reshape(shape) % _PARTS)
    else:
        owner = jnp.floor((white_noise(shape, jnp.float32) + 1) * (_PARTS / 2))
    return jnp.stack([owner == part for part in range(count)])


def _is_ordinary(b: Array) -> Array:
    """A measurement that dwarfs the others, such as the mean among Fourier samples, cannot be predicted."""
    spread = b - b.mean()
    return jnp.abs(spread) <= max(0.02 * b.size, 25) ** 0.5 * root_mean_square(spread)
