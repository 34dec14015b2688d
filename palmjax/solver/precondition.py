"""Preconditioning an explicit matrix, in ways that leave the problem the same.

Columns are equilibrated when the prior is entrywise, by a change of variables. Rows are rotated onto the left
singular vectors and scaled to about unit length; the fit takes up the scales, and no ℓ2 fit sees a rotation.
Where that costs too much, the fit is ℓ1, or the matrix is spread over devices, rows are only scaled. Rows
that are well conditioned already are left alone.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import length, power_of_two, ratio, squared
from palmjax.core.dtypes import HIGHEST
from palmjax.core.sharding import is_spread
from palmjax.ops.analysis import ritz_values, safe_norm, with_margin
from palmjax.ops.base import Columns, Operator, Product, Unitary
from palmjax.ops.matrix import Matrix, Sparse
from palmjax.ops.pointwise import Diagonal, Real
from palmjax.prox.fits import Deviations, Fit, Squares

_ALWAYS_ROTATE = 48  # rows; up to here the factorisation costs next to nothing
_MOST_ROWS_IF_TALL = 256
_MOST_ROWS = 4096
_NORM_STEPS = 8  # few, since the solver shortens its steps if the estimate proves too small
_WELL_CONDITIONED = 8.0


class Preconditioned(NamedTuple):
    """The operator ``rows · (rotation @ A @ columns)``. The scales broadcast against ``b`` and ``x``."""

    A: Operator
    norm: Array
    rows: Array | float = 1.0
    columns: Array | float = 1.0
    rotation: Operator | None = None


def _lengths(A: Matrix | Sparse, axis: int) -> Array:
    """Of the columns (axis 0) or the rows (axis 1), relative to the longest."""
    entries = lax.stop_gradient(A.matrix if isinstance(A, Matrix) else A.values)
    energy = squared(entries / power_of_two(jnp.abs(entries).max(initial=0)))
    if isinstance(A, Matrix):
        totals = energy.sum(axis)
    else:
        totals = jax.ops.segment_sum(energy, A.rows if axis else A.columns, A.shape[1 - axis])
    return jnp.sqrt(ratio(totals, totals.max()))


def _scale_columns(A: Matrix | Sparse, scales: Array) -> Matrix | Sparse:
    if isinstance(A, Matrix):
        return A.replace(matrix=A.matrix * scales[None])
    return A.replace(values=A.values * scales[A.columns])


def _row_floor(A: Operator, b: Array, fit: Fit, slope: Array) -> Array:
    """The relative length below which a row holds more noise than signal, and is not worth lengthening."""
    A, b, fit = lax.stop_gradient((A, b.reshape(len(b), -1), fit))
    noise = ratio(fit.radius(), length(b), 1)
    if isinstance(fit, Squares):
        noise = jnp.sqrt(ratio(fit.mu.min() * slope, jnp.abs(Columns(A, b.shape[1]).adjoint(b)).max(), 1))
    return jnp.minimum(noise, 1) if not isinstance(fit, Deviations) else jnp.zeros_like(noise)


def _row_scales(lengths: Array, floor: Array) -> Array:
    """Rows that are zero but for rounding stay so."""
    noise = 10 * jnp.finfo(lengths.dtype).eps
    return jnp.where(lengths > noise, 1 / jnp.hypot(jnp.maximum(lengths, noise), floor), 1)


def _rotated(A: Matrix) -> tuple[Array, Array]:
    rows, columns = A.shape
    core = jnp.nan_to_num(A.matrix)
    if columns > rows:
        core = jnp.linalg.qr(core.conj().T, mode="r").conj().T
    rotation = jnp.linalg.svd(core)[0].conj().T
    return rotation, jnp.matmul(rotation, A.matrix, precision=HIGHEST)


def _condition(A: Matrix) -> tuple[Array, Array]:
    """Whether the rows of ``A`` are well conditioned, and its norm."""
    # One singular vector holds about 1/√m of a probe's length.
    values = ritz_values(A.H, A.matrix.dtype, 20, unexplored=0.2 / A.shape[0] ** 0.5)
    return values[-1] < _WELL_CONDITIONED * values[0], with_margin(values)


class _Rotation(Unitary):
    """A unitary matrix; or the identity, at no cost, if it is ``needless``."""

    matrix: Array
    needless: Array

    def apply(self, x: Array) -> Array:
        return lax.cond(self.needless, lambda: x, lambda: Matrix(self.matrix).apply(x))

    def adjoint(self, y: Array) -> Array:
        return lax.cond(self.needless, lambda: y, lambda: Matrix(self.matrix).adjoint(y))


def _rotate(A: Matrix, needless: Array) -> tuple[Operator, Matrix]:
    """The rotation, and ``A`` after it."""
    unused = jnp.zeros(A.out_shape * 2, A.matrix.dtype)
    rotation, matrix = lax.cond(needless, lambda: (unused, A.matrix), lambda: _rotated(A))
    return _Rotation(A.out_shape, A.out_shape, rotation, needless), A.replace(matrix=matrix)


def _norm(A: Operator, b: Array) -> Array:
    """The bound on ``‖A‖`` if the data shows it to be tight, as in MRI, or else an estimate."""
    bound = A.norm_bound()
    if bound is None or A.norm_is_exact:
        return safe_norm(A, b.dtype, _NORM_STEPS)
    A, b, bound = lax.stop_gradient((A, b, jnp.asarray(bound, b.real.dtype)))
    tight = length(A.adjoint(ratio(b, length(b)))) > 0.9 * bound
    return lax.cond(tight, lambda: bound, lambda: safe_norm(A, b.dtype, _NORM_STEPS))


def _find_matrix(A: Operator) -> tuple[Operator, Callable[[Operator], Operator], bool]:
    """The last factor of ``A``; how to put another in its place; whether its columns are the unknown's."""
    if isinstance(A, Columns | Product):
        field = "inner" if isinstance(A, Columns) else "outer"
        found, rebuild, direct = _find_matrix(getattr(A, field))
        direct = direct and (isinstance(A, Columns) or isinstance(A.inner, Real))
        return found, lambda new: A.replace(**{field: rebuild(new)}), direct
    return A, lambda new: new, True


