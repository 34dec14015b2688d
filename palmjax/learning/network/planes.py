"""What the convolutional proxes share: images as planes and folded cells, and a smooth first estimate."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import Blocks, dot, safe_divide, safe_sqrt
from palmjax.core.dtypes import HIGHEST
from palmjax.core.types import Shape
from palmjax.learning.network.starts import best_constant
from palmjax.ops.base import Operator
from palmjax.ops.transforms.differences import FiniteDifference

FOLD = 2
"""Each square of this side becomes one position with more channels."""

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
"""An orthonormal basis of colour: brightness, and two differences that are small in photographs."""

SMOOTHING = (0.05, 0.5, 0.5)
"""The weight of the squared gradient in the first estimate, for each plane."""
SMOOTHING_STEPS = 16
LEEWAY = 5.0
"""Good runs were seen to reach 1.5, or 4 in heavy noise."""

TILE = 4 * FOLD
"""The size of the error is measured in squares of this side."""


def check_image(shape: Shape, channels: Shape = (3,)) -> None:
    if len(shape) != 2 and (len(shape) != 3 or shape[2] not in channels):
        raise ValueError(
            "this network was made for images of shape (height, width) or (height, width, 3), "
            f"but A acts on shape {shape}; for flattened images, use A @ ops.Reshape(shape, size)"
        )


def to_planes(image: Array) -> Array:
    """Grey; brightness and two differences of colours; or the two parts of a complex image."""
    if image.shape[2:] != (3,):
        return jnp.moveaxis(jnp.atleast_3d(image), 2, 0)
    return jnp.einsum("pc,hwc->phw", OPPONENT.astype(image.dtype), image, precision=HIGHEST)


def from_planes(planes: Array) -> Array:
    if len(planes) < 3:
        return planes[0] if len(planes) == 1 else jnp.moveaxis(planes, 0, 2)
    return jnp.einsum("pc,phw->hwc", OPPONENT.astype(planes.dtype), planes, precision=HIGHEST)


def differences(planes: Array) -> Blocks:
    return FiniteDifference(planes.shape, axes=(1, 2)).apply_apart(planes)


def cells(shape: Shape) -> tuple[int, int]:
    return -(-shape[0] // FOLD), -(-shape[1] // FOLD)


def fold(planes: Array) -> Array:
    count, height, width = planes.shape
    rows, columns = cells((height, width))
    padded = jnp.pad(planes, ((0, 0), (0, -height % FOLD), (0, -width % FOLD)))
    return padded.reshape(count, rows, FOLD, columns, FOLD).swapaxes(2, 3).reshape(count, rows, columns, -1)


def unfold(folded: Array, shape: Shape) -> Array:
    count, rows, columns, _ = folded.shape
    planes = folded.reshape(count, rows, columns, FOLD, FOLD).swapaxes(2, 3)
    return planes.reshape(count, rows * FOLD, columns * FOLD)[:, : shape[0], : shape[1]]


def convolve(folded: Array, kernel: Array) -> Array:
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(
        folded, kernel, (1, 1), "SAME", dimension_numbers=layout, precision=HIGHEST
    )


def local_mean(planes: Array) -> Array:
    """For each cell, the mean over its tile and the eight around it."""
    count, height, width = planes.shape
    margins = [(TILE, TILE + -size % TILE) for size in (height, width)]
    padded = jnp.pad(planes, [(0, 0), *margins], mode="symmetric")
    tiles = padded.reshape(count, -1, TILE, padded.shape[2] // TILE, TILE).mean(axis=(2, 4))
    means = lax.reduce_window(tiles, 0.0, lax.add, (1, 3, 3), (1, 1, 1), "VALID") / 9
    rows, columns = cells((height, width))
    return means.repeat(TILE // FOLD, axis=1).repeat(TILE // FOLD, axis=2)[:, :rows, :columns, None]


def roughness(x: Array) -> Array:
    """``λ‖∇x‖²``."""
    planes = to_planes(x)
    weights = np.array(SMOOTHING[: len(planes)], x.dtype)[:, None, None]
    down, across = differences(planes)
    return jnp.sum(weights * down**2) + jnp.sum(weights * across**2)


def residual_limit(x: Array, residual: Array) -> Array:
    """`LEEWAY` times the root of the cost that `smooth_estimate` minimises."""
    return LEEWAY * safe_sqrt(residual**2 + roughness(x))


def smooth_estimate(A: Operator, b: Array, dtype: DTypeLike) -> Array:
    """Conjugate gradients on ``‖Ax − b‖² + λ‖∇x‖²``, from the best constant image."""

    def descend(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, residual, direction = carry
        image = A.adjoint(A.apply(direction)) + jax.grad(roughness)(direction) / 2
        energy = dot(residual, residual)
        length = safe_divide(energy, dot(direction, image))
        residual -= length * image
        turn = safe_divide(dot(residual, residual), energy)
        return x + length * direction, residual, residual + turn * direction

    x = best_constant(A, b, dtype)
    residual = A.adjoint(b - A.apply(x))
    return lax.fori_loop(0, SMOOTHING_STEPS, descend, (x, residual, residual))[0]
