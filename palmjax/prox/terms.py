"""The convex function, as the iteration and the certificate see it."""

from abc import abstractmethod
from typing import Generic, Literal, TypeVar

from jax import Array

from palmjax.core.blocks import Vector, select, zeros_like
from palmjax.core.pytree import Pytree
from palmjax.core.types import Flag, Scalar
from palmjax.ops.base import Operator

V = TypeVar("V", bound=Vector)

Knowledge = Literal["value", "conjugate", "gauge", "slope", "subgradient", "flat_part"]

CLOSED_FORM: tuple[Knowledge, ...] = ("value", "conjugate", "gauge")
"""What a duality gap needs."""


class Term(Pytree, Generic[V]):
    """A closed convex function ``f`` of an array, or of a block vector. A subclass owes only `prox`.

    The rest serves the certificate, and what a subclass leaves out is unknown:

    | defined | the solver stops on |
    | --- | --- |
    | `prox` | The optimality residuals. It reports no gap. |
    | and `value` and `conjugate` | The gap and the residuals, as the dual point may be infeasible. |
    | and `gauge` | The duality gap. |

    Where ``f`` or its conjugate is infinite, `value` and `conjugate` give the finite part.
    """

    @abstractmethod
    def prox(self, v: V, t: Scalar) -> V:
        """``argmin f(x) + ‖x − v‖² / (2t)``."""

    def value(self, x: V) -> Scalar:
        """``f(x)``."""
        raise NotImplementedError

    def conjugate(self, u: V) -> Scalar:
        """``sup Re⟨u, x⟩ − f(x)``."""
        raise NotImplementedError

    def gauge(self, u: V) -> Scalar:
        """The least ``ρ`` for which the conjugate is finite at ``u / ρ``: for a norm, the dual norm."""
        raise NotImplementedError

    def slope(self) -> Scalar:
        """The typical size of an entry of a subgradient, or zero for a pure constraint. It sets the units."""
        raise NotImplementedError

    def subgradient(self, x: V) -> V:
        """A subgradient at a point where ``f`` is finite."""
        raise NotImplementedError

    def knows(self, method: Knowledge) -> bool:
        """Whether that optional method is defined."""
        return getattr(type(self), method) is not getattr(Term, method)

    @property
    def reports_gap(self) -> bool:
        """Whether a solution may state a gap."""
        return self.knows("value") and self.knows("conjugate")

    def has_gap(self) -> Flag:
        """False if no scaling may make the conjugate finite, as with a zero weight; see `free_part`."""
        return True

    def flat_part(self, u: V) -> V:
        """The part of ``u`` along which ``f`` is known to be constant. `conjugate` and `gauge` ignore it."""
        return zeros_like(u)

    def free_part(self, u: V, x: V, pull: V) -> V:
        """The part of a dual point ``u`` that must vanish, as ``x`` can move that way for ever at no cost.

        It is an orthogonal projection of ``u``. For an entry on its only bound, that depends on whether the
        dual point ``pull`` draws it away from the bound.
        """
        return self.flat_part(u) if self.knows("flat_part") else select(self.has_gap(), zeros_like(u), u)

    def support(self, u: V) -> tuple[Scalar, V]:
        """Bound ``Re⟨u, x⟩`` on the domain of ``f`` by ``c + Re⟨rest, x⟩``; return ``c`` and ``rest``."""
        return 0.0, u

    @property
    def entrywise(self) -> bool:
        """Whether it is a sum over single entries, so that each entry may take its own ``t``."""
        return False

    @property
    def has_bounds(self) -> bool:
        """Whether it keeps the entries within bounds."""
        return False

    def shifted(self, origin: Array) -> "Term | None":
        """``f(origin + x)`` for a real constant, if ``f`` only constrains and so can be moved exactly."""
        return None

    def without_basis(self) -> "tuple[Term, Operator | None]":
        """``g`` and a unitary ``W`` with ``f(x) = g(Wx)``; or itself and None."""
        return self, None


class Zero(Term[V]):
    """No penalty and no constraint."""

    def prox(self, v: V, t: Scalar) -> V:
        return v

    def value(self, x: V) -> Scalar:
        return 0.0

    def conjugate(self, u: V) -> Scalar:
        return 0.0

    def gauge(self, u: V) -> Scalar:
        return 0.0

    def slope(self) -> Scalar:
        return 0.0

    def has_gap(self) -> Flag:
        return False

    def flat_part(self, u: V) -> V:
        return u
