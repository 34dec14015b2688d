"""Operators whose adjoint is their inverse."""

from jax import Array

from palmjax.core.checks import as_shape
from palmjax.core.types import ShapeLike
from palmjax.ops.base import Operator


class Unitary(Operator):
    """An operator whose adjoint is its inverse."""

    @property
    def orthonormal_rows(self) -> bool:
        return True

    @property
    def orthonormal_columns(self) -> bool:
        return True


class Reshape(Unitary):
    """The same entries in another shape: ``Matrix(M) @ Reshape(image.shape, image.size)`` acts on images."""

    def __init__(self, in_shape: ShapeLike, out_shape: ShapeLike) -> None:
        self._set(in_shape=as_shape(in_shape, "in_shape"), out_shape=as_shape(out_shape, "out_shape"))
        if self.shape[0] != self.shape[1]:
            raise ValueError(f"cannot reshape {self.in_shape} to {self.out_shape}: the sizes differ")

    def apply(self, x: Array) -> Array:
        return x.reshape(self.out_shape)

    def adjoint(self, y: Array) -> Array:
        return y.reshape(self.in_shape)

    @property
    def _only_reshapes(self) -> bool:
        return True
