"""Terms made from other terms: by scaling, by a change of basis, and side by side."""

import operator
from collections.abc import Iterable
from functools import reduce
from typing import cast

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import Blocks
from palmjax.core.types import Flag, PyTree, Scalar
from palmjax.ops.base import Operator
from palmjax.prox.terms import Knowledge, Term, V


class Derived(Term[V]):
    """A term of which as much is known as of the term ``f`` that it is made from."""

    f: Term

    def knows(self, method: Knowledge) -> bool:
        return super().knows(method) and self.f.knows(method)

    @property
    def reports_gap(self) -> bool:
        return self.f.reports_gap

    def has_gap(self) -> Flag:
        return self.f.has_gap()

    @property
    def has_bounds(self) -> bool:
        return self.f.has_bounds


class Rescaled(Derived[PyTree]):
    """``weight · f(unit · x)``, for a positive weight and unit; one unit per entry if `entrywise`."""

    weight: Scalar = 1.0
    unit: Scalar = 1.0

    @property
    def entrywise(self) -> bool:
        return self.f.entrywise

    def prox(self, v: PyTree, t: Scalar) -> PyTree:
        return self.f.prox(self.unit * v, t * (self.weight * self.unit) * self.unit) * (1 / self.unit)

    def value(self, x: PyTree) -> Scalar:
        return self.weight * self.f.value(self.unit * x)

    def conjugate(self, u: PyTree) -> Scalar:
        return self.weight * self.f.conjugate(u / (self.weight * self.unit))

    def gauge(self, u: PyTree) -> Scalar:
        return self.f.gauge(u / (self.weight * self.unit))

    def slope(self) -> Scalar:
        return self.weight * jnp.mean(self.unit) * self.f.slope()

    def subgradient(self, x: PyTree) -> PyTree:
        return self.weight * self.unit * self.f.subgradient(self.unit * x)

    def flat_part(self, u: PyTree) -> PyTree:
        return self.unit * self.f.flat_part(u / self.unit)

    def free_part(self, u: PyTree, x: PyTree, pull: PyTree) -> PyTree:
        return self.f.free_part(u, self.unit * x, pull)

    def support(self, u: PyTree) -> tuple[Scalar, PyTree]:
        bound, rest = self.f.support(u / self.unit)
        return bound, rest * self.unit

    def shifted(self, origin: Array) -> Term | None:
        moved = self.f.shifted(self.unit * origin)
        return moved and self.replace(f=moved)

    def without_basis(self) -> tuple[Term, Operator | None]:
        g, W = self.f.without_basis()
        return self.replace(f=g), W


class InBasis(Derived[Array]):
    """``f(W x)`` for a unitary ``W``, whose prox is that of ``f`` between two transforms."""

    W: Operator

    def prox(self, v: Array, t: Scalar) -> Array:
        return self.W.adjoint(self.f.prox(self.W.apply(v), t))

    def value(self, x: Array) -> Scalar:
        return self.f.value(self.W.apply(x))

    def conjugate(self, u: Array) -> Scalar:
        return self.f.conjugate(self.W.apply(u))

    def gauge(self, u: Array) -> Scalar:
        return self.f.gauge(self.W.apply(u))

    def slope(self) -> Scalar:
        return self.f.slope()

    def flat_part(self, u: Array) -> Array:
        return self.W.adjoint(self.f.flat_part(self.W.apply(u)))

    def without_basis(self) -> tuple[Term, Operator]:
        g, inner = self.f.without_basis()
        return g, self.W if inner is None else inner @ self.W


class Separable(Term[V]):
    """``Σ fᵢ(xᵢ)`` over the parts of a block vector."""

    parts: tuple[Term, ...]

    def _apart(self, x: V) -> Iterable[PyTree]:
        return x

    def _together(self, parts: Iterable[PyTree]) -> V:
        return cast(V, Blocks(*parts))

    def _pairs(self, x: V) -> Iterable[tuple[Term, PyTree]]:
        return zip(self.parts, self._apart(x), strict=True)

    def prox(self, v: V, t: Scalar) -> V:
        return self._together(f.prox(part, t) for f, part in self._pairs(v))

    def value(self, x: V) -> Scalar:
        return sum(f.value(part) for f, part in self._pairs(x))

    def conjugate(self, u: V) -> Scalar:
        return sum(f.conjugate(part) for f, part in self._pairs(u))

    def gauge(self, u: V) -> Scalar:
        return reduce(jnp.maximum, (f.gauge(part) for f, part in self._pairs(u)))

    def slope(self) -> Scalar:
        return sum(f.slope() for f in self.parts)

    def flat_part(self, u: V) -> V:
        return self._together(f.flat_part(part) for f, part in self._pairs(u))

    def free_part(self, u: V, x: V, pull: V) -> V:
        parts = zip(self.parts, *map(self._apart, (u, x, pull)), strict=True)
        return self._together(f.free_part(*arguments) for f, *arguments in parts)

    def knows(self, method: Knowledge) -> bool:
        return super().knows(method) and all(f.knows(method) for f in self.parts)

    @property
    def reports_gap(self) -> bool:
        return all(f.reports_gap for f in self.parts)

    def has_gap(self) -> Flag:
        return reduce(operator.and_, (f.has_gap() for f in self.parts))


def known_value(f: Term, x: PyTree) -> Scalar:
    """What a term adds to a reported objective, which leaves out the terms whose value is unknown."""
    return f.value(x) if f.knows("value") else 0.0
