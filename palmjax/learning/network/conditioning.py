"""The same equations with ``‖A‖ = 1``, in which a network's parameters have their meaning."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import DTypeLike

from palmjax.core.blocks import safe_divide
from palmjax.core.dtypes import HIGHEST
from palmjax.core.types import Numbers
from palmjax.ops.algebra.matrix import Matrix
from palmjax.ops.algebra.pointwise import Identity
from palmjax.ops.algebra.tight import Tight
from palmjax.ops.algebra.whitening import Whitening
from palmjax.ops.analysis import safe_norm
from palmjax.ops.base import Bound, Columns, Operator
from palmjax.solver.scaling.precondition import whiten


class _Normalised(Tight):
    """An operator whose norm has been made 1."""

    def __init__(self, inner: Operator) -> None:
        Tight.__init__(self, inner)

    def norm_bound(self) -> Bound:
        return 1.0

    def whitening(self) -> tuple[Operator, Numbers] | None:
        return self.inner.whitening()

    @property
    def _is_balanced(self) -> bool:
        return self.inner._is_balanced


def orthonormalising(matrix: Array) -> Array:
    """The inverse Cholesky factor of ``A Aᴴ``. A small ridge lets rows be dependent, or zero."""
    peak = lax.stop_gradient(jnp.abs(matrix).max())
    rows = safe_divide(matrix, peak)
    gram = jnp.matmul(rows, rows.conj().T, precision=HIGHEST)
    energy = gram.diagonal().real
    ridge = jnp.where(energy > 0, energy, 1) * (4 * len(rows) * jnp.finfo(energy.dtype).eps)
    factor = jnp.linalg.cholesky(gram + jnp.diag(ridge))
    return safe_divide(solve_triangular(factor, jnp.eye(len(rows), dtype=gram.dtype), lower=True), peak)


def normalise_for_network(A: Operator, dtype: DTypeLike) -> tuple[Operator, Operator]:
    """``W A`` and ``W``. A wide dense matrix gets orthonormal rows; any other operator is only scaled.

    Saved networks and checkpoints depend on every digit of this.
    """
    if A.per_column is not None:
        inner, W = normalise_for_network(A.per_column, dtype)
        return Columns(inner, A.in_shape[-1]), Columns(W, A.in_shape[-1])
    if A.dense is not None and A.shape[0] <= A.shape[1]:
        whitening = orthonormalising(A.dense)
        rows = Tight(Matrix(jnp.matmul(whitening, A.dense, precision=HIGHEST)))
        return _Normalised(rows), Matrix(whitening)
    factor = safe_divide(1, safe_norm(A, dtype), 1)
    return _Normalised(factor * A), factor * Identity(A.out_shape)


def whiten_for_metric(A: Operator, b: Array) -> tuple[Operator, Whitening | None, Array]:
    """``W A / ‖W A‖``; the solver's whitening ``W``, or None if ``A`` needs none; and ``‖W A‖``."""
    if A._row_energies is not None:  # Its rows are orthogonal already, and no longer than 1.
        return A, None, jnp.ones((), b.real.dtype)
    if A._is_balanced:
        size = safe_norm(A, b.dtype)
        return A * safe_divide(1, size, 1), None, jnp.asarray(size, b.real.dtype)
    W, size = whiten(A, b, A.whitening())
    return W @ A * safe_divide(1, size, 1), W, size


def is_wide_matrix(A: Operator) -> bool:
    """Whether `normalise_for_network` would treat it differently if it were stored dense."""
    return len(A.in_shape) == len(A.out_shape) == 1 and A.shape[0] <= A.shape[1] and not A.orthonormal_rows


def stored_as(A: Operator, *, dense: bool) -> Operator:
    """The same map, in the form that a network was trained on: a dense matrix, or any other."""
    if A.per_column is not None:
        return Columns(stored_as(A.per_column, dense=dense), A.in_shape[-1])
    if not is_wide_matrix(A) or dense == (A.dense is not None):
        return A
    return Matrix(A.H.to_dense().conj().T) if dense else A @ Identity(A.in_shape)
