"""From a grid of half the resolution to the image."""

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.types import Shape
from palmjax.ops.base import Operator


def _doubled(x: Array, length: int) -> Array:
    """Along the first axis, which it then swaps with the second."""
    padded = jnp.concatenate([x[:1], x, x[-1:]])
    pairs = jnp.stack([0.75 * x + 0.25 * neighbours for neighbours in (padded[:-2], padded[2:])], 1)
    return pairs.reshape(-1, *x.shape[1:])[:length].swapaxes(0, 1)


class Enlarge(Operator):
    """Bilinear interpolation to ``shape``, along its first two axes. It keeps the range of the values."""

    def __init__(self, shape: Shape) -> None:
        self._set(in_shape=(-(-shape[0] // 2), -(-shape[1] // 2), *shape[2:]), out_shape=shape)

    def apply(self, x: Array) -> Array:
        return _doubled(_doubled(x, self.out_shape[0]), self.out_shape[1])

    def adjoint(self, y: Array) -> Array:
        return jax.linear_transpose(self.apply, jax.ShapeDtypeStruct(self.in_shape, y.dtype))(y)[0]

    @property
    def _is_balanced(self) -> bool:
        return True
