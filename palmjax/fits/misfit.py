"""A fit as the solver sees it: a term on the residual ``r = b − Ax``, for given data."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import safe_divide, scaled_norm
from palmjax.core.types import Flag, Scalar
from palmjax.prox.calculus import Derived, Rescaled
from palmjax.prox.terms import Term


class Misfit(Term[Array]):
    """A convex function of the residual, whose least value is zero.

    Each default here is right for any such function. A subclass overrides those that it can do better.
    """

    def stretched(self, factors: Scalar) -> "Misfit":
        """``f(factors · r)``, for one positive factor; or one for each entry, if it `stretches_by_entry`."""
        return _Scaled(self, unit=factors)

    def over(self, mu: Scalar) -> "Misfit":
        """``f(r) / μ``."""
        return _Scaled(self, weight=1 / mu)

    def only(self, rows: Array) -> "Misfit":
        """The misfit of the measurements where ``rows`` is true. The rest are free."""
        return _Subset(self, rows)

    @property
    def stretches_by_entry(self) -> bool:
        return self.entrywise

    @property
    def isotropic(self) -> bool:
        """Whether it depends on ``‖r‖₂`` alone, so that the measurements may be rotated."""
        return False

    @property
    def ignores_offset(self) -> bool:
        """Whether a constant added to every residual leaves it the same."""
        return False

    def used_rows(self) -> Array | None:
        """Which measurements count at all, if some may not."""
        return None

    @property
    def lags(self) -> bool:
        """Whether `prox` is only a step from the last residual, which `after` must then give it."""
        return False

    def after(self, r: Array) -> "Misfit":
        return self

    def lag_length(self, change: Array) -> Scalar:
        """The length of a change of the residual, in the metric that holds a lagging `prox` back."""
        return 0.0

    def lag_error(self, r: Array, residual: Array) -> Scalar:
        """Times β, a bound on what it costs that the multiplier of a lagging `prox` is not a subgradient."""
        return 0.0

    def flat_error(self, u: Array, r: Array) -> Scalar:
        """An estimate of what `conjugate` overlooks because that multiplier has a `flat_part`."""
        return 0.0

    def ignored_part(self, r: Array) -> Array:
        """The part of a residual that costs nothing. This map is the adjoint of `flat_part`."""
        return self.flat_part(r)

    def constrains(self) -> Flag:
        """Whether it is known to forbid some residuals, for which `value` then charges too little."""
        return False

    def violation(self, residual: Array, allowed: Array, b: Array, resolution: Scalar) -> Scalar:
        """How far ``residual`` may lie outside the domain, relative to ``b``.

        ``allowed`` is a point inside, and lengths below ``resolution · ‖b‖`` are lost in rounding.
        """
        excess = scaled_norm(residual - allowed)
        return safe_divide(excess, scaled_norm(b), excess)

    def noise_share(self, b: Array, slope: Array, adjoint: Callable[[Array], Array]) -> Scalar:
        """Roughly the length of the residual at the solution, over that of ``b``; or zero if unknown."""
        return 0.0

    def typical_error(self, r: Array, rows: Array) -> Array:
        """The size of the residuals in ``rows``, as a standard deviation. By default it resists outliers."""
        return 1.25 * safe_divide(jnp.sum(jnp.where(rows, jnp.abs(r), 0)), rows.sum())


class Unconstrained(Misfit):
    """A misfit that is finite everywhere."""

    def violation(self, residual: Array, allowed: Array, b: Array, resolution: Scalar) -> Scalar:
        return 0.0


class DerivedMisfit(Derived[Array], Misfit):
    """A misfit that is made from another."""

    f: Misfit

    def constrains(self) -> Flag:
        return self.f.constrains()


class _Scaled(Rescaled, DerivedMisfit):
    f: Misfit

    def stretched(self, factors: Scalar) -> Misfit:
        return self.replace(unit=self.unit * factors)

    def over(self, mu: Scalar) -> Misfit:
        return self.replace(weight=self.weight / mu)

    def violation(self, residual: Array, allowed: Array, b: Array, resolution: Scalar) -> Scalar:
        return self.f.violation(self.unit * residual, self.unit * allowed, self.unit * b, resolution)


class _Subset(DerivedMisfit):
    """``f`` sees a residual of zero in the rows that are left out, which is exact for a sum over entries."""

    rows: Array

    def _kept(self, v: Array) -> Array:
        return jnp.where(self.rows, v, 0)

    @property
    def entrywise(self) -> bool:
        return self.f.entrywise

    def prox(self, v: Array, t: Scalar) -> Array:
        return jnp.where(self.rows, self.f.prox(self._kept(v), t), v)

    def value(self, r: Array) -> Scalar:
        return self.f.value(self._kept(r))

    def conjugate(self, u: Array) -> Scalar:
        return self.f.conjugate(self._kept(u))

    def gauge(self, u: Array) -> Scalar:
        return self.f.gauge(self._kept(u))

    def flat_part(self, u: Array) -> Array:
        return jnp.where(self.rows, self.f.flat_part(u), u)

    def violation(self, residual: Array, allowed: Array, b: Array, resolution: Scalar) -> Scalar:
        return self.f.violation(self._kept(residual), self._kept(allowed), b, resolution)
