"""A prior taken apart into what the iteration can apply."""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, materialise
from palmjax.core.pytree import Pytree
from palmjax.core.types import PyTree
from palmjax.ops.base import Operator
from palmjax.ops.transforms.differences import FiniteDifference
from palmjax.prox.calculus import InBasis, known_value
from palmjax.prox.terms import Term


class Penalty(Pytree):
    """``f(D x)`` without a cheap prox. It becomes a block ``Dx + r = 0`` of the constraint.

    ``D`` is ``operator``, followed by ``differences`` if there are any. Those stay one real array for each
    direction and for each part of a complex number, since only such loops are vectorised on a CPU. So ``D x``
    is then a block vector.
    """

    f: Term
    operator: Operator
    differences: FiniteDifference | None = None

    @property
    def D(self) -> Operator:
        return self.operator if self.differences is None else self.differences @ self.operator

    def apply(self, x: Array) -> PyTree:
        y = self.operator.apply(x)
        return y if self.differences is None else _by_parts(self.differences.apply_apart, y)

    def adjoint(self, y: PyTree) -> Array:
        if self.differences is not None:
            parts = [self.differences.adjoint_apart(part) for part in y]
            y = lax.complex(*parts) if len(parts) == 2 else parts[0]
        return self.operator.adjoint(y)

    @property
    def is_invertible(self) -> bool:
        """Whether `null_part` and `preimage` have a closed form."""
        rows, columns = self.operator.shape
        return self.operator._left_inverse is not None and (self.differences is None or rows == columns)

    @property
    def null_size(self) -> int:
        """The dimension of the null space of ``D``, if it `is_invertible`."""
        return 0 if self.differences is None else self.differences.null_size

    def null_part(self, x: Array) -> Array:
        """A self-adjoint map onto the null space of ``D``."""
        if self.differences is None:
            return jnp.zeros_like(x)
        inverse = cast(Operator, self.operator._left_inverse)
        return inverse.apply(self.differences.null_part(inverse.adjoint(x)))

    def preimage(self, x: Array) -> PyTree:
        """A short ``y`` with ``Dᴴy = x``, for an ``x`` that has no `null_part`."""
        y = cast(Operator, self.operator._left_inverse).adjoint(x)
        return y if self.differences is None else _by_parts(self.differences.preimage, y)


def _by_parts(function: Callable[[Array], Blocks], y: Array) -> Blocks:
    parts = (y.real, y.imag) if jnp.iscomplexobj(y) else (y,)
    return Blocks(*(function(materialise(part)) for part in parts))


def as_penalty(f: Term, operator: Operator) -> Penalty:
    """``f(operator x)`` as a penalty, with any basis moved out of the term and into the block."""
    g, W = f.without_basis()
    return Penalty(g, operator if W is None else W @ operator)


class Split(NamedTuple):
    """``direct(x) + Σ f(D x)``: at most one term whose prox is cheap, and any number of penalties."""

    direct: Term | None = None
    penalties: tuple[Penalty, ...] = ()

    @property
    def terms(self) -> list[Term]:
        return [f for f in (self.direct, *(each.f for each in self.penalties)) if f is not None]

    def value(self, x: Array) -> Array:
        """The sum of the terms whose value is known."""
        total = jnp.zeros((), x.real.dtype) + sum(known_value(D.f, D.apply(x)) for D in self.penalties)
        return total if self.direct is None else total + known_value(self.direct, x)

    def after(self, operator: Operator) -> "Split":
        """The terms of ``P(operator x)``. Only a unitary operator leaves the direct prox cheap."""
        penalties = tuple(each.replace(operator=each.operator @ operator) for each in self.penalties)
        if self.direct is None:
            return Split(None, penalties)
        if operator.orthonormal_rows and operator.orthonormal_columns:
            return Split(InBasis(self.direct, operator), penalties)
        return Split(None, (as_penalty(self.direct, operator), *penalties))
