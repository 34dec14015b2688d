"""A small convolutional network in the place of the prox, for grey and colour images.

It has no biases and sees the image only through its differences. So it is equivariant to scale and to a
constant offset, and serves every level of error with one set of weights.
"""

import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import Blocks, dot, safe_divide, safe_sqrt
from palmjax.core.dtypes import HIGHEST
from palmjax.core.types import PyTree, Shape
from palmjax.ops.base import Operator
from palmjax.ops.transforms.differences import FiniteDifference
from palmjax.unrolled.proxes import Context, LearnedProx
from palmjax.unrolled.starts import best_constant

FOLD = 2
"""Each square of this side becomes one position with more channels."""
INPUTS = 3 * FOLD**2
KERNELS = ("expand", "contract")

OPPONENT = np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])
"""An orthonormal basis of colour: brightness, and two differences that are small in photographs."""

SMOOTHING = (0.05, 0.5, 0.5)
"""The weight of the squared gradient in the first estimate, for each plane."""
SMOOTHING_STEPS = 16

TILE = 4 * FOLD
"""The size of the error is measured in squares of this side."""
LOCAL = (0.11, 0.19)
"""Up to the first ratio that size is local, and from the second on it is the whole plane's."""
LEEWAY = 5.0
"""Sound residuals stay within 1.5 times the root of the start's smooth cost, or 4 times in heavy noise."""


def _to_planes(image: Array) -> Array:
    if image.ndim == 2:
        return image[None]
    return jnp.einsum("pc,hwc->phw", OPPONENT.astype(image.dtype), image, precision=HIGHEST)


def _from_planes(planes: Array) -> Array:
    if len(planes) == 1:
        return planes[0]
    return jnp.einsum("pc,phw->hwc", OPPONENT.astype(planes.dtype), planes, precision=HIGHEST)


def _differences(planes: Array) -> Blocks:
    return FiniteDifference(planes.shape, axes=(1, 2)).apply_apart(planes)


