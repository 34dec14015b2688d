"""Blur."""

import math
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from palmjax.core.checks import as_finite, as_shape
from palmjax.core.pytree import static
from palmjax.core.types import ShapeLike
from palmjax.ops.base import Bound, Operator
from palmjax.ops.transforms.fourier import fft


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

    def _response(self, dtype: DTypeLike) -> Array:
        """The frequency response, on a grid with room for the kernel's overhang unless it wraps."""
        taps, axes = self.kernel.shape, tuple(range(self.kernel.ndim))
        grid = [
            n + (k // 2 if self.mode == "constant" else 0) for n, k in zip(self.in_shape, taps, strict=False)
        ]
        kernel = jnp.pad(self.kernel, [(0, n - k) for n, k in zip(grid, taps, strict=True)])
        kernel = jnp.roll(kernel, [-(k // 2) for k in taps], axes).astype(jnp.result_type(kernel, dtype))
        response = fft(kernel, axes) * math.sqrt(kernel.size)
        return response.reshape(response.shape + (1,) * (len(self.in_shape) - len(axes)))

    def _filter(self, x: Array, response: Array) -> Array:
        axes = tuple(range(self.kernel.ndim))
        padded = jnp.pad(x, [(0, max(n - size, 0)) for n, size in zip(response.shape, x.shape, strict=True)])
        y = fft(response * fft(padded, axes), axes, inverse=True)[tuple(map(slice, x.shape))]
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
