"""The interface of a prior, and its algebra: sums, multiples, and ``P(Bx)``."""

from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from jax import Array

from palmjax.core.checks import as_float, as_scalar
from palmjax.core.compiling import standard_promotion
from palmjax.core.pytree import Pytree
from palmjax.core.types import Numbers, Shape
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.algebra.pointwise import Identity
from palmjax.ops.algebra.unitary import Reshape
from palmjax.ops.base import Columns, Operator
from palmjax.prox.calculus import Rescaled
from palmjax.prox.split import Split, as_penalty


class Prior(Pytree):
    """A convex penalty ``P(x)``. Call it for its value; combine priors as ``TV() + 0.5 * L1(basis=W)``.

    ``P @ B`` is the prior ``P(B x)``, for any operator ``B``. A subclass owes `split`, and
    `palmjax.testing.check_prior` tests it.
    """

    __array_ufunc__ = None

    @abstractmethod
    def split(self, shape: Shape) -> Split:
        """The terms of this prior, for an unknown of the given shape."""

    @property
    def needs_real(self) -> bool:
        """Whether it orders the entries of ``x``, which must then be real."""
        return False

    @property
    def _is_coercive(self) -> bool:
        """Whether it is known before tracing that each of its terms `has_gap`, and one is direct.

        The solver then need not compile its treatment of free directions.
        """
        return False

    def couples_columns(self, ndim: int) -> bool:
        # Whether it ties together the columns of an unknown of so many axes, even if there is only one.
        return False

    def reweighted(self, x: Array, weigh: Callable[[Array], Array]) -> "Prior":
        # The prior with each weight multiplied by ``weigh`` of the magnitudes that it sums at ``x``.
        raise TypeError(f"prior must be an L1, a GroupL1 or a TV to be reweighted, not {type(self).__name__}")

    @standard_promotion
    def __call__(self, x: Numbers) -> Array:
        """The value at ``x``, without regard to bounds."""
        x = as_float(x, "x")
        split = self.split(x.shape)
        if not all(f.knows("value") for f in split.terms):
            raise TypeError("the value of this prior is unknown; give Prox its value=, or the Term a value()")
        return split.value(x)

    def __add__(self, other: "Prior") -> "Prior":
        return Sum(self, other) if isinstance(other, Prior) else NotImplemented

    def __mul__(self, weight: Numbers) -> "Prior":
        return Weighted(as_scalar(weight, "the weight of a prior", allow_zero=False), self)

    __rmul__ = __mul__

    def __matmul__(self, operator: OperatorLike) -> "Prior":
        return Composed(self, as_operator(operator))


def acting_on(basis: Operator, shape: Shape) -> Operator:
    """``basis``, made to act on the unknown: as it is, on its flattening, or on each of its columns."""
    if basis.in_shape == shape:
        return basis
    if basis.shape[1] == np.prod(shape) and 1 in (len(shape), len(basis.in_shape)):
        return basis @ Reshape(shape, basis.in_shape)
    if basis.in_shape == shape[:-1]:
        return Columns(basis, shape[-1])
    raise ValueError(f"the prior's basis acts on shape {basis.in_shape}, but the unknown has shape {shape}")


class Weighted(Prior):
    """``weight · prior``."""

    weight: Array
    prior: Prior

    @property
    def needs_real(self) -> bool:
        return self.prior.needs_real

    @property
    def _is_coercive(self) -> bool:
        return self.prior._is_coercive

    def split(self, shape: Shape) -> Split:
        direct, penalties = self.prior.split(shape)
        return Split(
            None if direct is None else Rescaled(direct, self.weight),
            tuple(each.replace(f=Rescaled(each.f, self.weight)) for each in penalties),
        )


class Sum(Prior):
    """``left + right``."""

    left: Prior
    right: Prior

    @property
    def needs_real(self) -> bool:
        return self.left.needs_real or self.right.needs_real

    def split(self, shape: Shape) -> Split:
        if self.left.needs_real and self.right.needs_real:
            raise ValueError("give bounds, or nonneg, to only one prior of a sum")
        # Bounds must stay in the direct term, which every iterate satisfies exactly.
        first, second = (self.right, self.left) if self.right.needs_real else (self.left, self.right)
        (direct, penalties), (other, more) = first.split(shape), second.split(shape)
        if direct is None or other is None:
            return Split(other if direct is None else direct, penalties + more)
        return Split(direct, (*penalties, as_penalty(other, Identity(shape)), *more))


class Composed(Prior):
    """``prior(operator x)``."""

    prior: Prior
    operator: Operator

    def __post_init__(self) -> None:
        if self.prior.needs_real:
            raise ValueError(
                "a prior with bounds, or nonneg, constrains x itself and cannot follow an operator"
            )

    def split(self, shape: Shape) -> Split:
        operator = acting_on(self.operator, shape)
        return self.prior.split(operator.out_shape).after(operator)
