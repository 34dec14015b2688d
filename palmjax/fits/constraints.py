"""Fits that allow or forbid: ``Ax = b``, and ``‖Ax − b‖₂ ≤ δ``."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import norm, safe_divide, safe_sqrt, scaled_norm, squared
from palmjax.core.checks import as_scalar
from palmjax.core.types import Flag, Numbers, Scalar
from palmjax.fits.base import ResidualFit
from palmjax.fits.misfit import Misfit
from palmjax.ops.base import Recipe


class _Vanishing(Misfit):
    """``r = 0``. The scales only say in what units a violation is measured."""

    scales: Scalar = 1.0
    delta: Scalar = 0.0

    def _length(self, r: Array) -> Array:
        return norm(self.scales * r)

    def prox(self, v: Array, t: Scalar) -> Array:
        return 0 * v  # linear in v, so that its derivative can be transposed

    def value(self, r: Array) -> Scalar:
        return 0.0

    def conjugate(self, u: Array) -> Scalar:
        return 0.0

    def gauge(self, u: Array) -> Scalar:
        return 0.0

    def subgradient(self, r: Array) -> Array:
        return jnp.zeros_like(r)

    def support(self, u: Array) -> tuple[Scalar, Array]:
        return self.conjugate(u), jnp.zeros_like(u)

    def stretched(self, factors: Scalar) -> Misfit:
        scales = jnp.asarray(self.scales * factors)
        peak = lax.stop_gradient(scales.max())  # lengths stay near 1, where their squares cannot vanish
        return self.replace(scales=scales / peak, delta=self.delta / peak)

    def over(self, mu: Scalar) -> Misfit:
        return self

    @property
    def stretches_by_entry(self) -> bool:
        return True

    @property
    def isotropic(self) -> bool:
        return jnp.ndim(self.scales) == 0

    def constrains(self) -> Flag:
        return True

    def violation(self, residual: Array, allowed: Array, b: Array, resolution: Scalar) -> Scalar:
        """Relative to ``δ``, as far as the precision allows; else to ``‖b‖``."""
        whole, excess = self._length(b), jnp.maximum(self._length(residual) - self.delta, 0)
        unit = jnp.where(self.delta > 0, jnp.maximum(self.delta, resolution * whole), whole)
        return safe_divide(excess, unit, excess)

    def noise_share(self, b: Array, slope: Array, adjoint: Callable[[Array], Array]) -> Scalar:
        return safe_divide(self.delta, scaled_norm(b), 1)


class _InEllipsoid(_Vanishing):
    """``‖scales · r‖₂ ≤ δ``."""

    def prox(self, v: Array, t: Scalar) -> Array:
        if jnp.ndim(self.scales):
            return self._project_on_ellipsoid(v)
        length = self._length(v)
        return v * jnp.where(length > self.delta, safe_divide(self.delta, length), self.delta > 0)

    def _project_on_ellipsoid(self, v: Array) -> Array:
        """``v / (1 + λ·scales²)``, where Newton's method on ``1/length = 1/δ`` rises to ``λ``."""
        w, delta = jnp.square(self.scales), jnp.asarray(self.delta)
        energy = w * squared(v)
        outside = (energy.sum() > delta**2) & (delta > 0)

        def newton(lam: Array, energy: Array, delta: Array) -> Array:
            damped = energy / (1 + lam * w) ** 2
            total, bend = damped.sum(), jnp.sum(damped * w / (1 + lam * w))
            return jnp.where(
                outside, lam + (safe_divide(safe_sqrt(total), delta) - 1) * safe_divide(total, bend), 0
            )

        fixed, eps = lax.stop_gradient((energy, delta)), jnp.finfo(w.dtype).eps
        zero = jnp.zeros((), w.dtype)
        _, lam = lax.while_loop(
            lambda pair: pair[1] - pair[0] > eps**0.5 * pair[1],
            lambda pair: (pair[1], newton(pair[1], *fixed)),
            (zero, newton(zero, *fixed)),
        )
        # One more step polishes λ, and carries its derivative.
        return jnp.where(delta > 0, v / (1 + newton(lam, energy, delta) * w), 0)

    def conjugate(self, u: Array) -> Scalar:
        return self.delta * norm(u / self.scales)


class Exact(ResidualFit):
    """``Ax = b``: the model of a solve that is given no keyword."""

    @property
    def is_constraint(self) -> bool:
        return True

    def misfit(self, b: Array) -> Misfit:
        return _Vanishing()

    def recipe(self) -> Recipe:
        return Recipe("exact", {})


class Ball(ResidualFit):
    """``‖Ax − b‖₂ ≤ delta``: the model of the keyword ``delta=``."""

    delta: Array

    def __init__(self, delta: Numbers) -> None:
        self._set(delta=as_scalar(delta, "delta"))

    @property
    def is_constraint(self) -> bool:
        return True

    @property
    def _radius(self) -> Array:
        return self.delta

    def misfit(self, b: Array) -> Misfit:
        return _InEllipsoid(delta=self.delta)

    def recipe(self) -> Recipe:
        return Recipe("ball", {"delta": self.delta})
