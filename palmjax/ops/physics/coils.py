"""The forward model of MRI: coil maps, then the Fourier transform on a mask or along a trajectory."""

from functools import reduce
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import safe_sqrt, squared
from palmjax.core.checks import as_array, as_finite
from palmjax.core.compiling import standard_promotion
from palmjax.core.dtypes import complex_dtype
from palmjax.core.pytree import static
from palmjax.core.types import AnyArray, Numbers, Shape
from palmjax.ops.algebra.pointwise import Diagonal, Identity
from palmjax.ops.base import Bound, Learnable, Operator, Product
from palmjax.ops.physics.nufft import NUFFT
from palmjax.ops.transforms.fourier import FFT

_NUFFT_TOL = 2.5e-3  # at the edge of the field of view; several times less within an object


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


class Cartesian(Product):
    """``mask · FFT(maps · x)``. Centring is two phase ramps, which cost nothing in the mask and the maps."""

    mask: Array
    """As it was given."""
    centred: bool = static()

    def __init__(self, mask: Array, maps: Array | None, centred: bool) -> None:
        after, before = _modulate(mask, maps) if centred else (mask, maps)
        shape = mask.shape if maps is None else maps.shape
        transform: Operator = FFT(shape, range(-mask.ndim, 0))
        transform = transform if before is None else transform @ Diagonal(before, mask.shape)
        Product.__init__(self, Diagonal(after, shape), transform)
        self._set(mask=mask, centred=centred)

    @property
    def norm_is_exact(self) -> bool:
        return self.in_shape == self.out_shape  # Without maps, all but the mask is unitary.

    def learnable(self) -> list[Learnable]:
        def rebuild(mask: Array) -> Operator:
            after = (
                mask * _ramp(mask.shape, cast(Diagonal, self.outer).diagonal.dtype) if self.centred else mask
            )
            return self.replace(outer=self.outer.replace(diagonal=after), mask=mask)

        return [Learnable("mask", self.mask, rebuild, self.inner)]


@standard_promotion
def operator(mask: Numbers, maps: Numbers | None = None, *, centred: bool = True) -> Cartesian:
    """The operator from an image to its k-space, ``mask · FFT(maps · x)``, with an orthonormal FFT.

    Args:
        mask: True where k-space is sampled, in the shape of the image. Numbers weight the samples.
        maps: Coil maps of shape ``(coils, *mask.shape)``, which is then the shape of k-space too.
        centred: Whether the origins of the image and of k-space are at index ``size // 2``, or else at 0.

    Returns:
        The operator, which keeps the ``mask`` as an attribute.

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
    return Cartesian(mask, maps, bool(centred))


@jax.jit
def _modulate(mask: Array, maps: Array | None) -> tuple[Array, Array]:
    dtype = jnp.result_type(float if maps is None else maps)
    before = _ramp(mask.shape, dtype, from_corner=True)
    return mask * _ramp(mask.shape, dtype), before if maps is None else maps * before[None]


class Sensitivities(Operator):
    """From images of shape ``(frames, sets, *grid)`` to what each coil sees, ``(frames, coils, *grid)``."""

    maps: Array
    """Of shape ``(frames or 1, sets, coils, *grid)``."""

    def __init__(self, maps: Array, frames: int) -> None:
        _, sets, coils, *grid = maps.shape
        self._set(in_shape=(frames, sets, *grid), out_shape=(frames, coils, *grid), maps=maps)

    def apply(self, x: Array) -> Array:
        return reduce(jnp.add, (self.maps[:, s] * x[:, s, None] for s in range(self.in_shape[1])))

    def adjoint(self, y: Array) -> Array:
        return (self.maps.conj() * y[:, None]).sum(2)

    def norm_bound(self) -> Bound:
        """By Gershgorin's theorem, which is exact for orthogonal sets."""
        products = (self.maps[:, :, None].conj() * self.maps[:, None]).sum(3)
        return safe_sqrt(safe_sqrt(squared(products)).sum(1).max())

    @property
    def _is_balanced(self) -> bool:
        return True


class Readouts(Operator):
    """From coil images to their samples, ``(frames, coils, points)``, on each frame's own trajectory."""

    transforms: NUFFT
    """One for each frame, stacked."""
    mask: Array
    density: Array

    def __init__(self, points: Array, mask: Array, coils: int, grid: Shape) -> None:
        transforms = jax.vmap(lambda points: NUFFT(points, grid, tol=_NUFFT_TOL))(points)
        density = lax.map(lambda one: one[0]._density(one[1]), lax.stop_gradient((transforms, mask)))
        self._set(in_shape=(len(points), coils, *grid), out_shape=(len(points), coils, *transforms.out_shape))
        self._set(transforms=transforms, mask=mask, density=density)

    def apply(self, x: Array) -> Array:
        return jnp.where(
            self.mask[:, None], lax.map(lambda one: jax.vmap(one[0].apply)(one[1]), (self.transforms, x)), 0
        )

    def adjoint(self, y: Array) -> Array:
        return lax.map(
            lambda one: jax.vmap(one[0].adjoint)(one[1]),
            (self.transforms, jnp.where(self.mask[:, None], y, 0)),
        )

    def whitening(self) -> tuple[Operator, Numbers]:
        return Identity(self.out_shape), lax.rsqrt(self.density)[:, None]
