"""A convolutional prox for any instrument. It works at two scales, and is told what the data step passes.

It has no biases and sees the image only through its differences, so it is equivariant to scale and offset.
"""

import math
from functools import partial, reduce
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import safe_divide, safe_sqrt
from palmjax.core.dtypes import HIGHEST
from palmjax.core.pytree import static
from palmjax.core.types import PyTree
from palmjax.learning.network.planes import (
    FOLD,
    cells,
    check_image,
    convolve,
    differences,
    fold,
    from_planes,
    local_mean,
    residual_limit,
    smooth_estimate,
    to_planes,
    unfold,
)
from palmjax.learning.network.proxes import Context, LearnedProx
from palmjax.ops.base import Operator

INPUTS = 4 * FOLD**2
FACTS = 10
"""The numbers that tell a layer about the instrument, the error and the plane, and set its gains."""


def _power(planes: Array) -> Array:
    return jnp.mean(planes**2, axis=(1, 2))


def _noise_statistics(sample: Array) -> list[Array]:
    """Logarithms of its power in each direction's differences and at low frequencies, and of its kurtosis.

    All are zero for white Gaussian noise.
    """
    planes = to_planes(sample)
    planes = safe_divide(planes, safe_sqrt(jnp.mean(planes**2)))
    down, across = differences(planes)
    pooled = lax.reduce_window(
        jnp.pad(planes, ((0, 0), (0, 3), (0, 3))), 0.0, lax.add, (1, 4, 4), (1, 4, 4), "VALID"
    )
    ratios = jnp.mean(down**2) / 2, jnp.mean(across**2) / 2, jnp.mean(pooled**2) / 16, jnp.mean(planes**4) / 3
    return [jnp.log(jnp.clip(ratio, 0.03, 30)) / 2 for ratio in ratios]


