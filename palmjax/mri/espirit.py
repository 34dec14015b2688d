"""Coil maps by ESPIRiT (Uecker et al., Magnetic Resonance in Medicine 71, 2014).

Small patches of k-space, taken across all coils, lie in a subspace that the calibration region reveals.
Projecting every patch on it is a convolution, and so one small matrix for each pixel. The coils'
sensitivities there are the eigenvector of that matrix with eigenvalue 1. Where an object larger than the
field of view folds onto itself, a second eigenvalue is 1 too, and its eigenvector is a second set of maps.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import dot, norm, safe_divide, safe_sqrt, squared, weighted_mean
from palmjax.core.compiling import interpreted
from palmjax.core.dtypes import HIGHEST
from palmjax.core.types import Shape
from palmjax.mri.calibration import positions, taper, transforms, waves
from palmjax.mri.subspace import principal_components, projector, spectrum, times
from palmjax.ops.physics.coils import spatial

_LONGEST_KERNEL = 6
_LARGEST_PATCH = 2048  # entries; the eigenvectors cost its cube
_THRESHOLD = 0.02  # of the largest singular value
_CROP = 0.8  # the least eigenvalue inside the object
_BRIGHT = 0.1  # of the brightest pixel; never cropped
_POWER_STEPS = 40
_FOLDED = 0.9  # the least second eigenvalue where the object overlaps itself
_ALIKE = 0.97  # the cosine between two blurred images of one object
_GRID = {2: 64, 3: 32}  # Maps are smooth, so they are found on a grid of this size and interpolated.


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


def _signal_space(patches: Array, noise: Array) -> Array:
    """The projector on the singular vectors that stand out from the largest one's tail and from the noise."""
    gram, values, vectors = spectrum(patches)
    # Both estimates of the largest eigenvalue of the noise are too high where there is little of it.
    edge = sum(map(math.sqrt, patches.shape)) ** 2
    median = values[-(min(patches.shape) // 2) - 1] / max(patches.shape) * 1.5
    floor = jnp.maximum(_THRESHOLD**2 * values[-1], 1.2 * edge * jnp.minimum(noise**2, median))
    return projector(gram, values, vectors, (values >= jnp.minimum(floor, values[-1])).astype(values.dtype))


def _virtual_coil(region: Array) -> Array:
    """The first principal component of the coils, with its largest entry real."""
    vector = principal_components(region.reshape(len(region), -1), 1)[:, 0]
    return vector * vector[jnp.argmax(squared(vector))].conj()


def _pixel_matrices(subspace: Array, kernel: Shape, grid: list[np.ndarray]) -> Array:
    """The convolution in the image domain, of shape ``(coils, coils, *grid)``."""
    coils, n = len(subspace) // math.prod(kernel), len(kernel)
    pairs = [axis for i in range(1, n + 1) for axis in (i, i + n + 1)]
    taps = subspace.reshape(2 * (coils, *kernel)).transpose(0, n + 1, *pairs)
    lags = (np.subtract.outer(np.arange(k), np.arange(k)).ravel() for k in kernel)
    matrices = [waves(x, lag) / k for x, lag, k in zip(grid, lags, kernel, strict=True)]
    return _each_axis(matrices, taps.reshape(coils, coils, *(k * k for k in kernel)))


def _interpolation(coarse: int, fine: int) -> np.ndarray:
    """Periodic cubic convolution, with Keys's kernel."""
    d = np.abs((np.subtract.outer(positions(fine), positions(coarse)) + 0.5) % 1 - 0.5) * coarse
    return np.select([d < 1, d < 2], [(1.5 * d - 2.5) * d**2 + 1, ((2.5 - 0.5 * d) * d - 4) * d + 2])


def _length(coils: Array) -> Array:
    return safe_sqrt(squared(coils).sum(0, keepdims=True))


def _blurred(region: Array, shape: Shape) -> Array:
    return _each_axis(transforms(region.shape[1:], shape), region * taper(region)[None])


def _eigenvectors(matrices: Array, starts: list[Array]) -> list[tuple[Array, Array]]:
    """At each pixel, as many leading unit eigenvectors as there are ``starts``, and their eigenvalues."""
    stack = jnp.moveaxis(matrices, (0, 1), (-2, -1))
    square = times(stack, stack)
    fourth = jnp.moveaxis(times(square, square), (-2, -1), (0, 1))  # One step with it does the work of four.
    found: list[tuple[Array, Array]] = []

    def power_step(matrices: Array, v: Array) -> Array:
        v = (matrices * (v * safe_divide(1, _length(v)))[None]).sum(1)
        for other, _ in found:
            v -= other * (other.conj() * v).sum(0, keepdims=True)
        return v

    for start in starts:
        v = power_step(
            matrices, lax.fori_loop(0, _POWER_STEPS // 4, lambda _, v: power_step(fourth, v), start)
        )
        found.append((safe_divide(v, _length(v)), _length(v)))
    return found


@interpreted("grid", "sets")
def espirit(region: Array, reference: Array, noise: Array, *, grid: Shape, sets: int) -> tuple[Array, Array]:
    """Maps of shape ``(sets, coils, *grid)``, and the share of the object that folds onto itself.

    They have unit length in the object and are zero outside, and their phase is relative to a virtual coil.

    Args:
        region: A fully sampled block from the centre of k-space, with the coils first.
        reference: That block from the first slice. If it shows the same object, as another echo would, its
            virtual coil serves, so that the phase between the two images is kept.
        noise: The standard deviation of a sample.
    """
    peak = lax.stop_gradient(jnp.abs(region).max())
    region, reference = (
        safe_divide(region, peak),
        safe_divide(reference, lax.stop_gradient(jnp.abs(reference).max())),
    )
    kernel = _kernel_shape(region.shape[1:], len(region))
    coarse = tuple(min(n, _GRID[len(grid)] * min(sets, 2)) for n in grid)
    subspace = _signal_space(_patches(region, kernel), lax.stop_gradient(safe_divide(noise, peak)))
    matrices = _pixel_matrices(subspace, kernel, [positions(n) for n in coarse])
    images = _blurred(region, coarse)
    brightness, other = _length(images), _length(_blurred(reference, coarse))
    is_alike = dot(brightness, other) > _ALIKE * norm(brightness) * norm(other)
    virtual = jnp.expand_dims(_virtual_coil(jnp.where(is_alike, reference, region)), spatial(images))
    bright = safe_divide(brightness, _BRIGHT * brightness.max())

    def on_grid(v: Array, inside: Array) -> Array:
        # v·vᴴ·u has no arbitrary phase, so it is smooth and can be interpolated.
        v *= (v.conj() * virtual).sum(0, keepdims=True)
        fine = _each_axis(list(map(_interpolation, coarse, grid)), jnp.concatenate([v, inside]))
        return safe_divide(fine[:-1], _length(fine[:-1])) * (fine[-1:].real > 1)

    (first, value), *rest = _eigenvectors(matrices, [jnp.roll(images, i, 0) for i in range(max(sets, 2))])
    maps = [
        on_grid(first, jnp.maximum(value / _CROP, bright)),
        *(on_grid(v, value / _CROP) for v, value in rest[: sets - 1]),
    ]

    return jnp.stack(maps), weighted_mean((rest[0][1] > _FOLDED).astype(peak.dtype), bright > 1)
