"""The convex function as the iteration and the certificate see it, and ways to combine such functions."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from palmjax.core.blocks import Blocks, Vector
from palmjax.core.pytree import Pytree
from palmjax.ops.base import Operator

Scalar = Any
"""A Python number or an array without axes."""


class Term(Pytree):
    """A closed convex function ``f``. The iteration needs only `prox`; the rest serves the duality gap.

    Where ``f`` or its conjugate is infinite, `value` and `conjugate` give the finite part. For the
    conjugate, `gauge` tells how far outside its domain a point lies.
    """

    @property
    def entrywise(self) -> bool:
        """Whether it is a sum over single entries, so that each entry may take its own ``t``."""
        return False

    @property
    def core(self) -> "Term":
        """The term without any rescaling or change of basis."""
        return self

    def prox(self, v: Vector, t: Scalar) -> Vector:
        """``argmin f(x) + ‖x − v‖² / (2t)``."""
        raise NotImplementedError

    def value(self, x: Vector) -> Scalar:
        return 0.0

    def conjugate(self, u: Vector) -> Scalar:
        """``sup Re⟨u, x⟩ − f(x)``."""
        return 0.0

    def gauge(self, u: Vector) -> Scalar:
        """The least ``ρ`` for which the conjugate is finite at ``u / ρ``."""
        return 0.0

    def has_gap(self) -> Any:
        """Whether `value` and `conjugate` are known, and `gauge` is finite everywhere."""
        return True

    def slope(self) -> Scalar:
        """The typical size of an entry of a subgradient, or zero for a pure constraint."""
        return 0.0

    def support(self, u: Vector) -> tuple[Scalar, Vector]:
        """Bound ``Re⟨u, x⟩`` on the domain of ``f`` by ``c + Re⟨rest, x⟩``; return ``c`` and ``rest``."""
        return 0.0, u


class Zero(Term):
    """No penalty and no constraint."""

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return v

    def has_gap(self) -> Any:
        return False


class Opaque(Term):
    """A function known only by its prox, and perhaps its value."""

    proximal_map: Partial
    function: Partial | None

    def prox(self, v: Vector, t: Scalar) -> Vector:
        x = jnp.asarray(self.proximal_map(v, t))
        if x.shape != v.shape:
            raise ValueError(f"the prior's prox must keep the shape {v.shape}, but returns {x.shape}")
        return x.astype(v.dtype)

    def value(self, x: Vector) -> Scalar:
        return 0.0 if self.function is None else jnp.asarray(self.function(x), x.real.dtype)

    def has_gap(self) -> Any:
        return False


class Rescaled(Term):
    """``weight · f(unit · x)``, for a positive weight and unit; one unit per entry if `entrywise`."""

    f: Term
    weight: Scalar = 1.0
    unit: Scalar = 1.0

    @property
    def entrywise(self) -> bool:
        return self.f.entrywise

    @property
    def core(self) -> Term:
        return self.f.core

    def prox(self, v: Vector, t: Scalar) -> Vector:
        return self.f.prox(self.unit * v, t * (self.weight * self.unit) * self.unit) * (1 / self.unit)

    def value(self, x: Vector) -> Scalar:
        return self.weight * self.f.value(self.unit * x)

    def conjugate(self, u: Vector) -> Scalar:
        return self.weight * self.f.conjugate(u / (self.weight * self.unit))

    def gauge(self, u: Vector) -> Scalar:
        return self.f.gauge(u / (self.weight * self.unit))

    def has_gap(self) -> Any:
        return self.f.has_gap()

    def slope(self) -> Scalar:
        return self.weight * jnp.mean(self.unit) * self.f.slope()

    def support(self, u: Vector) -> tuple[Scalar, Vector]:
        bound, rest = self.f.support(u / self.unit)
        return bound, rest * self.unit


class InBasis(Term):
    """``f(W x)`` for a unitary ``W``, whose prox is that of ``f`` between two transforms."""

    f: Term
    W: Operator

    @property
    def core(self) -> Term:
        return self.f.core

    def prox(self, v: Array, t: Scalar) -> Array:
        return self.W.adjoint(self.f.prox(self.W.apply(v), t))

    def value(self, x: Array) -> Scalar:
        return self.f.value(self.W.apply(x))

    def conjugate(self, u: Array) -> Scalar:
        return self.f.conjugate(self.W.apply(u))

    def gauge(self, u: Array) -> Scalar:
        return self.f.gauge(self.W.apply(u))

    def has_gap(self) -> Any:
        return self.f.has_gap()

    def slope(self) -> Scalar:
        return self.f.slope()


class Separable(Term):
    """``Σ fᵢ(xᵢ)`` over the parts of a block vector."""

    parts: tuple[Term, ...]

    def _each(self, method: Callable[[Term, Vector], Any], x: Blocks) -> list[Any]:
        return [method(f, part) for f, part in zip(self.parts, x, strict=True)]

    def prox(self, v: Blocks, t: Scalar) -> Blocks:
        return Blocks(*self._each(lambda f, part: f.prox(part, t), v))

    def value(self, x: Blocks) -> Scalar:
        return sum(self._each(lambda f, part: f.value(part), x))

    def conjugate(self, u: Blocks) -> Scalar:
        return sum(self._each(lambda f, part: f.conjugate(part), u))

    def gauge(self, u: Blocks) -> Scalar:
        return reduce(jnp.maximum, self._each(lambda f, part: f.gauge(part), u))

    def has_gap(self) -> Any:
        return reduce(jnp.logical_and, (f.has_gap() for f in self.parts))
