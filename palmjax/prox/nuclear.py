"""The nuclear norm, whose proximal map shrinks singular values."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import safe_divide
from palmjax.core.compiling import standard_promotion
from palmjax.core.dtypes import HIGHEST
from palmjax.core.types import PyTree, Scalar
from palmjax.ops.base import Operator
from palmjax.prox.terms import Term

_times = partial(jnp.matmul, precision=HIGHEST)


def _h(matrices: Array) -> Array:
    return matrices.conj().mT


@jax.custom_jvp
def _shrink(X: Array, t: Array) -> Array:
    """Soft-threshold the singular values of each of a stack of matrices that are at least as tall as wide."""
    U, s, Vh = jnp.linalg.svd(X, full_matrices=False)
    return _times(U * jnp.maximum(s - t, 0)[:, None], Vh)


@_shrink.defjvp
@standard_promotion
def _shrink_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The slope of singular vectors is infinite where their values tie, but that of this map is not.

    It is ``X·h(XᴴX)`` for ``h(s²) = max(1 − t/s, 0)``, and the slope of a function of a Hermitian matrix
    needs only its divided differences (Daleckii and Krein), which have a closed form at a tie.
    """
    (X, t), (dX, dt) = primals, tangents
    U, s, Vh = jnp.linalg.svd(X, full_matrices=False)
    kept = s > t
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
        return jnp.linalg.svd(self.tiles.apply(x), compute_uv=False)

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
