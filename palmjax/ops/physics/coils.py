"""The forward model: coil maps, the Fourier transform, and the sampling mask."""

from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from palmjax.core.checks import as_array, as_finite
from palmjax.core.compiling import standard_promotion
from palmjax.core.dtypes import complex_dtype
from palmjax.core.types import AnyArray, Numbers, Shape
from palmjax.ops.algebra.pointwise import Diagonal
from palmjax.ops.base import Operator
from palmjax.ops.transforms.fourier import FFT


def frequencies(shape: Shape) -> list[np.ndarray]:
    """The whole-number frequency along each axis of centred k-space, as an open grid."""
    return list(np.meshgrid(*(np.arange(n) - n // 2 for n in shape), indexing="ij", sparse=True))


def radius(shape: Shape) -> np.ndarray:
    """The distance from the centre of k-space, which is 1 at the edge along each axis."""
    return np.sqrt(sum((2 * k / n) ** 2 for k, n in zip(frequencies(shape), shape, strict=True)))


def _ramp(shape: Shape, dtype: DTypeLike, *, from_corner: bool = False) -> Array:
    """The phase that shifts the other domain by half its size; 1 at the centre or the corner."""
    pairs = zip(frequencies(shape), shape, strict=True)
    turns = ((k + from_corner * (n // 2)) * (n // 2) % n / n for k, n in pairs)
    return reduce(jnp.multiply, (jnp.asarray(np.exp(2j * np.pi * t), complex_dtype(dtype)) for t in turns))


def uncentre(kspace: Array) -> Array:
    """The plain FFT of the coil images whose centred FFT is ``kspace``. Iterations then need no shifts."""
    return jnp.fft.ifftshift(kspace * _ramp(kspace.shape[1:], kspace.dtype).conj()[None], spatial(kspace))


@jax.jit
def centre(kspace: Array) -> Array:
    """The inverse of `uncentre`."""
    return jnp.fft.fftshift(kspace, spatial(kspace)) * _ramp(kspace.shape[1:], kspace.dtype)[None]


def spatial(coils: AnyArray) -> Shape:
    """The axes after the first, which counts the coils."""
    return tuple(range(1, coils.ndim))


def encoding(mask: Array, maps: Array | None) -> Operator:
    """``mask · FFT(maps · x)``, uncentred."""
    if maps is None:
        return Diagonal(mask) @ FFT(mask.shape)
    return Diagonal(mask, maps.shape) @ FFT(maps.shape, spatial(maps)) @ Diagonal(maps, mask.shape)


@standard_promotion
def operator(mask: Numbers, maps: Numbers | None = None, *, centred: bool = True) -> Operator:
    """The operator from an image to its k-space, ``mask · FFT(maps · x)``, with an orthonormal FFT.

    Args:
        mask: True where k-space is sampled, in the shape of the image. Numbers weight the samples.
        maps: Coil maps of shape ``(coils, *mask.shape)``, which is then the shape of k-space too.
        centred: Whether the origins of the image and of k-space are at index ``size // 2``, or else at 0.

    >>> import numpy as np, palmjax as pj
    >>> A = pj.mri.operator(np.ones((4, 4), bool))
    >>> float(abs(A @ np.ones((4, 4)))[2, 2])
    4.0
    """
    mask = as_array(mask, "mask")
    mask = mask if mask.dtype == bool else as_finite(mask, "mask")
    maps = None if maps is None else as_finite(maps, "maps")
    if maps is not None and maps.shape[1:] != mask.shape:
        raise ValueError(f"maps must have shape (coils, *mask.shape), but has {maps.shape} for {mask.shape}")
    if not centred:
        return encoding(mask, maps)
    after, before = _modulate(mask, maps)
    return encoding(after, None) @ Diagonal(before) if maps is None else encoding(after, before)


@jax.jit
def _modulate(mask: Array, maps: Array | None) -> tuple[Array, Array]:
    """Centring as two phase ramps, which cost nothing once they are in the mask and the maps."""
    dtype = jnp.result_type(float if maps is None else maps)
    before = _ramp(mask.shape, dtype, from_corner=True)
    return mask * _ramp(mask.shape, dtype), before if maps is None else maps * before[None]
