"""Preconditioning any operator, in ways that leave the problem the same.

A stored matrix is scaled and, for a fit that allows it, rotated onto its singular vectors. Any other operator
is whitened: as it offers, or else along the few singular vectors that tower over the rest.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import safe_divide, scaled_norm, weighted_mean
from palmjax.core.dtypes import with_precision
from palmjax.core.types import Numbers, Scalar
from palmjax.fits.misfit import Misfit
from palmjax.ops.algebra.pointwise import Diagonal
from palmjax.ops.algebra.rows import Centring
from palmjax.ops.algebra.whitening import Whitening
from palmjax.ops.analysis import safe_norm, white_noise
from palmjax.ops.base import Columns, Operator
from palmjax.prox.split import Split
from palmjax.solver.scaling.deflation import deflation
from palmjax.solver.scaling.matrices import free_column_scales, precondition_matrix
from palmjax.solver.scaling.whitened import Whitened

_NORM_STEPS = 8  # few, since the solver shortens its steps if the estimate proves too small
_PROBES = 6
_ROUGH_STEPS = 3  # without rows: for a working set, which takes few steps itself, and for a derivative


class Rows(NamedTuple):
    """The map ``whitening(scales · rotation(r))`` of the measurements."""

    scales: Scalar = 1.0
    rotation: Operator | None = None
    whitening: Whitening | None = None

    def apply(self, r: Array) -> Array:
        r = self.scales * (r if self.rotation is None else self.rotation.apply(r))
        return r if self.whitening is None else self.whitening.apply(r)

    def multiplier_inward(self, y: Array) -> Array:
        y = (y if self.rotation is None else self.rotation.apply(y)) / self.scales
        return y if self.whitening is None else self.whitening.inverse(y)

    def multiplier_outward(self, y: Array) -> Array:
        y = self.scales * (y if self.whitening is None else self.whitening.adjoint(y))
        return y if self.rotation is None else self.rotation.adjoint(y)

    def misfit(self, misfit: Misfit, unit: Array) -> Misfit:
        """``misfit`` as a function of the mapped residual, which is counted in ``unit``."""
        misfit = misfit.stretched(unit / self.scales)
        if self.whitening is None:
            return misfit
        return Whitened(misfit, self.whitening, jnp.zeros(self.whitening.in_shape, unit.dtype))


class Preconditioned(NamedTuple):
    """The equations ``rows(A @ columns · x) = rows(b)``, and the norm of their operator."""

    A: Operator
    b: Array
    norm: Array
    rows: Rows
    columns: Scalar


def _norm(A: Operator, b: Array, steps: int = _NORM_STEPS) -> Array:
    """The bound on ``‖A‖`` if the data shows it to be tight, as in MRI, or else an estimate."""
    bound = A.norm_bound()
    if bound is None or A.norm_is_exact:
        return safe_norm(A, b.dtype, steps)
    A, b, bound = lax.stop_gradient((A, b, jnp.asarray(bound, b.real.dtype)))
    tight = scaled_norm(A.adjoint(safe_divide(b, scaled_norm(b)))) > 0.9 * bound
    return lax.cond(tight, lambda: bound, lambda: safe_norm(A, b.dtype, steps))


def whiten(A: Operator, b: Array, offered: tuple[Operator, Numbers] | None) -> tuple[Whitening, Array]:
    """A whitening ``W`` of the rows of ``A``, and the norm of ``W A``."""
    if offered is not None:
        W = with_precision(lax.stop_gradient(Whitening(*offered)), b.dtype)
        return W, safe_norm(W @ A, b.dtype, _NORM_STEPS)
    if A.per_column is not None:  # every column has the same singular vectors
        W, size = whiten(A.per_column, b[..., 0], A.per_column.whitening())
        return Whitening(Columns(W.basis, b.shape[-1]), W.scales[..., None]), size
    return deflation(A, b.dtype)


def _free_entries(A: Operator, prior: Split, real: DTypeLike) -> Array | None:
    """The entries of ``x`` with no weight and no two bounds, for an entrywise prior that may have any."""
    direct, ones = prior.direct, jnp.ones(A.in_shape, real)
    if prior.penalties or direct is None or not direct.entrywise or direct.has_gap() is True:
        return None
    return (direct.free_part(ones, ones, ones) != 0) | (direct.free_part(ones, ones, -ones) != 0)


def _probed_column_scales(A: Operator, dtype: DTypeLike, is_free: Array) -> Array:
    """`free_column_scales` of an operator that is known only by its products."""

    def probe(salt: Array) -> Array:
        # A short column scales with the probe. The rounding error in the place of a zero one does not.
        once, thrice = lax.map(lambda c: A.adjoint(c * white_noise(A.out_shape, dtype, salt)), factors)
        return jnp.abs(jnp.stack([once, thrice / 3 - once]))

    def scales() -> Array:
        lengths, errors = lax.map(probe, 2 * jnp.arange(_PROBES)).mean(0)
        return free_column_scales(jnp.where(lengths > 100 * errors, lengths, 0), is_free)

    A, factors = lax.stop_gradient(A), jnp.asarray([1, 3], dtype)
    return lax.cond(is_free.any(), scales, lambda: jnp.ones(A.in_shape, factors.real.dtype))


def precondition(
    A: Operator, b: Array, misfit: Misfit, prior: Split, slope: Array, *, rows: bool, may_be_free: bool
) -> Preconditioned:
    """The same equations, better conditioned. Without ``rows``, only the columns are scaled."""
    if (used := misfit.used_rows()) is not None:  # whatever a dropped row holds must not set the units
        b = jnp.where(used, b, lax.stop_gradient(weighted_mean(b, used)))
    is_free = _free_entries(A, prior, b.real.dtype) if may_be_free else None
    scaled = precondition_matrix(A, b, misfit, prior, slope, is_free, rows=rows)
    A, mapping = scaled.A, Rows(scaled.rows, scaled.rotation, scaled.whitening)
    A = A if scaled.whitening is None else scaled.whitening @ A
    is_balanced = A._is_balanced or scaled.rotation is not None or scaled.norm is not None
    offered = None if is_balanced else A.whitening()
    is_orthonormal = A.orthonormal_rows or A.orthonormal_columns
    if is_free is not None and jnp.ndim(scaled.columns) == 0 and not is_orthonormal:
        scaled = scaled._replace(columns=_probed_column_scales(A, b.dtype, is_free), norm=None)
        A = A @ Diagonal(scaled.columns)
    if misfit.ignores_offset:  # the step would otherwise have to find the offset, which is slow
        A, b = Centring(A.out_shape, A.out_shape) @ A, b - b.mean()
    if rows and not is_balanced:
        W, size = whiten(A, b, offered)
        if W.basis._only_reshapes and misfit.stretches_by_entry and not misfit.ignores_offset:
            # The fit takes up a diagonal exactly, where it can follow any other whitening only with a lag.
            A, mapping = (
                Diagonal(W.scales, A.out_shape) @ A,
                mapping._replace(scales=mapping.scales * W.scales),
            )
        else:
            A, mapping = W @ A, mapping._replace(whitening=W)
    elif scaled.norm is None:
        size = _norm(A, b, _NORM_STEPS if rows else _ROUGH_STEPS)
    else:
        size = lax.cond(scaled.was_fine, lambda: scaled.norm, lambda: _norm(A, b))
    return Preconditioned(A, mapping.apply(b), size, mapping, scaled.columns)
