"""Least squares, for Gaussian noise."""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import norm, power_of_two, root_mean_square, safe_divide, squared, weighted_mean
from palmjax.core.checks import as_nonnegative, is_concrete
from palmjax.core.pytree import static
from palmjax.core.types import Flag, Numbers, Scalar
from palmjax.fits.base import ResidualFit, per_measurement
from palmjax.fits.misfit import Misfit
from palmjax.ops.base import Recipe
from palmjax.prox.terms import Knowledge


class _Quadratic(Misfit):
    """``Σ weights · |r − c|² / (2μ)``, which at ``μ = 0`` is a constraint.

    With an ``offset``, ``c`` is the best constant; otherwise it is zero.
    """

    mu: Scalar
    weights: Array | None
    offset: bool = static()

    def _weighted(self, v: Scalar) -> Array:
        return jnp.asarray(v) if self.weights is None else self.weights * v

    def _mean(self, r: Array, weights: Scalar) -> Scalar:
        return weighted_mean(r, weights) if self.offset else 0.0

    def _centred(self, r: Array) -> Array:
        return r - self._mean(r, self._weighted(1.0)) if self.offset else r

    def prox(self, v: Array, t: Scalar) -> Array:
        stiffness = self._weighted(t)
        kept = safe_divide(self.mu, self.mu + stiffness, 1)  # the paper's μβ / (1 + μβ), as t = 1/β
        if not self.offset:
            return kept * v
        c = self._mean(v, safe_divide(stiffness, self.mu + stiffness))
        return c + kept * (v - c)

    def value(self, r: Array) -> Scalar:
        return jnp.sum(squared(self._centred(r)) * self._weighted(safe_divide(0.5, self.mu)))

    def conjugate(self, u: Array) -> Scalar:
        variance = self.mu if self.weights is None else safe_divide(self.mu, self.weights)
        return jnp.sum(variance * squared(u)) / 2

    def gauge(self, u: Array) -> Scalar:
        return 0.0

    def subgradient(self, r: Array) -> Array:
        return safe_divide(self._weighted(self._centred(r)), self.mu)

    def support(self, u: Array) -> tuple[Scalar, Array]:
        return 0.0, jnp.where(self.constrains(), self.flat_part(u), u)

    def stretched(self, factors: Scalar) -> Misfit:
        return self.replace(mu=self.mu / factors / factors)

    def over(self, mu: Scalar) -> Misfit:
        return self.replace(mu=self.mu * mu)

    def only(self, rows: Array) -> Misfit:
        return self.replace(weights=jnp.where(rows, self._weighted(1.0), 0))

    @property
    def entrywise(self) -> bool:
        return not self.offset

    @property
    def isotropic(self) -> bool:
        return self.weights is None and not self.offset and jnp.ndim(self.mu) == 0

    @property
    def ignores_offset(self) -> bool:
        return self.offset

    def used_rows(self) -> Array | None:
        return None if self.weights is None else self.weights > 0

    def knows(self, method: Knowledge) -> bool:
        return (self.offset or self.weights is not None) if method == "flat_part" else super().knows(method)

    def flat_part(self, u: Array) -> Array:
        used = self._weighted(1.0) > 0
        return jnp.where(used, self._mean(u, used), u)

    def constrains(self) -> Flag:
        return jnp.all(self.mu == 0)

    def violation(self, residual: Array, allowed: Array, b: Array, resolution: Scalar) -> Scalar:
        excess = jnp.where(self.constrains(), norm(residual - self.flat_part(residual)), 0)
        return safe_divide(excess, norm(b), excess)

    def noise_share(self, b: Array, slope: Array, adjoint: Callable[[Array], Array]) -> Scalar:
        """The root of μ over the μ from which the solution is zero."""
        return jnp.sqrt(safe_divide(jnp.min(self.mu) * slope, jnp.abs(adjoint(self._weighted(b))).max(), 1))

    def typical_error(self, r: Array, rows: Array) -> Array:
        weights = jnp.where(rows, self._weighted(1.0), 0)
        return root_mean_square(r - self._mean(r, weights), weights)


class Squares(ResidualFit):
    """``½ Σ weights · |Ax + c − b|²``, for Gaussian noise: the model of the keyword ``mu=``.

    Args:
        weights: One over the variance of each measurement. A weight of zero drops it.
        offset: Whether ``c`` is an unknown constant, such as stray light, rather than zero.

    >>> import palmjax as pj
    >>> fit = pj.fits.Squares(weights=[1, 1, 0])
    >>> print(pj.solve([[1], [1], [1]], [2, 2, -999], mu=0.2, fit=fit).x.round(2))
    [1.9]
    """

    weights: Array | None
    offset: bool = static()

    def __init__(self, weights: Numbers | None = None, offset: bool = False) -> None:
        if weights is not None:
            weights = as_nonnegative(weights, "the weights of the fit")
            if is_concrete(weights) and not np.any(np.asarray(weights)):
                raise ValueError("the weights of the fit are all zero, which leaves no measurement")
        self._set(weights=weights, offset=bool(offset))

    @property
    def entrywise(self) -> bool:
        return not self.offset

    @property
    def allows_zero_mu(self) -> bool:
        return True

    def checked(self, b: Array) -> Self:
        if self.weights is None:
            return self
        return self.replace(weights=per_measurement(self.weights, b, "the weights of the fit"))

    def misfit(self, b: Array) -> Misfit:
        if self.weights is None:
            return _Quadratic(1.0, None, self.offset)
        # The scale of the weights moves into μ, so that products with them cannot overflow.
        size = power_of_two(lax.stop_gradient(self.weights.mean()))
        return _Quadratic(1 / size, self.weights / size, self.offset)

    def recipe(self) -> Recipe:
        return Recipe(
            "squares", {"offset": self.offset} | ({} if self.weights is None else {"weights": self.weights})
        )