def _halve(features: Array) -> Array:
    count, rows, columns, width = features.shape
    padded = jnp.pad(features, ((0, 0), (0, rows % 2), (0, columns % 2), (0, 0)))
    squares = padded.reshape(count, -(-rows // 2), 2, -(-columns // 2), 2 * width)
    return jnp.concatenate([squares[:, :, 0], squares[:, :, 1]], -1)


def _double(coarse: Array, like: Array) -> Array:
    count, rows, columns, _ = coarse.shape
    squares = jnp.stack(jnp.split(coarse, 2, -1), 2)
    return squares.reshape(count, 2 * rows, 2 * columns, -1)[:, : like.shape[1], : like.shape[2]]


def _mix(features: Array, matrix: Array) -> Array:
    return jnp.matmul(features, matrix.reshape(-1, matrix.shape[-1]), precision=HIGHEST)


def _convolve_by_product(features: Array, kernel: Array) -> Array:
    """A 3 × 3 convolution as one matrix product."""
    (_, rows, columns, _), width = features.shape, kernel.shape[-1]
    padded = jnp.pad(features, ((0, 0), (1, 1), (1, 1), (0, 0)))
    across = jnp.concatenate([padded[:, :, j : j + columns] for j in range(3)], -1)
    by_row = _mix(across, kernel.transpose(1, 2, 0, 3).reshape(-1, 3 * width))
    return reduce(jnp.add, (by_row[:, i : i + rows, :, i * width : (i + 1) * width] for i in range(3)))


# On a CPU, XLA's own convolution is the faster, but its gradient is ten times slower inside a loop.
_convolve_in_loop = jax.custom_jvp(convolve)
_convolve_in_loop.defjvp(partial(jax.jvp, _convolve_by_product))


def _activate(hidden: Array, level: Array, gain: Array, shift: Array) -> Array:
    """A smooth rectifier that bends at the size of the error."""
    hidden = hidden * (1 + gain) + level * shift
    return hidden * (0.5 + 0.5 * hidden * lax.rsqrt(hidden**2 + level**2))


class Multiscale(LearnedProx):
    """In each layer, two convolutions at half resolution and two at a quarter, on features that pass on.

    They read the gradient of the iterate and the step just taken from it. The size of that step sets where
    the activations bend, and the step's `Response` sets their gains.
    """

    written_out: bool = static(default=False)
    """A loop over the layers compiles three times sooner, but its gradient takes 1.6 times as long."""

    needs_real: ClassVar[bool] = True
    for_any_instrument: ClassVar[bool] = True
    initial: ClassVar[dict[str, float]] = {"tau": 1.0, "gamma": 0.1}

    @classmethod
    def untrained(cls, layers: int, width: int, seed: int) -> "Multiscale":
        """One that is the identity, since nothing is yet read out of its features."""
        rng = np.random.default_rng(seed)

        def kernel(side: int, inputs: int, outputs: int, gain: float) -> np.ndarray:
            return rng.normal(0, gain / math.sqrt(side**2 * inputs), (layers, side, side, inputs, outputs))

        weights = {
            "expand": kernel(3, width + INPUTS, width, 1.2),
            "contract": kernel(3, width, width, 0.5),
            "down": kernel(1, 4 * width, width, 0.7),
            "coarse_expand": kernel(3, width, width, 1.2),
            "coarse_contract": kernel(3, width, width, 0.5),
            "up": kernel(1, width, 4 * width, 0.2),
            "readout": np.zeros((layers, width, FOLD**2)),
            "modulation": np.zeros((layers, FACTS, 4 * width)),
            "stride": np.zeros((layers, FACTS, 1)),
            "log_ridge": np.zeros(layers),
            "ridge_slopes": np.zeros((layers, FACTS)),
        }
        return cls({name: jax.device_put(np.float32(array)) for name, array in weights.items()})

    @property
    def unroll(self) -> bool:
        return self.written_out

    def for_training(self) -> "Multiscale":
        return self.replace(written_out=True)

    @property
    def width(self) -> int:
        return int(self.weights["contract"].shape[-1])

    def start(self, A: Operator, b: Array, x0: Array | None, dtype: DTypeLike) -> tuple[Array, PyTree]:
        check_image(A.in_shape, (2, 3))
        count, (rows, columns) = math.prod(A.in_shape[2:]), cells(A.in_shape)
        sizes = (rows, columns), (-(-rows // 2), -(-columns // 2))
        features = tuple(jnp.zeros((count, *size, self.width), dtype) for size in sizes)
        return smooth_estimate(A, b, dtype) if x0 is None else x0, (*features, jnp.zeros(FACTS, dtype))

    def limit(self, x: Array, residual: Array) -> Array:
        return residual_limit(x, residual)

    def ridge(self, weights: PyTree, x: Array, memory: PyTree, noise_variance: Array) -> Array:
        """Noise over error. The error is guessed from the detail in ``x`` and the last layer's facts."""
        detail = sum(jnp.mean(part**2) for part in differences(to_planes(x)))
        factor = jnp.exp(weights["log_ridge"] + jnp.sum(weights["ridge_slopes"] * memory[-1]))
        return factor * safe_divide(noise_variance, detail)

    def __call__(self, weights: PyTree, v: Array, t: Array, context: Context) -> tuple[Array, PyTree]:
        (fine, coarse, _), response = context.memory, context.response
        assert response is not None
        x, step = to_planes(context.x), to_planes(v - context.x)
        error, floor, slopes = step / response.share, (1e-6 * context.unit) ** 2, differences(x)
        # Block sensing keeps each block's error within it, so the level is partly local.
        whole = _power(error) + floor
        level = jnp.sqrt(0.5 * local_mean(error**2) + 0.5 * whole[:, None, None, None])
        detail_to_error = (
            jnp.log(jnp.clip((_power(slopes[0]) + _power(slopes[1]) + floor) / whole, 0.02, 50)) / 2
        )
        # Each plane is also told whether it is grey, brightness or a difference of colours.
        roles = [(0, 0)] * len(x) if len(x) < 3 else [(1, 0), (0, 1), (0, 1)]
        shared = [
            1,
            jnp.log(4 * response.share),
            2 * response.share - 0.5,
            *_noise_statistics(response.sample),
        ]
        facts = jnp.array(
            [[*shared, detail_to_error[plane], *role] for plane, role in enumerate(roles)], x.dtype
        )
        gain, shift, coarse_gain, coarse_shift = jnp.split(
            _mix(facts, weights["modulation"])[:, None, None], 4, -1
        )

        convolution = convolve if self.written_out else _convolve_in_loop
        inputs = jnp.concatenate([fine, *map(fold, (*slopes, error, step))], axis=-1)
        hidden = _activate(convolution(inputs, weights["expand"]), level, gain, shift)
        coarse += _mix(_halve(hidden), weights["down"])
        wide = _activate(
            convolution(coarse, weights["coarse_expand"]), level[:, ::2, ::2], coarse_gain, coarse_shift
        )
        coarse += convolution(wide, weights["coarse_contract"])
        fine += convolution(hidden, weights["contract"]) + _double(_mix(coarse, weights["up"]), fine)
        correction = (
            unfold(_mix(fine, weights["readout"]), v.shape) + _mix(facts, weights["stride"])[..., None] * step
        )
        return v + from_planes(correction), (fine, coarse, facts[0])
