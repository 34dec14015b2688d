"""Sums of magnitudes, whose proximal maps shrink."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import materialise, safe_divide, safe_sqrt, squared
from palmjax.core.pytree import static
from palmjax.core.types import Flag, PyTree, Scalar, Shape
from palmjax.prox.terms import Term


def _shrink_factor(energy: Array, t: Scalar) -> Array:
    """``max(0, 1 − t / √energy)``. The guard keeps derivatives finite at zero."""
    active = energy > t * t
    return jnp.where(active, 1 - t * lax.rsqrt(jnp.where(active, energy, 1)), jnp.where(t > 0, 0, 1))


def shrink(v: Array, t: Scalar) -> Array:
    """Move each entry towards zero by ``t``, keeping its sign or phase."""
    if jnp.iscomplexobj(v):
        return v * _shrink_factor(squared(v), t)
    return jnp.where(jnp.abs(v) > t, v - jnp.where(v > 0, t, -t), jnp.where(t > 0, 0, v))


def _over(size: Array, weights: Array) -> Array:
    """The largest ``size / weight``. Entries of zero weight are left out: `has_gap` answers for them."""
    return safe_divide(size, weights).max()


def _are_positive(weights: Array) -> Flag:
    """A prior without weights has a scalar 1, which is then known before tracing."""
    return weights.ndim == 0 or jnp.all(weights > 0)


class Magnitudes(Term[Array]):
    """``Σ weights · |x|``."""

    weights: Array

    @property
    def entrywise(self) -> bool:
        return True

    def prox(self, v: Array, t: Scalar) -> Array:
        return shrink(v, t * self.weights)

    def value(self, x: Array) -> Scalar:
        return jnp.sum(self.weights * safe_sqrt(squared(x)))

    def conjugate(self, u: Array) -> Scalar:
        return 0.0

    def gauge(self, u: Array) -> Scalar:
        return _over(jnp.abs(u), self.weights)

    def has_gap(self) -> Flag:
        return _are_positive(self.weights)

    def flat_part(self, u: Array) -> Array:
        return jnp.where(self.weights == 0, u, 0)

    def slope(self) -> Scalar:
        return self.weights.mean()


class BoundedMagnitudes(Term[Array]):
    """``Σ weights · |x|`` for a real ``x`` between ``lower`` and ``upper``, which may be infinite."""

    weights: Array | None
    lower: Array
    upper: Array

    @property
    def entrywise(self) -> bool:
        return True

    @property
    def has_bounds(self) -> bool:
        return True

    @property
    def _weights(self) -> Array:
        return jnp.zeros((), self.lower.dtype) if self.weights is None else self.weights

    def _finite_bounds(self) -> tuple[Array, Array, Array]:
        """The points where a linear function less ``f`` can peak: the two bounds and the kink."""
        kink = jnp.clip(0, self.lower, self.upper)
        lower, upper = (jnp.where(jnp.isfinite(bound), bound, kink) for bound in (self.lower, self.upper))
        return lower, kink, upper

    def _unbounded_part(self, u: Array) -> Array:
        return jnp.where(jnp.isfinite(jnp.where(u > 0, self.upper, self.lower)), 0, u)

    def prox(self, v: Array, t: Scalar) -> Array:
        x = v if self.weights is None else shrink(v, t * self.weights)
        return jnp.where(x < self.lower, self.lower, jnp.where(x > self.upper, self.upper, x))

    def value(self, x: Array) -> Scalar:
        return 0.0 if self.weights is None else jnp.sum(self.weights * jnp.abs(x))

    def conjugate(self, u: Array) -> Scalar:
        a, b, c = (u * x - self._weights * jnp.abs(x) for x in self._finite_bounds())
        return jnp.maximum(jnp.maximum(a, b), c).sum()

    def gauge(self, u: Array) -> Scalar:
        return 0.0 if self.weights is None else _over(jnp.abs(self._unbounded_part(u)), self.weights)

    def has_gap(self) -> Flag:
        if self.weights is not None and self.weights.ndim == 0:
            return True
        return jnp.all((self._weights > 0) | jnp.isfinite(self.upper - self.lower))

    def flat_part(self, u: Array) -> Array:
        return jnp.where((self._weights == 0) & jnp.isinf(self.lower) & jnp.isinf(self.upper), u, 0)

    def free_part(self, u: Array, x: Array, pull: Array) -> Array:
        is_off_bound = (x > self.lower) & (x < self.upper) & jnp.isinf(self.upper - self.lower)
        return jnp.where((self._weights == 0) & (is_off_bound | (self._unbounded_part(pull) != 0)), u, 0)

    def slope(self) -> Scalar:
        return self._weights.mean()

    def shifted(self, origin: Array) -> Term | None:
        moved = self.replace(lower=self.lower - origin, upper=self.upper - origin)
        return moved if self.weights is None else None

    def support(self, u: Array) -> tuple[Scalar, Array]:
        lower, _, upper = self._finite_bounds()
        rest = self._unbounded_part(u)
        return jnp.sum((u - rest) * jnp.where(u > 0, upper, lower)), rest


class GroupNorms(Term[PyTree]):
    """``Σ weights · ‖group‖₂``, where a group runs along ``axes`` and across the parts of a block vector."""

    weights: Array
    axes: Shape = static()

    def energy(self, x: PyTree) -> Array:
        first, *rest = map(squared, jax.tree.leaves(x))
        total = sum(rest, start=first)
        for axis in self.axes:
            if total.shape[axis] <= 4:  # written out, a short sum fuses with its neighbours
                first, *rest = jnp.split(total, total.shape[axis], axis)
                total = sum(rest, start=first)
            else:
                total = total.sum(axis, keepdims=True)
        return total

    def prox(self, v: PyTree, t: Scalar) -> PyTree:
        # XLA would otherwise sum a group's energy again for each of its members.
        return v * materialise(_shrink_factor(self.energy(v), t * self.weights))

    def value(self, x: PyTree) -> Scalar:
        return jnp.sum(self.weights * safe_sqrt(self.energy(x)))

    def conjugate(self, u: PyTree) -> Scalar:
        return 0.0

    def gauge(self, u: PyTree) -> Scalar:
        return _over(jnp.sqrt(self.energy(u)), self.weights)

    def has_gap(self) -> Flag:
        return _are_positive(self.weights)

    def flat_part(self, u: PyTree) -> PyTree:
        return jax.tree.map(lambda part: jnp.where(self.weights == 0, part, 0), u)

    def slope(self) -> Scalar:
        return self.weights.mean()
