"""The frame of shifted copies that cycle spinning uses."""

import jax.numpy as jnp
from jax import Array

from palmjax.core.pytree import static
from palmjax.core.types import Shape
from palmjax.ops.base import Operator

_SHIFTS = 4


class Shifts(Operator):
    """Copies of an image, each moved one pixel farther along the diagonal, scaled to keep its norm.

    Wavelets of all of them show none of the blocks that a single grid leaves. It is cycle spinning, but as
    a fixed frame, so that there still is an objective to converge on.
    """

    axes: Shape = static()

    def __init__(self, shape: Shape, axes: Shape) -> None:
        self._set(in_shape=shape, out_shape=(_SHIFTS, *shape), axes=axes)

    def _roll(self, x: Array, by: int) -> Array:
        return jnp.roll(x, (by,) * len(self.axes), self.axes) / _SHIFTS**0.5

    def apply(self, x: Array) -> Array:
        return jnp.stack([self._roll(x, i) for i in range(_SHIFTS)])

    def adjoint(self, y: Array) -> Array:
        return sum((self._roll(y[i], -i) for i in range(1, _SHIFTS)), start=self._roll(y[0], 0))

    @property
    def orthonormal_columns(self) -> bool:
        return True
