"""Blur."""

import math
from functools import partial

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import safe_divide, squared
from palmjax.core.checks import as_finite, as_shape
from palmjax.core.compiling import traced_once
from palmjax.core.pytree import static
from palmjax.core.types import Numbers, Shape, ShapeLike
from palmjax.ops.base import Bound, Learnable, Operator, Recipe
from palmjax.ops.transforms.dct import DCT
from palmjax.ops.transforms.fourier import fft

_MODES = ("wrap", "constant", "valid")
_WIDE = 16  # a kernel is wide from this fraction of the output's entries on
_FLOOR = 0.15  # of the largest gain


class Convolution(Operator):
    """Convolution with ``kernel`` over the leading axes of ``shape``.

    Args:
        kernel: Its centre is at index ``size // 2`` along each axis, as in ``scipy.ndimage.convolve``.
        shape: The shape of the input. Further axes, such as colour, are filtered alike.
        mode: ``"wrap"`` for a periodic input, or ``"constant"`` for one that is zero outside; the output
            then has the same shape. ``"valid"`` assumes nothing about the border: as in
            ``scipy.signal.convolve``, the output is shorter than the input by the kernel's size less 1.
        per_channel: The last axis of ``kernel`` holds one kernel for each channel, on the last of ``shape``.

    >>> import palmjax as pj
    >>> (pj.ops.Convolution([1, 1], 4, mode="valid") @ [1, 2, 4, 8]).round().tolist()
    [3.0, 6.0, 12.0]
    """

    kernel: Array
    mode: str = static()
    per_channel: bool = static()

    def __init__(
        self, kernel: Numbers, shape: ShapeLike, mode: str = "wrap", *, per_channel: bool = False
    ) -> None:
        kernel, shape = as_finite(kernel, "kernel"), as_shape(shape)
        if mode not in _MODES:
            raise ValueError(f"mode must be 'wrap', 'constant' or 'valid', not {mode!r}")
        self._set(in_shape=shape, kernel=kernel, mode=mode, per_channel=bool(per_channel))
        misfit = f"a kernel of shape {kernel.shape} does not fit an input of shape {shape}"
        if not (0 < len(self._taps) <= len(shape) and kernel.size):
            raise ValueError(misfit)
        if per_channel and shape[len(self._taps) :] != kernel.shape[-1:]:
            raise ValueError(f"{misfit}: with per_channel, both must end in the same axis of channels")
        spare = [size - taps for taps, size in zip(self._taps, shape, strict=False)]
        if min(spare) < 0:
            raise ValueError(f"{misfit}: the kernel is larger than the picture")
        self._set(
            out_shape=(*(size + 1 for size in spare), *shape[len(spare) :]) if mode == "valid" else shape
        )

    @property
    def _taps(self) -> Shape:
        """The size of the kernel along each axis that is convolved."""
        return self.kernel.shape[:-1] if self.per_channel else self.kernel.shape

    @property
    def _axes(self) -> Shape:
        return tuple(range(len(self._taps)))

    @property
    def _grid(self) -> Shape:
        """The size of the FFT: the input's if it wraps, else a fast one on which no kept entry wraps."""
        from scipy.fft import next_fast_len  # slow to import, and most programs never need it

        sizes = self.in_shape[: len(self._taps)]
        if self.mode == "wrap":
            return sizes
        overhang = [taps // 2 * (self.mode == "constant") for taps in self._taps]
        return tuple(
            next_fast_len(size + more, real=True) for size, more in zip(sizes, overhang, strict=True)
        )

    def _placed_kernel(self) -> Array:
        """The kernel on the grid, rolled so that the output starts at index 0."""
        shifts = [1 - taps if self.mode == "valid" else -(taps // 2) for taps in self._taps]
        return jnp.roll(_padded(self.kernel, self._grid), shifts, self._axes)

    def _filter(self, x: Array, shape: Shape, *, adjoint: bool) -> Array:
        dtype, grid, axes = jnp.result_type(x, self.kernel), self._grid, self._axes
        is_real = not jnp.issubdtype(dtype, jnp.complexfloating)
        kernel, x = self._placed_kernel().astype(dtype), _padded(x.astype(dtype), grid)
        halves = is_real and len(axes) <= 3  # the most axes of XLA's real FFT
        transform = partial(jnp.fft.rfftn if halves else fft, axes=axes)
        response = transform(kernel) if halves else transform(kernel) * math.sqrt(math.prod(grid))
        response = jnp.expand_dims(response.conj() if adjoint else response, range(kernel.ndim, x.ndim))
        product = response * transform(x)
        y = jnp.fft.irfftn(product, grid, axes) if halves else fft(product, axes, inverse=True)
        return (y.real if is_real else y)[tuple(map(slice, shape))]

    @traced_once
    def apply(self, x: Array) -> Array:
        return self._filter(x, self.out_shape, adjoint=False)

    @traced_once
    def adjoint(self, y: Array) -> Array:
        return self._filter(y, self.in_shape, adjoint=True)

    @property
    def norm_is_exact(self) -> bool:
        return self.mode == "wrap"

    def norm_bound(self) -> Bound:
        return jnp.abs(fft(self._placed_kernel(), self._axes)).max() * math.sqrt(math.prod(self._grid))

    @property
    def _is_balanced(self) -> bool:
        """A narrow kernel passes a wide band of frequencies."""
        return _WIDE * math.prod(self._taps) < math.prod(self.out_shape[: len(self._taps)])

    def whitening(self) -> tuple[Operator, Numbers] | None:
        """The inverse filter down to a floor. For a narrow kernel it saves a solve no more than it costs."""
        axes, sizes = self._axes, self.out_shape[: len(self._taps)]
        # The DCT's frequencies are those of an FFT of twice the length, with both signs of each alike.
        strides = [-(-taps // (2 * size)) for taps, size in zip(self._taps, sizes, strict=True)]
        grid = tuple(2 * size * stride for size, stride in zip(sizes, strides, strict=True))
        response = fft(_padded(self.kernel, grid), axes)[tuple(slice(None, None, each) for each in strides)]
        power = squared(safe_divide(response, jnp.abs(response).max(axes, keepdims=True)))
        for axis, size in enumerate(sizes):
            power = lax.slice_in_dim(power + jnp.roll(jnp.flip(power, axis), 1, axis), 0, size, axis=axis) / 2
        scales = _FLOOR * lax.rsqrt(power + _FLOOR**2)
        return DCT(self.out_shape, axes), jnp.expand_dims(scales, range(scales.ndim, len(self.out_shape)))

    def learnable(self) -> list[Learnable]:
        """The value always ends in an axis of channels."""
        channels, shape = self.kernel.reshape(*self._taps, -1), self.kernel.shape
        return [Learnable("kernel", channels, lambda kernel: self.replace(kernel=kernel.reshape(shape)))]

    def recipe(self) -> Recipe:
        kind = "channel_convolution" if self.per_channel else "convolution"
        return Recipe(kind, {"kernel": self.kernel, "mode": self.mode})

    @property
    def _output_axes(self) -> str:
        return ": its shape is that of the scene, which exceeds the picture by the kernel less 1" * (
            self.mode == "valid"
        )


def _padded(x: Array, grid: Shape) -> Array:
    """With zeros after its entries, until its leading axes have the sizes of ``grid``."""
    sizes = (*grid, *x.shape[len(grid) :])
    return jnp.pad(x, [(0, size - held) for size, held in zip(sizes, x.shape, strict=True)])
