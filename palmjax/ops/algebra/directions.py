"""A few arrays as a basis, over the real numbers."""

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import norm, safe_divide
from palmjax.core.compiling import traced_once
from palmjax.core.dtypes import HIGHEST
from palmjax.ops.base import Operator


class Directions(Operator):
    """The real inner products with some ``vectors``. It costs nothing unless it ``has_any``."""

    vectors: Array
    has_any: Array

    def apply(self, x: Array) -> Array:
        def project() -> Array:
            return coordinates(self.vectors, x).astype(x.real.dtype)

        return lax.cond(self.has_any, project, lambda: jnp.zeros(self.out_shape, x.real.dtype))

    def adjoint(self, y: Array) -> Array:
        return lax.cond(
            self.has_any, lambda: combination(self.vectors, y), lambda: jnp.zeros_like(self.vectors[0])
        )


@traced_once
def coordinates(vectors: Array, x: Array) -> Array:
    """Real, since the unknown may be real where the data is complex."""
    return jnp.matmul(vectors.reshape(len(vectors), -1), x.ravel().conj(), precision=HIGHEST).real


@traced_once
def combination(vectors: Array, weights: Array) -> Array:
    flat = jnp.matmul(weights.astype(vectors.dtype), vectors.reshape(len(vectors), -1), precision=HIGHEST)
    return flat.reshape(vectors.shape[1:])


def orthonormalised(x: Array, vectors: Array) -> Array:
    """Twice, since nearly all of ``x`` may cancel. If all does, the result is zero."""
    x = safe_divide(x, jnp.abs(x).max())  # so that its squares neither overflow nor vanish
    first = x - combination(vectors, coordinates(vectors, x))
    second = first - combination(vectors, coordinates(vectors, first))
    length = norm(second)
    return jnp.where(length > 0.5 * norm(first), safe_divide(second, length), 0)
