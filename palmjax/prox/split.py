"""A prior taken apart into what the iteration can apply."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, Vector, materialise
from palmjax.core.pytree import Pytree
from palmjax.ops.base import Operator
from palmjax.ops.differences import FiniteDifference
from palmjax.prox.terms import InBasis, Rescaled, Term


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

    def apply(self, x: Array) -> Vector:
        y = self.operator.apply(x)
        if self.differences is None:
            return y
        parts = (y.real, y.imag) if jnp.iscomplexobj(y) else (y,)
        return Blocks(*(self.differences.apply_apart(materialise(part)) for part in parts))

    def adjoint(self, y: Vector) -> Array:
        if self.differences is not None:
            parts = [self.differences.adjoint_apart(part) for part in y]
            y = lax.complex(*parts) if len(parts) == 2 else parts[0]
        return self.operator.adjoint(y)


def as_penalty(f: Term, operator: Operator) -> Penalty:
    """``f(operator x)`` as a penalty, with any basis moved out of the term and into the block."""
    if isinstance(f, InBasis):
        return as_penalty(f.f, f.W @ operator)
    if isinstance(f, Rescaled):
        penalty = as_penalty(f.f, operator)
        return penalty.replace(f=f.replace(f=penalty.f))
    return Penalty(f, operator)


class Split(NamedTuple):
    """``direct(x) + Σ f(D x)``: at most one term whose prox is cheap, and any number of penalties."""

    direct: Term | None = None
    penalties: tuple[Penalty, ...] = ()

    def value(self, x: Array) -> Array:
        total = jnp.zeros((), x.real.dtype) + sum(each.f.value(each.apply(x)) for each in self.penalties)
        return total if self.direct is None else total + self.direct.value(x)
