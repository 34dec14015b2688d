"""Fits that let a few measurements be grossly wrong."""

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import dot, safe_divide, safe_sqrt, squared
from palmjax.core.checks import as_scalar
from palmjax.core.types import Numbers, Scalar
from palmjax.fits.base import ResidualFit
from palmjax.fits.misfit import Misfit, Unconstrained
from palmjax.ops.base import Recipe
from palmjax.prox.norms import Magnitudes


class _Deviations(Magnitudes, Unconstrained):
    """``Σ weights · |r|``."""

    def stretched(self, factors: Scalar) -> Misfit:
        return _Deviations(self.weights * factors)

    def over(self, mu: Scalar) -> Misfit:
        return _Deviations(self.weights / mu)

    def subgradient(self, r: Array) -> Array:
        return self.weights * safe_divide(r, jnp.abs(r))


class Absolute(ResidualFit):
    """``‖Ax − b‖₁``: the model of the keyword ``nu=``, which is then its μ."""

    @property
    def entrywise(self) -> bool:
        return True

    def misfit(self, b: Array) -> Misfit:
        return _Deviations(jnp.ones((), b.real.dtype))

    def recipe(self) -> Recipe:
        return Recipe("absolute", {})


class _UnitHuber(Unconstrained):
    """Huber's function with a threshold of 1."""

    @property
    def entrywise(self) -> bool:
        return True

    def prox(self, v: Array, t: Scalar) -> Array:
        size = safe_sqrt(squared(v))
        return v * jnp.where(size > 1 + t, 1 - safe_divide(t, size), 1 / (1 + t))

    def value(self, r: Array) -> Scalar:
        energy = squared(r)
        return jnp.where(energy > 1, safe_sqrt(energy) - 0.5, energy / 2).sum()

    def conjugate(self, u: Array) -> Scalar:
        return dot(u, u) / 2

    def gauge(self, u: Array) -> Scalar:
        return jnp.abs(u).max()

    def subgradient(self, r: Array) -> Array:
        return r / jnp.maximum(jnp.abs(r), 1)


class Huber(ResidualFit):
    """``½r²`` up to ``|r| = threshold`` and linear beyond, summed: Gaussian noise with some outliers.

    Args:
        threshold: In the units of ``b``; one to two standard deviations of the ordinary noise suit.

    >>> import palmjax as pj
    >>> pj.solve([[1]] * 4, [2, 2, 2, 99], mu=0.1, fit=pj.fits.Huber(0.1)).x.round(2).tolist()
    [2.0]
    """

    threshold: Array

    def __init__(self, threshold: Numbers) -> None:
        self._set(threshold=as_scalar(threshold, "threshold", allow_zero=False))

    @property
    def entrywise(self) -> bool:
        return True

    def misfit(self, b: Array) -> Misfit:
        return _UnitHuber().stretched(1 / self.threshold).over(self.threshold**-2)

    def recipe(self) -> Recipe:
        return Recipe("huber", {"threshold": self.threshold})
