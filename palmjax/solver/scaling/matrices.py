"""Preconditioning an explicit matrix, in ways that leave the problem the same.

Columns are equilibrated when the prior is entrywise, by a change of variables. Rows are rotated onto the left
singular vectors and scaled to about unit length; the fit takes up the scales, and no ℓ2 fit sees a rotation.
Where that costs too much, the fit is ℓ1, or the matrix is spread over devices, rows are only scaled. Rows
that are well conditioned already are left alone.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import power_of_two, safe_divide, weighted_mean
from palmjax.core.dtypes import HIGHEST
from palmjax.core.sharding import is_spread
from palmjax.core.types import Flag, Scalar
from palmjax.fits.misfit import Misfit
from palmjax.ops.algebra.matrix import Matrix
from palmjax.ops.algebra.pointwise import Diagonal
from palmjax.ops.algebra.unitary import Unitary
from palmjax.ops.algebra.whitening import Whitening
from palmjax.ops.analysis import ritz_values, with_margin
from palmjax.ops.base import Columns, Operator
from palmjax.prox.split import Split
from palmjax.solver.scaling.deflation import deflation

_ALWAYS_ROTATE = 48  # rows; up to here the factorisation costs next to nothing
_MOST_ROWS_IF_TALL = 256
_MOST_ROWS = 4096
_WELL_CONDITIONED = 8.0


class Scaled(NamedTuple):
    """The operator ``rows · (rotation @ A @ columns)``. The scales broadcast against ``b`` and ``x``."""

    A: Operator
    rows: Scalar = 1.0
    columns: Scalar = 1.0
    rotation: Operator | None = None
    norm: Array | None = None
    """Its norm, if that was found on the way; but only where it ``was_fine`` as it came."""
    was_fine: Flag = False
    whitening: Whitening | None = None
    """What is to follow, if that was enough to make it fine."""


def _row_scales(lengths: Array, floor: Array) -> Array:
    """Rows that are zero but for rounding stay so."""
    noise = 10 * jnp.finfo(lengths.dtype).eps
    return jnp.where(lengths > noise, 1 / jnp.hypot(jnp.maximum(lengths, noise), floor), 1)


def _rotated(A: Matrix) -> tuple[Array, Array]:
    rows, columns = A.shape
    core = jnp.nan_to_num(lax.stop_gradient(A.matrix))
    if columns > rows:
        core = jnp.linalg.qr(core.conj().T, mode="r").conj().T
    rotation = jnp.linalg.svd(core)[0].conj().T
    return rotation, jnp.matmul(rotation, A.matrix, precision=HIGHEST)


def _condition(A: Operator, dtype: DTypeLike) -> tuple[Array, Array]:
    """Whether the rows of ``A`` are well conditioned, and its norm."""
    # One singular vector holds about 1/√m of a probe's length.
    values = ritz_values(A.H, dtype, 20, unexplored=0.2 / A.shape[0] ** 0.5)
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


def free_column_scales(lengths: Array, is_free: Array) -> Array:
    """Factors that bring columns which cost nothing to the others' mean length, if they are far off."""
    typical = weighted_mean(lengths, ~is_free)
    ratios = safe_divide(lengths, jnp.where(typical > 0, typical, lengths.max()))
    return jnp.where(is_free & ((ratios < 1 / 4) | (ratios > 4)), 1 / power_of_two(2**0.5 * ratios), 1)


def precondition_matrix(
    A: Operator, b: Array, misfit: Misfit, prior: Split, slope: Array, is_free: Array | None, *, rows: bool
) -> Scaled:
    """Scale the columns of a stored matrix and, if ``rows`` allows, rotate and scale its rows."""
    found = A.last_matrix()
    if found is None or b.ndim > 2:
        return Scaled(A)
    (matrix, rebuild, acts_on_unknown), (m, n) = found, found.matrix.shape

    def per_row(scales: Array) -> Array:
        return scales.reshape(-1, *(1,) * (b.ndim - 1))

    def noise_floor() -> Array:
        """The relative length below which a row holds more noise than signal, and is best left short."""
        plain, data, fit = lax.stop_gradient((found.matrix, b, misfit))
        adjoint = plain.adjoint if b.ndim == 1 else Columns(plain, b.shape[1]).adjoint
        return jnp.minimum(fit.noise_share(data, slope, adjoint), 1).astype(b.real.dtype)

    is_small = m <= max(_MOST_ROWS_IF_TALL, min(n, _MOST_ROWS))
    rotatable = rows and misfit.isotropic and is_small and matrix.dense is not None
    columns: Scalar = 1.0
    direct = prior.direct if acts_on_unknown and not prior.penalties else None
    # In a wide matrix, a rotation copes with unequal columns better than scaling does, unless x has bounds.
    if direct is not None and direct.entrywise and (not rotatable or m > n or direct.has_bounds):
        lengths = matrix.relative_lengths(0)
        scales = 1 / power_of_two(2**0.5 * safe_divide(lengths, lengths.mean()))
        matrix, columns = matrix.scale_columns(scales), per_row(scales)
    elif direct is not None and is_free is not None:
        scales = free_column_scales(matrix.relative_lengths(0), is_free.reshape(n, -1).all(1))
        matrix, columns = matrix.scale_columns(scales), per_row(scales)
    if not (rows and misfit.stretches_by_entry):
        return Scaled(rebuild(matrix), columns=columns)

    rotation: Operator | None = None
    fine, size, whitening = jnp.asarray(False), None, None
    if rotatable:
        matrix = cast(Matrix, matrix)
        if m > _ALWAYS_ROTATE:
            # Under a prior such as TV, a matrix whose only fault is a towering mean does better unrotated.
            whitening = deflation(matrix, b.dtype)[0] if prior.penalties and b.ndim == 1 else None
            fine, size = _condition(matrix if whitening is None else whitening @ matrix, matrix.matrix.dtype)
            whitening = whitening and whitening.replace(scales=jnp.where(fine, whitening.scales, 1))
        if not is_spread(matrix):  # the factorisation would gather it
            rotation, matrix = _rotate(matrix, fine)
            rotation = rotation if b.ndim == 1 else Columns(rotation, b.shape[1])
    scales = lax.cond(
        fine,
        lambda: jnp.ones(m, b.real.dtype),
        lambda: _row_scales(matrix.relative_lengths(1), noise_floor()),
    )
    # These scales depend on b. Kept apart, they leave one matrix for a whole batch under vmap.
    A = rebuild(Diagonal(scales) @ matrix)
    return Scaled(A, per_row(scales), columns, rotation, size if acts_on_unknown else None, fine, whitening)
