"""The nuclear norm, whose proximal map shrinks singular values."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import power_of_two, safe_divide, safe_sqrt, squared
from palmjax.core.compiling import standard_promotion
from palmjax.core.dtypes import HIGHEST
from palmjax.core.machine import is_cpu
from palmjax.core.types import PyTree, Scalar
from palmjax.ops.base import Operator
from palmjax.prox.terms import Term

_times = partial(jnp.matmul, precision=HIGHEST)


def _h(matrices: Array) -> Array:
    return matrices.conj().mT


def _right_vectors(X: Array) -> Array:
    """``Vᴴ`` of a stack of tall matrices.

    A GPU takes the SVD of a whole stack at once only up to 32 × 32, but eigenvectors at any size. Those of
    the polar factor ``VsVᴴ`` are as accurate as an SVD, where those of ``XᴴX`` would lose half of the digits.
    """
    R = jnp.linalg.qr(X, mode="r")
    if is_cpu() or R.shape[-1] <= 32:
        return jnp.linalg.svd(R)[2]
    polar = jax.vmap(lambda R: lax.linalg.qdwh(R / power_of_two(jnp.abs(R).max()))[1])(R)
    return _h(jnp.linalg.eigh(polar)[1])


def _svd(X: Array) -> tuple[Array, Array, Array]:
    """``U·s``, ``s`` and ``Vᴴ`` of a stack of tall matrices. Only ``s`` has the right derivative."""
    Vh = _right_vectors(lax.stop_gradient(X))
    columns = _times(X, _h(Vh))
    peak = power_of_two(lax.stop_gradient(jnp.abs(X).max()))
    return columns, peak * safe_sqrt(squared(columns / peak).sum(1)), Vh


@jax.custom_jvp
def _shrink(X: Array, t: Array) -> Array:
    """Soft-threshold the singular values of each of a stack of matrices that are at least as tall as wide."""
    columns, s, Vh = _svd(X)
    return _times(columns * safe_divide(jnp.maximum(s - t, 0), s)[:, None], Vh)


@_shrink.defjvp
@standard_promotion
def _shrink_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The slope of singular vectors is infinite where their values tie, but that of this map is not.

    It is ``X·h(XᴴX)`` for ``h(s²) = max(1 − t/s, 0)``, and the slope of a function of a Hermitian matrix
    needs only its divided differences (Daleckii and Krein), which have a closed form at a tie.
    """
    (X, t), (dX, dt) = primals, tangents
    columns, s, Vh = _svd(X)
    U, kept = safe_divide(columns, s[:, None]), s > t
    h = jnp.where(kept, 1 - safe_divide(t, s), t == 0)
    si, sj, turned = s[:, :, None], s[:, None], _times(dX, _h(Vh))
    differences = jnp.where(  # the divided differences of h, times sᵢ
        kept[:, :, None] & kept[:, None],
        safe_divide(t, sj),
        safe_divide(si, si - sj) * (h[:, :, None] - h[:, None]),
    )
    Z = _times(_h(U), turned)
    inner = differences * (safe_divide(si, si + sj) * Z + safe_divide(sj, si + sj) * _h(Z))
    change = turned * h[:, None] + _times(U, inner) - dt * U * kept[:, None]
    return _times(U * (s * h)[:, None], Vh), _times(change, Vh)


class NuclearNorms(Term[Array]):
    """The sum of the singular values of the matrices into which ``tiles`` sorts the entries of ``x``.

    ``tiles`` has orthonormal columns and an output of shape ``(matrices, rows, columns)``. It may pad with
    rows of zeros, which add no singular value and stay zero under shrinking.
    """

    tiles: Operator

    def _singular_values(self, x: Array) -> Array:
        X = self.tiles.apply(x)
        return _svd(X if X.shape[1] >= X.shape[2] else X.mT)[1]

    def prox(self, v: Array, t: Scalar) -> Array:
        X, t = self.tiles.apply(v), jnp.asarray(t, v.real.dtype)
        return self.tiles.adjoint(_shrink(X, t) if X.shape[1] >= X.shape[2] else _shrink(X.mT, t).mT)

    def value(self, x: Array) -> Scalar:
        return self._singular_values(x).sum()

    def conjugate(self, u: Array) -> Scalar:
        return 0.0

    def gauge(self, u: Array) -> Scalar:
        return self._singular_values(u).max()

    def slope(self) -> Scalar:
        return max(self.tiles.out_shape[1:]) ** -0.5
