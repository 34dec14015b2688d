"""The likelihood of photon counts."""

from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import xlogy

from palmjax.core.blocks import root_mean_square, safe_divide, safe_sqrt, scaled_norm
from palmjax.core.checks import as_nonnegative, is_concrete
from palmjax.core.types import Flag, Numbers, Scalar
from palmjax.fits.base import ResidualFit, per_measurement
from palmjax.fits.misfit import Misfit
from palmjax.ops.base import Recipe


def _excess_of_log(x: Array) -> Array:
    """``x − log(1 + x)``, by its series where the two would cancel; infinite from −1 down."""
    small, inside = jnp.abs(x) < 0.01, x > -1
    series = x**2 * (1 / 2 - x * (1 / 3 - x * (1 / 4 - x * (1 / 5 - x / 6))))
    return jnp.where(inside, jnp.where(small, series, x - jnp.log1p(jnp.where(inside, x, 0))), jnp.inf)


class _Deviance(Misfit):
    """``Σ d − b·log(1 + d/b)``, where ``d = background − r`` is the expected count less the count ``b``."""

    b: Array
    background: Array

    @property
    def entrywise(self) -> bool:
        return True

    def prox(self, v: Array, t: Scalar) -> Array:
        """The larger root of ``d² + (b + t − d₀)d − d₀b``, in the form that cancels no digits."""
        b, start = self.b, self.background - v
        linear, root = b + t - start, safe_sqrt((b + start - t) ** 2 + 4 * t * b)
        positive = linear > 0
        d = jnp.where(positive, 2 * start * b / jnp.where(positive, linear + root, 1), (root - linear) / 2)
        return self.background - d

    def value(self, r: Array) -> Scalar:
        d = self.background - r
        return jnp.where(self.b > 0, self.b * _excess_of_log(safe_divide(d, self.b)), jnp.abs(d)).sum()

    def conjugate(self, u: Array) -> Scalar:
        return jnp.sum(jnp.where(self.b > 0, self.b * _excess_of_log(u), 0) + u * self.background)

    def gauge(self, u: Array) -> Scalar:
        return jnp.max(-u, initial=0)

    def only(self, rows: Array) -> Misfit:
        # The rows that are left out must cost least at a residual of zero.
        return Misfit.only(self.replace(background=jnp.where(rows, self.background, 0)), rows)

    def constrains(self) -> Flag:
        """Where the count is zero, nothing but the domain keeps its expectation from being negative."""
        return jnp.any(self.b == 0)

    def violation(self, residual: Array, allowed: Array, b: Array, resolution: Scalar) -> Scalar:
        excess = scaled_norm(jnp.minimum(self.b + self.background - residual, 0))
        return safe_divide(excess, scaled_norm(self.b), excess)

    def typical_error(self, r: Array, rows: Array) -> Array:
        return root_mean_square(r - self.background, rows)


class Poisson(ResidualFit):
    """``Σ z − b·log(z)`` with ``z = Ax + background``, for counts ``b`` of photons or other rare events.

    The counts need not be whole, but must be in events: divide a camera's values by its gain.

    Args:
        background: The count that is expected with no signal; one number, or one for each measurement.

    >>> import palmjax as pj
    >>> pj.solve([[1], [1]], [9, 12], mu=0.1, fit=pj.fits.Poisson()).x.round(1).tolist()
    [10.0]
    """

    background: Array

    def __init__(self, background: Numbers = 0.0) -> None:
        self._set(background=as_nonnegative(background, "background"))

    @property
    def entrywise(self) -> bool:
        return True

    def checked(self, b: Array) -> Self:
        if is_concrete(b) and not jnp.iscomplexobj(b) and (counts := np.asarray(b)).min() < 0:
            raise ValueError(
                f"a Poisson fit needs counts, but b is negative in {np.sum(counts < 0)} places, down to "
                f"{counts.min():g}; if a dark level was subtracted, add it back and give it as the background"
            )
        return self.replace(background=per_measurement(self.background, b, "background"))

    def misfit(self, b: Array) -> Misfit:
        if jnp.iscomplexobj(b):
            raise TypeError("a Poisson fit needs real counts, but b or the output of A is complex")
        return _Deviance(jnp.where(b < 0, jnp.nan, b), self.background)

    def value(self, z: Array, b: Array) -> Scalar:
        z = z + self.background
        return jnp.where((z <= 0) & (b > 0), jnp.inf, z - b * jnp.log(jnp.where(z > 0, z, 1))).sum()

    def conjugate(self, u: Array, b: Array) -> Scalar:
        return super().conjugate(u, b) - jnp.sum(b - xlogy(b, b))

    def recipe(self) -> Recipe:
        return Recipe("poisson", {"background": self.background})
