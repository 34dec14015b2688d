"""Operators built on the fast Fourier transform."""

import math

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.checks import array_namespace, as_axes, as_shape
from palmjax.core.compiling import traced_once
from palmjax.core.dtypes import by_parts
from palmjax.core.pytree import static
from palmjax.core.types import Numbers, Shape, ShapeLike
from palmjax.ops.algebra.pointwise import Select, gather
from palmjax.ops.algebra.unitary import Unitary
from palmjax.ops.base import Operator


def fft(x: Array, axes: Shape, *, inverse: bool = False) -> Array:
    """Orthonormal, and three axes at a time, which is the most that XLA takes."""
    transform = jnp.fft.ifftn if inverse else jnp.fft.fftn
    for start in range(0, len(axes), 3):
        x = transform(x, axes=axes[start : start + 3])
    return x * math.prod(x.shape[axis] for axis in axes) ** (0.5 if inverse else -0.5)


class FFT(Unitary):
    """The orthonormal discrete Fourier transform over ``axes`` (all by default), with DC at index 0."""

    axes: Shape = static()

    def __init__(self, shape: ShapeLike, axes: ShapeLike | None = None) -> None:
        shape = as_shape(shape)
        self._set(in_shape=shape, out_shape=shape, axes=as_axes(axes, shape))

    def apply(self, x: Array) -> Array:
        return fft(x, self.axes)

    def adjoint(self, y: Array) -> Array:
        return fft(y, self.axes, inverse=True)


class PartialHartley(Operator):
    """Chosen entries of the orthonormal Hartley transform, ``Re F − Im F``, over the last two axes.

    It is real, fits any size, is its own inverse, and needs only a real FFT: the entries in the half of the
    spectrum that the FFT leaves out are read from their mirror images, where ``Im F`` has the other sign.
    """

    select: Select
    slots: Array
    signs: Array

    def __init__(self, indices: Numbers, shape: Shape) -> None:
        select = Select(indices, shape)
        indices, xp = select.indices, array_namespace(select)
        (height, width), half = shape[-2:], shape[-1] // 2 + 1
        plane, row, column = xp.unravel_index(xp.asarray(indices), (math.prod(shape[:-2]), height, width))
        mirrored = column >= half
        row, column = xp.where(mirrored, -row % height, row), xp.where(mirrored, width - column, column)
        with jax.ensure_compile_time_eval():
            slots = jnp.asarray((plane * height + row) * half + column, indices.dtype)
            signs = jnp.asarray(xp.where(mirrored, 1, -1), jnp.int8)
        self._set(in_shape=shape, out_shape=indices.shape, select=select, slots=slots, signs=signs)

    @property
    def _scale(self) -> float:
        return math.prod(self.in_shape[-2:]) ** -0.5

    @traced_once
    def _real_apply(self, x: Array) -> Array:
        picked = gather(jnp.fft.rfft2(x), self.slots)
        return self._scale * (picked.real + self.signs.astype(x.dtype) * picked.imag)

    @traced_once
    def _real_adjoint(self, y: Array) -> Array:
        F = jnp.fft.rfft2(self.select.adjoint(self._scale * y))
        mirrored = jnp.flip((F.real + F.imag)[..., 1 : (self.in_shape[-1] + 1) // 2], (-2, -1))
        return jnp.concatenate([F.real - F.imag, jnp.roll(mirrored, 1, -2)], -1)

    def apply(self, x: Array) -> Array:
        return by_parts(self._real_apply, x)

    def adjoint(self, y: Array) -> Array:
        return by_parts(self._real_adjoint, y)

    @property
    def orthonormal_rows(self) -> bool:
        return True
