"""Coil maps by ESPIRiT (Uecker et al., Magnetic Resonance in Medicine 71, 2014).

Small patches of k-space, taken across all coils, lie in a subspace that the calibration region reveals.
Projecting every patch on it is a convolution, and so one small matrix for each pixel. The coils'
sensitivities there are the eigenvector of that matrix with eigenvalue 1.
"""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import safe_divide, safe_sqrt, squared
from palmjax.core.dtypes import HIGHEST
from palmjax.core.types import PyTree, Shape
from palmjax.mri.calibration import blurring, positions, waves
from palmjax.ops.physics.coils import spatial
from palmjax.tuning.kspace import noise_level

_LONGEST_KERNEL = 6
_LARGEST_PATCH = 2048  # entries; the eigenvectors cost its cube
_THRESHOLD = 0.02  # of the largest singular value
_CROP = 0.8  # the least eigenvalue inside the object
_BRIGHT = 0.1  # of the brightest pixel; never cropped
_POWER_STEPS = 40
_GRID = {2: 64, 3: 32}  # Maps are smooth, so they are found on a grid of this size and interpolated.

_times = partial(jnp.matmul, precision=HIGHEST)


def _each_axis(matrices: list[np.ndarray], x: Array) -> Array:
    """Multiply each of the last axes of ``x`` by its own matrix."""
    first = x.ndim - len(matrices)
    for matrix in matrices:
        x = jnp.tensordot(x, matrix.astype(x.dtype), (first, 1), precision=HIGHEST)
    return x


def _kernel_shape(region: Shape, coils: int) -> Shape:
    longest = max(min(_LONGEST_KERNEL, int((_LARGEST_PATCH / coils) ** (1 / len(region)))), 3)
    return tuple(min(longest, size // 3 + 1) for size in region)


def _patches(region: Array, kernel: Shape) -> Array:
    """The calibration matrix: one column for each position of the kernel."""
    coils, *shape = region.shape
    corners = np.indices([n - k + 1 for n, k in zip(shape, kernel, strict=True)]).reshape(len(shape), 1, -1)
    index = np.ravel_multi_index(tuple(np.indices(kernel).reshape(len(shape), -1, 1) + corners), shape)
    return region.reshape(coils, -1)[:, index].reshape(-1, index.shape[1])


@jax.custom_jvp
def _projector(gram: Array, values: Array, vectors: Array, kept: Array) -> Array:
    """The projector on the ``kept`` eigenvectors of ``gram``. Unlike theirs, its slope survives ties."""
    return _times(vectors * kept[None], vectors.conj().T)


@_projector.defjvp
def _projector_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    _, values, V, kept = primals
    slopes = safe_divide(kept[:, None] - kept[None], values[:, None] - values[None])
    turned = slopes * _times(_times(V.conj().T, tangents[0]), V)
    return _projector(*primals), _times(_times(V, turned), V.conj().T)


def _spectrum(columns: Array) -> tuple[Array, Array, Array]:
    gram = _times(columns, columns.conj().T)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(gram))
    return gram, values, vectors


def _signal_space(patches: Array, noise: Array) -> Array:
    """The projector on the singular vectors that stand out from the largest one's tail and from the noise."""
    gram, values, vectors = _spectrum(patches)
    # Both estimates of the largest eigenvalue of the noise are too high where there is little of it.
    edge = sum(map(math.sqrt, patches.shape)) ** 2
    median = values[-(min(patches.shape) // 2) - 1] / max(patches.shape) * 1.5
    floor = jnp.maximum(_THRESHOLD**2 * values[-1], 1.2 * edge * jnp.minimum(noise**2, median))
    return _projector(gram, values, vectors, (values >= jnp.minimum(floor, values[-1])).astype(values.dtype))


def _virtual_coil(region: Array) -> Array:
    """The first principal component of the coils, with its largest entry real."""
    gram, values, vectors = _spectrum(region.reshape(len(region), -1))
    projector = _projector(gram, values, vectors, jnp.zeros_like(values).at[-1].set(1))
    return projector[:, jnp.argmax(squared(vectors[:, -1]))]


def _pixel_matrices(projector: Array, kernel: Shape, grid: list[np.ndarray]) -> Array:
    """The convolution in the image domain, of shape ``(coils, coils, *grid)``."""
    coils, n = len(projector) // math.prod(kernel), len(kernel)
    pairs = [axis for i in range(1, n + 1) for axis in (i, i + n + 1)]
    taps = projector.reshape(2 * (coils, *kernel)).transpose(0, n + 1, *pairs)
    lags = (np.subtract.outer(np.arange(k), np.arange(k)).ravel() for k in kernel)
    matrices = [waves(x, lag) / k for x, lag, k in zip(grid, lags, kernel, strict=True)]
    return _each_axis(matrices, taps.reshape(coils, coils, *(k * k for k in kernel)))


def _interpolation(coarse: int, fine: int) -> np.ndarray:
    """Periodic cubic convolution, with Keys's kernel."""
    d = np.abs((np.subtract.outer(positions(fine), positions(coarse)) + 0.5) % 1 - 0.5) * coarse
    return np.select([d < 1, d < 2], [(1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2])


def _length(coils: Array) -> Array:
    return safe_sqrt(squared(coils).sum(0, keepdims=True))


@jax.jit
def espirit(kspace: Array, mask: Array, region: Array) -> Array:
    """Maps of unit length in the object and zero outside, whose phase is relative to a virtual coil.

    Args:
        kspace: Centred, with the coils first.
        mask: True where it is sampled.
        region: A fully sampled block from its centre.
    """
    peak = lax.stop_gradient(jnp.abs(region).max())
    region, noise = safe_divide(region, peak), lax.stop_gradient(noise_level(safe_divide(kspace, peak), mask))
    kernel = _kernel_shape(region.shape[1:], len(region))
    coarse = tuple(min(n, _GRID[mask.ndim]) for n in mask.shape)
    projector = _signal_space(_patches(region, kernel), noise)
    matrices = _pixel_matrices(projector, kernel, [positions(n) for n in coarse])

    def power_step(v: Array, _: None) -> tuple[Array, None]:
        return (matrices * safe_divide(v, _length(v))[None]).sum(1), None

    images = _each_axis(blurring(region.shape[1:], coarse), region)
    v, _ = lax.scan(power_step, images, length=_POWER_STEPS)
    eigenvalue, brightness = _length(v), _length(images)
    inside = jnp.maximum(eigenvalue / _CROP, safe_divide(brightness, _BRIGHT * brightness.max()))

    # v·vᴴ·u has no arbitrary phase, so it is smooth and can be interpolated.
    v = safe_divide(v, eigenvalue)
    v *= (v.conj() * jnp.expand_dims(_virtual_coil(region), spatial(v))).sum(0, keepdims=True)
    fine = _each_axis(list(map(_interpolation, coarse, mask.shape)), jnp.concatenate([v, inside]))
    return safe_divide(fine[:-1], _length(fine[:-1])) * (fine[-1:].real > 1)
