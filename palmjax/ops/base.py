"""The linear operator and its algebra: adjoints, products, sums and multiples."""

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Mapping
from functools import singledispatch
from typing import TYPE_CHECKING, Literal, NamedTuple, Self, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import as_count, as_finite, as_float
from palmjax.core.closures import user_code_key
from palmjax.core.compiling import compiled
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import Numbers, Scalar, Shape

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Bound = Array | float | None


class Operator(Pytree):
    """A linear map from arrays of ``in_shape`` to arrays of ``out_shape``.

    Write ``A @ x``, ``A @ B``, ``A.H``, ``2 * A`` and ``A + B``. An ``x`` with one more axis, at the end,
    is mapped column by column, as a matrix would. Operators are pytrees, so they pass through ``jit``,
    ``vmap`` and ``grad``, and new arrays of the same shapes do not recompile.

    A subclass declares its arrays as fields, and owes `apply` and its exact `adjoint`. Whatever else it
    declares, the solver takes on trust and saves work by; `palmjax.testing.check_operator` tests it all.

    >>> import palmjax as pj
    >>> A = pj.ops.Select([True, False, True, False]) @ pj.ops.Hadamard(4)
    >>> (A @ [1, 1, 1, 1]).tolist(), A.H.out_shape, A.norm_bound()
    ([2.0, 0.0], (4,), 1.0)
    """

    in_shape: Shape = static()
    out_shape: Shape = static()

    __array_ufunc__ = None  # so that NumPy leaves ``array @ A`` and ``scalar * A`` to us

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """``A x``, for a floating-point ``x`` of exactly ``in_shape``."""

    @abstractmethod
    def adjoint(self, y: Array) -> Array:
        """``Aᴴ y``, for a floating-point ``y`` of exactly ``out_shape``."""

    @property
    def orthonormal_rows(self) -> bool:
        """Whether ``A Aᴴ = I`` is known."""
        return False

    @property
    def orthonormal_columns(self) -> bool:
        """Whether ``Aᴴ A = I`` is known."""
        return False

    @property
    def norm_is_exact(self) -> bool:
        """Whether `norm_bound` is the norm itself."""
        return self.orthonormal_rows or self.orthonormal_columns

    def norm_bound(self) -> Bound:
        """An upper bound on the largest singular value, or None if algebra gives none."""
        return 1.0 if self.orthonormal_rows or self.orthonormal_columns else None

    def whitening(self) -> "tuple[Operator, Numbers] | None":
        """``(B, scales)`` such that shrinking ``B A`` by ``scales`` conditions ``A`` better; or None.

        ``B`` acts on the measurements, has orthonormal rows, and is much cheaper than ``A``. The scales lie
        in (0, 1]. They change how fast a solve converges, never its answer. Without them, the solver looks
        for a few dominant singular vectors itself.
        """
        return None

    def learnable(self) -> "list[Learnable]":
        """What a user could set on the instrument, and so what `palmjax.learn_sampling` may change.

        >>> import palmjax as pj
        >>> (part,) = (pj.ops.Select([True, False]) @ pj.ops.DCT(2)).learnable()
        >>> part.kind, part.value.tolist()
        ('mask', [True, False])
        """
        return []

    def _learnable_in(self, field: str) -> "list[Learnable]":
        """That of the operator in one of its fields, as a part of this one."""
        held: Operator = getattr(self, field)
        return [part.within(lambda new: self.replace(**{field: new})) for part in held.learnable()]

    # Structure that only the package's own operators declare.

    @property
    def _needs_dot_test(self) -> bool:
        """Whether its linearity and its adjoint rest on the user's word."""
        return self._runs_user_code

    @property
    def _output_axes(self) -> str:
        """What the axes of its output count, for the end of a message about their shape."""
        return ""

    @property
    def _is_balanced(self) -> bool:
        """Whether it is made so that no few singular values tower over the rest."""
        return self.orthonormal_rows or self.orthonormal_columns

    @property
    def _row_energies(self) -> Array | float | None:
        """The diagonal of ``A Aᴴ``, if that is known to be all of it, and its entries are at most 1."""
        return 1.0 if self.orthonormal_rows else None

    @property
    def _keeps_entries(self) -> bool:
        """Whether it leaves each entry in its place and at its size."""
        return False

    @property
    def _only_reshapes(self) -> bool:
        return False

    @property
    def _left_inverse(self) -> "Operator | None":
        """``L`` with ``L A = I``, if one is known that costs no more than ``A``."""
        return self.H if self.orthonormal_columns else None

    @property
    def dense(self) -> Array | None:
        # The matrix, if the operator is nothing but a stored dense one.
        return None

    @property
    def per_column(self) -> "Operator | None":
        # The operator that it applies to each slice along the last axis, if that is all it does.
        return None

    def last_matrix(self) -> "LastMatrix | None":
        # Its last factor, if that stores its entries, which can then be preconditioned.
        return None

    def recipe(self) -> "Recipe | None":
        # What a file needs to build it again, if it can be stored.
        return None

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix that acts on flattened arrays."""
        return math.prod(self.out_shape), math.prod(self.in_shape)

    @property
    def H(self) -> "Operator":
        """The adjoint."""
        return Adjoint(self)

    def to_dense(self) -> Array:
        """The matrix that acts on flattened arrays."""
        size = self.shape[1]
        return (self @ jnp.eye(size).reshape(*self.in_shape, size)).reshape(self.shape)

    def to_scipy(self) -> "LinearOperator":
        """A SciPy ``LinearOperator`` that acts on flattened arrays."""
        from scipy.sparse.linalg import LinearOperator

        def flat(A: Operator) -> Callable[[np.ndarray], np.ndarray]:
            return lambda x: np.array(A @ np.reshape(x, A.in_shape)).ravel()

        return LinearOperator(self.shape, matvec=flat(self), rmatvec=flat(self.H))

    @overload
    def __matmul__(self, other: "Operator") -> "Operator": ...
    @overload
    def __matmul__(self, other: Numbers) -> Array: ...
    def __matmul__(self, other: "Operator | Numbers") -> "Operator | Array":
        if isinstance(other, Operator):
            return Product(self, other)
        x = as_float(other, "the operand of @")
        if self.in_shape not in (x.shape, x.shape[:-1]):
            raise ValueError(f"{type(self).__name__} acts on shape {self.in_shape}, but was given {x.shape}")
        A = self if x.shape == self.in_shape else Columns(self, x.shape[-1])
        return _apply(A, x, code=user_code_key(lambda A, x: A.apply(x), A, x))

    def __rmatmul__(self, matrix: object) -> "Operator":
        return Product(convert(matrix), self)

    def __add__(self, other: "Operator") -> "Operator":
        return Sum(self, other) if isinstance(other, Operator) else NotImplemented

    def __sub__(self, other: "Operator") -> "Operator":
        return Sum(self, -other) if isinstance(other, Operator) else NotImplemented

    def __mul__(self, factor: Scalar | complex) -> "Operator":
        return Multiple(factor, self)

    __rmul__ = __mul__

    def __truediv__(self, divisor: Scalar | complex) -> "Operator":
        return Multiple(1 / divisor, self)

    def __neg__(self) -> "Operator":
        return Multiple(-1.0, self)


@compiled("code")
def _apply(A: Operator, x: Array, *, code: Hashable) -> Array:
    return A.apply(x)


@singledispatch
def convert(A: object) -> Operator:
    """For ``matrix @ operator``. `as_operator` registers itself here: it needs classes that need this one."""
    raise NotImplementedError


class Recipe(NamedTuple):
    """The name of a kind of operator, and the arrays that define one of that kind."""

    kind: str
    arrays: Mapping[str, Numbers]


class Learnable(NamedTuple):
    """One setting of an instrument. Its ``kind`` says which values the instrument can take."""

    kind: Literal["mask", "angles", "points", "kernel", "patterns", "orthonormal patterns"]
    value: Array
    rebuild: Callable[[Array], Operator]
    """The whole operator, with another value."""
    unmasked: Operator | None = None
    """For a mask, all the measurements that it chooses from. The mask broadcasts against them."""
    band: Shape = ()
    """For points, the width of the band along each axis, which is centred on zero."""

    def within(self, whole: Callable[[Operator], Operator]) -> "Learnable":
        return self._replace(rebuild=lambda value: whole(self.rebuild(value)))


class Stored(Operator):
    """A matrix that keeps its entries."""

    @abstractmethod
    def relative_lengths(self, axis: int) -> Array:
        """Of the columns (axis 0) or the rows (axis 1), relative to the longest."""

    @abstractmethod
    def scale_columns(self, scales: Array) -> Self: ...

    def last_matrix(self) -> "LastMatrix":
        return LastMatrix(self, lambda matrix: matrix, True)


class LastMatrix(NamedTuple):
    """The stored matrix that an operator applies last."""

    matrix: Stored
    rebuild: Callable[[Operator], Operator]
    """The whole operator, with another in the place of the matrix."""
    acts_on_unknown: bool
    """Whether its columns are the entries of the unknown."""


class Wrapper(Operator):
    """An operator with the singular values of the one that it holds."""

    inner: Operator

    @property
    def orthonormal_rows(self) -> bool:
        return self.inner.orthonormal_rows

    @property
    def orthonormal_columns(self) -> bool:
        return self.inner.orthonormal_columns

    @property
    def norm_is_exact(self) -> bool:
        return self.inner.norm_is_exact

    def norm_bound(self) -> Bound:
        return self.inner.norm_bound()

    @property
    def _is_balanced(self) -> bool:
        return self.inner._is_balanced


class Adjoint(Wrapper):
    def __init__(self, inner: Operator) -> None:
        self._set(in_shape=inner.out_shape, out_shape=inner.in_shape, inner=inner)

    def apply(self, x: Array) -> Array:
        return self.inner.adjoint(x)

    def adjoint(self, y: Array) -> Array:
        return self.inner.apply(y)

    @property
    def orthonormal_rows(self) -> bool:
        return self.inner.orthonormal_columns

    @property
    def orthonormal_columns(self) -> bool:
        return self.inner.orthonormal_rows

    @property
    def H(self) -> Operator:
        return self.inner


class Columns(Wrapper):
    """``inner`` applied to each of ``count`` slices along a last axis, such as the colours of an image."""

    def __init__(self, inner: Operator, count: int) -> None:
        if not isinstance(inner, Operator):
            raise TypeError(f"inner must be an operator, not {type(inner).__name__}; see as_operator")
        count = as_count(count, "count")
        self._set(in_shape=(*inner.in_shape, count), out_shape=(*inner.out_shape, count), inner=inner)

    def apply(self, x: Array) -> Array:
        return jax.vmap(self.inner.apply, in_axes=-1, out_axes=-1)(x)

    def adjoint(self, y: Array) -> Array:
        return jax.vmap(self.inner.adjoint, in_axes=-1, out_axes=-1)(y)

    @property
    def per_column(self) -> Operator:
        return self.inner

    def learnable(self) -> list[Learnable]:
        def for_columns(part: Learnable) -> Learnable:
            if part.unmasked is None:
                return part
            unmasked = Columns(part.unmasked, self.in_shape[-1])
            return Learnable("mask", part.value[..., None], lambda mask: part.rebuild(mask[..., 0]), unmasked)

        return list(map(for_columns, self._learnable_in("inner")))

    def last_matrix(self) -> LastMatrix | None:
        found = self.inner.last_matrix()
        return found and found._replace(rebuild=lambda matrix: self.replace(inner=found.rebuild(matrix)))


class Product(Operator):
    """``outer @ inner``. Where one side is flat, the other is flattened to meet it."""

    outer: Operator
    inner: Operator

    def __init__(self, outer: Operator, inner: Operator) -> None:
        given, wanted = inner.out_shape, outer.in_shape
        if given != wanted and (inner.shape[0] != outer.shape[1] or min(len(given), len(wanted)) > 1):
            raise ValueError(
                f"cannot compose: the right operator gives shape {given}, the left takes {wanted}"
            )
        self._set(in_shape=inner.in_shape, out_shape=outer.out_shape, outer=outer, inner=inner)

    def apply(self, x: Array) -> Array:
        return self.outer.apply(self.inner.apply(x).reshape(self.outer.in_shape))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self.outer.adjoint(y).reshape(self.inner.out_shape))

    @property
    def orthonormal_rows(self) -> bool:
        return self.outer.orthonormal_rows and self.inner.orthonormal_rows

    @property
    def orthonormal_columns(self) -> bool:
        return self.outer.orthonormal_columns and self.inner.orthonormal_columns

    @property
    def norm_is_exact(self) -> bool:
        outer, inner = self.outer, self.inner
        return (outer.orthonormal_columns and inner.norm_is_exact) or (
            inner.orthonormal_rows and outer.norm_is_exact
        )

    def norm_bound(self) -> Bound:
        outer, inner = self.outer.norm_bound(), self.inner.norm_bound()
        return None if outer is None or inner is None else outer * inner

    def whitening(self) -> tuple[Operator, Numbers] | None:
        return self.outer.whitening() if self.inner._is_balanced else None

    @property
    def _is_balanced(self) -> bool:
        return self.outer._is_balanced and self.inner._is_balanced

    @property
    def _left_inverse(self) -> Operator | None:
        outer, inner = self.outer._left_inverse, self.inner._left_inverse
        return None if outer is None or inner is None else inner @ outer

    def last_matrix(self) -> LastMatrix | None:
        if (found := self.outer.last_matrix()) is None:
            return None
        direct = found.acts_on_unknown and self.inner._keeps_entries
        return LastMatrix(found.matrix, lambda matrix: self.replace(outer=found.rebuild(matrix)), direct)

    def learnable(self) -> list[Learnable]:
        """A mask chooses among measurements only if it comes last. Further in, it may be a known support."""
        last = [
            part._replace(unmasked=part.unmasked and part.unmasked @ self.inner)
            for part in self._learnable_in("outer")
        ]
        return last + [part for part in self._learnable_in("inner") if part.kind != "mask"]

    def recipe(self) -> Recipe | None:
        # Only a matrix acts on a flat image; any other kind has the image's shape in its recipe.
        return self.outer.recipe() if self.inner._only_reshapes and len(self.outer.in_shape) == 1 else None


class Sum(Operator):
    left: Operator
    right: Operator

    def __init__(self, left: Operator, right: Operator) -> None:
        if (left.in_shape, left.out_shape) != (right.in_shape, right.out_shape):
            raise ValueError(
                f"cannot add an operator from {left.in_shape} to {left.out_shape} "
                f"and one from {right.in_shape} to {right.out_shape}"
            )
        self._set(in_shape=left.in_shape, out_shape=left.out_shape, left=left, right=right)

    def apply(self, x: Array) -> Array:
        return self.left.apply(x) + self.right.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.left.adjoint(y) + self.right.adjoint(y)

    def norm_bound(self) -> Bound:
        left, right = self.left.norm_bound(), self.right.norm_bound()
        return None if left is None or right is None else left + right


class Multiple(Operator):
    factor: Array
    inner: Operator

    def __init__(self, factor: Scalar | complex, inner: Operator) -> None:
        if isinstance(factor, Operator) or jnp.ndim(as_float(factor, "the factor")):
            raise TypeError("* scales an operator by one number; use @ to apply or compose it")
        factor = as_finite(float(factor) if isinstance(factor, int) else factor, "the factor of an operator")
        self._set(in_shape=inner.in_shape, out_shape=inner.out_shape, factor=factor, inner=inner)

    def apply(self, x: Array) -> Array:
        return self.factor * self.inner.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(jnp.conj(self.factor) * y)

    @property
    def norm_is_exact(self) -> bool:
        return self.inner.norm_is_exact

    def norm_bound(self) -> Bound:
        bound = self.inner.norm_bound()
        return None if bound is None else jnp.abs(self.factor) * bound

    def whitening(self) -> tuple[Operator, Numbers] | None:
        return self.inner.whitening()

    def learnable(self) -> list[Learnable]:
        return self._learnable_in("inner")

    @property
    def _left_inverse(self) -> Operator | None:
        inner = self.inner._left_inverse
        return None if inner is None else inner / self.factor

    @property
    def _is_balanced(self) -> bool:
        return self.inner._is_balanced
