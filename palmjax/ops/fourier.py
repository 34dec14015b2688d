"""Operators built on the fast Fourier transform."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.checks import Shape, ShapeLike, as_axes, as_finite, as_shape, library
from palmjax.core.dtypes import by_parts
from palmjax.core.pytree import static
from palmjax.ops.base import Bound, Operator, Unitary
from palmjax.ops.pointwise import Select, gather


def _fft(x: Array, axes: Shape, *, inverse: bool = False) -> Array:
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
        return _fft(x, self.axes)

    def adjoint(self, y: Array) -> Array:
        return _fft(y, self.axes, inverse=True)


class PartialHartley(Operator):
    """Chosen entries of the orthonormal Hartley transform, ``Re F − Im F``, over the last two axes.

    It is real, fits any size, is its own inverse, and needs only a real FFT: the entries in the half of the
    spectrum that the FFT leaves out are read from their mirror images, where ``Im F`` has the other sign.
    """

    select: Select
    slots: Array
    signs: Array

    def __init__(self, indices: Any, shape: Shape) -> None:
        select = Select(indices, shape)
        indices, xp = select.indices, library(select)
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

    def _real_apply(self, x: Array) -> Array:
        picked = gather(jnp.fft.rfft2(x), self.slots)
        return self._scale * (picked.real + self.signs.astype(x.dtype) * picked.imag)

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


class Convolution(Operator):
    """Convolution with ``kernel`` over the leading axes of ``shape``; the output has the same shape.

    Args:
        kernel: Its centre is at index ``size // 2`` along each axis, as in ``scipy.ndimage.convolve``.
        shape: The shape of the input. Further axes, such as colour, are filtered alike.
        mode: ``"wrap"`` for a periodic input, or ``"constant"`` for one that is zero outside.
    """

    kernel: Array
    mode: str = static()

    def __init__(self, kernel: Any, shape: ShapeLike, mode: str = "wrap") -> None:
        kernel, shape = as_finite(kernel, "kernel"), as_shape(shape)
        if mode not in ("wrap", "constant"):
            raise ValueError(f"mode must be 'wrap' or 'constant', not {mode!r}")
        fits = all(0 < taps <= size for taps, size in zip(kernel.shape, shape, strict=False))
        if not (fits and 0 < kernel.ndim <= len(shape)):
            raise ValueError(f"a kernel of shape {kernel.shape} does not fit an input of shape {shape}")
        self._set(in_shape=shape, out_shape=shape, kernel=kernel, mode=mode)

    def _response(self, dtype: Any) -> Array:
        """The frequency response, on a grid with room for the kernel's overhang unless it wraps."""
        taps, axes = self.kernel.shape, tuple(range(self.kernel.ndim))
        grid = [
            n + (k // 2 if self.mode == "constant" else 0) for n, k in zip(self.in_shape, taps, strict=False)
        ]
        kernel = jnp.pad(self.kernel, [(0, n - k) for n, k in zip(grid, taps, strict=True)])
        kernel = jnp.roll(kernel, [-(k // 2) for k in taps], axes).astype(jnp.result_type(kernel, dtype))
        response = _fft(kernel, axes) * math.sqrt(kernel.size)
        return response.reshape(response.shape + (1,) * (len(self.in_shape) - len(axes)))

    def _filter(self, x: Array, response: Array) -> Array:
        axes = tuple(range(self.kernel.ndim))
        padded = jnp.pad(x, [(0, max(n - size, 0)) for n, size in zip(response.shape, x.shape, strict=True)])
        y = _fft(response * _fft(padded, axes), axes, inverse=True)[tuple(map(slice, x.shape))]
        return y if jnp.iscomplexobj(x) or jnp.iscomplexobj(self.kernel) else y.real

    def apply(self, x: Array) -> Array:
        return self._filter(x, self._response(x.dtype))

    def adjoint(self, y: Array) -> Array:
        return self._filter(y, self._response(y.dtype).conj())

    @property
    def norm_is_exact(self) -> bool:
        return self.mode == "wrap"

    def norm_bound(self) -> Bound:
        return jnp.abs(self._response(self.kernel.dtype)).max()