def _cells(shape: Shape) -> tuple[int, int]:
    return -(-shape[0] // FOLD), -(-shape[1] // FOLD)


def _fold(planes: Array) -> Array:
    count, height, width = planes.shape
    rows, columns = _cells((height, width))
    padded = jnp.pad(planes, ((0, 0), (0, -height % FOLD), (0, -width % FOLD)))
    return padded.reshape(count, rows, FOLD, columns, FOLD).swapaxes(2, 3).reshape(count, rows, columns, -1)


def _unfold(cells: Array, shape: Shape) -> Array:
    count, rows, columns, _ = cells.shape
    planes = cells.reshape(count, rows, columns, FOLD, FOLD).swapaxes(2, 3)
    return planes.reshape(count, rows * FOLD, columns * FOLD)[:, : shape[0], : shape[1]]


def _convolve(cells: Array, kernel: Array) -> Array:
    layout = ("NHWC", "HWIO", "NHWC")
    return lax.conv_general_dilated(
        cells, kernel, (1, 1), "SAME", dimension_numbers=layout, precision=HIGHEST
    )


def _local_mean(planes: Array) -> Array:
    """For each cell, the mean over its tile and the eight around it."""
    count, height, width = planes.shape
    margins = [(TILE, TILE + -size % TILE) for size in (height, width)]
    padded = jnp.pad(planes, [(0, 0), *margins], mode="symmetric")
    tiles = padded.reshape(count, -1, TILE, padded.shape[2] // TILE, TILE).mean(axis=(2, 4))
    means = lax.reduce_window(tiles, 0.0, lax.add, (1, 3, 3), (1, 1, 1), "VALID") / 9
    rows, columns = _cells((height, width))
    return means.repeat(TILE // FOLD, axis=1).repeat(TILE // FOLD, axis=2)[:, :rows, :columns, None]


def _error_power(error: Array, share: Array) -> Array:
    """Block sensing keeps each block's error within it. Far above the plane's mean it would pass for detail.

    At low ratios it would then grow from layer to layer. At high ones the plane's mean serves better.
    """
    whole = jnp.clip((share - LOCAL[0]) / (LOCAL[1] - LOCAL[0]), 0, 1)
    return whole * jnp.mean(error**2, axis=(1, 2))[:, None, None, None] + (1 - whole) * _local_mean(error**2)


def _roughness(x: Array) -> Array:
    """``λ‖∇x‖²``."""
    planes = _to_planes(x)
    weights = np.array(SMOOTHING[: len(planes)], x.dtype)[:, None, None]
    down, across = _differences(planes)
    return jnp.sum(weights * down**2) + jnp.sum(weights * across**2)


def _smooth_estimate(A: Operator, b: Array, dtype: DTypeLike) -> Array:
    """Conjugate gradients on ``‖Ax − b‖² + λ‖∇x‖²``, from the best constant image."""

    def descend(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, residual, direction = carry
        image = A.adjoint(A.apply(direction)) + jax.grad(_roughness)(direction) / 2
        energy = dot(residual, residual)
        length = safe_divide(energy, dot(direction, image))
        residual -= length * image
        return (
            x + length * direction,
            residual,
            residual + safe_divide(dot(residual, residual), energy) * direction,
        )

    x = best_constant(A, b, dtype)
    residual = A.adjoint(b - A.apply(x))
    return lax.fori_loop(0, SMOOTHING_STEPS, descend, (x, residual, residual))[0]


def _sampling_ratio(A: Operator, dtype: DTypeLike) -> Array:
    """The share of white noise that ``A`` keeps. Unlike its shape, this sees through masks."""
    kept = A.apply(jax.random.rademacher(jax.random.key(0), A.in_shape, jnp.int8).astype(dtype))
    return jnp.maximum(dot(kept, kept) / A.shape[1], 1e-3)


class Denoiser(LearnedProx):
    """Two convolutions for each layer, on features that pass from layer to layer.

    They read the gradient of the iterate and the step just taken from it, ``v − x``. That step is the error
    in white noise; its size sets where the activation bends, and the sampling ratio sets its gains.
    """

    needs_real: ClassVar[bool] = True
    unroll: ClassVar[bool] = True
    initial: ClassVar[dict[str, float]] = {"tau": 1.0, "gamma": 0.2}

    @classmethod
    def untrained(cls, layers: int, width: int, seed: int) -> "Denoiser":
        """One that is the identity, since nothing is yet read out of its features."""
        rng = np.random.default_rng(seed)

        def kernel(inputs: int, gain: float) -> np.ndarray:
            return rng.normal(0, gain / math.sqrt(9 * inputs), (layers, 3, 3, inputs, width))

        weights = {
            "expand": kernel(width + INPUTS, 1.2),
            "contract": kernel(width, 0.5),
            "readout": np.zeros((layers, width, FOLD**2)),
            "gains": np.zeros((layers, 4, width)),
            "shifts": np.zeros((layers, 4, width)),
        }
        return cls({name: jnp.asarray(array, jnp.float32) for name, array in weights.items()})

    @property
    def width(self) -> int:
        return int(self.weights["contract"].shape[-1])

    def start(self, A: Operator, b: Array, x0: Array | None, dtype: DTypeLike) -> tuple[Array, PyTree]:
        shape = A.in_shape
        if len(shape) != 2 and shape[2:] != (3,):
            raise ValueError(
                "this network was made for images of shape (height, width) or (height, width, 3), "
                f"but A acts on shape {shape}; for flattened images, use A @ ops.Reshape(shape, size)"
            )
        features = jnp.zeros((math.prod(shape[2:]), *_cells(shape), self.width), dtype)
        return _smooth_estimate(A, b, dtype) if x0 is None else x0, (features, _sampling_ratio(A, dtype))

    def limit(self, x: Array, residual: Array) -> Array:
        return LEEWAY * safe_sqrt(residual**2 + _roughness(x))

    def __call__(self, weights: PyTree, v: Array, t: Array, context: Context) -> tuple[Array, PyTree]:
        features, share = context.memory
        x, error = _to_planes(context.x), _to_planes(v - context.x) / share
        level = safe_sqrt(_error_power(error, share) + (1e-6 * context.unit) ** 2)
        # Each plane is told the ratio, and whether it is grey, brightness or a difference of colours.
        roles = [(0, 0)] if len(x) == 1 else [(1, 0), (0, 1), (0, 1)]
        facts = jnp.array([[1, jnp.log(5 * share), *role] for role in roles], x.dtype)
        gain, shift = (
            jnp.matmul(facts, weights[name], precision=HIGHEST)[:, None, None] for name in ("gains", "shifts")
        )

        inputs = jnp.concatenate([features, *map(_fold, (*_differences(x), error))], axis=-1)
        hidden = _convolve(inputs, weights["expand"]) * (1 + gain) + level * shift
        hidden *= 0.5 + 0.5 * hidden * lax.rsqrt(hidden**2 + level**2)
        features += _convolve(hidden, weights["contract"])
        correction = jnp.matmul(features, weights["readout"], precision=HIGHEST)
        return v + _from_planes(_unfold(correction, v.shape)), (features, share)