def precondition(
    A: Operator, b: Array, fit: Fit, slope: Array, *, columns: bool, rows: bool, bounded: bool
) -> Preconditioned:
    """Scale the columns and rotate the rows of ``A``, as far as the flags allow, if its entries are known."""
    matrix, rebuild, direct = _find_matrix(A)
    estimate = partial(_norm, b=b)
    if not isinstance(matrix, Matrix | Sparse) or b.ndim > 2:
        return Preconditioned(A, estimate(A))

    def per_row(scales: Array) -> Array:
        return scales.reshape(-1, *(1,) * (b.ndim - 1))

    (m, n), floor = matrix.shape, partial(_row_floor, matrix, b, fit, slope)
    is_round = not isinstance(fit, Deviations) and all(jnp.ndim(leaf) == 0 for leaf in jax.tree.leaves(fit))
    rotatable = rows and is_round and m <= max(_MOST_ROWS_IF_TALL, min(n, _MOST_ROWS))
    dense = isinstance(matrix, Matrix)

    column_scales: Array | float = 1.0
    # In a wide matrix, a rotation copes with unequal columns better than scaling does, unless x has bounds.
    if columns and direct and not (dense and rotatable and m <= n and not bounded):
        lengths = _lengths(matrix, 0)
        scales = 1 / power_of_two(2**0.5 * ratio(lengths, lengths.mean()))
        matrix, column_scales = _scale_columns(matrix, scales), per_row(scales)
    if not rows:
        return Preconditioned(rebuild(matrix), estimate(rebuild(matrix)), columns=column_scales)

    rotation: Operator | None = None
    fine, size = jnp.asarray(False), None
    if rotatable and isinstance(matrix, Matrix):
        if m > _ALWAYS_ROTATE:
            fine, size = _condition(matrix)
        if not is_spread(matrix):  # the factorisation would gather it
            rotation, matrix = _rotate(matrix, fine)
            rotation = rotation if b.ndim == 1 else Columns(rotation, b.shape[1])
    scales = lax.cond(
        fine, lambda: jnp.ones(m, b.real.dtype), lambda: _row_scales(_lengths(matrix, 1), floor())
    )
    # These scales depend on b. Kept apart, they leave one matrix for a whole batch under vmap.
    A = rebuild(Diagonal(scales) @ matrix)
    size = estimate(A) if size is None or not direct else lax.cond(fine, lambda: size, lambda: estimate(A))
    return Preconditioned(A, size, per_row(scales), column_scales, rotation)
