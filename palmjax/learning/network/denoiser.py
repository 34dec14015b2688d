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

from palmjax.core.blocks import dot, safe_sqrt
from palmjax.core.dtypes import HIGHEST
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

INPUTS = 3 * FOLD**2

LOCAL = (0.11, 0.19)
"""Below the first sampling ratio the power of the error is measured locally, above the second over the whole
plane, and between them the two are blended."""


def _error_power(error: Array, share: Array) -> Array:
    """The mean square of the error, against which the activation tells detail from error.

    Block sensing keeps each block's error within it. At low ratios a busy block's error is far above the
    plane's mean, and would pass for detail and grow from layer to layer.
    """
    whole = jnp.clip((share - LOCAL[0]) / (LOCAL[1] - LOCAL[0]), 0, 1)
    return whole * jnp.mean(error**2, axis=(1, 2))[:, None, None, None] + (1 - whole) * local_mean(error**2)


def _sampling_ratio(A: Operator, dtype: DTypeLike) -> Array:
    """The share of white noise that ``A`` keeps. Unlike its shape, this sees through masks."""
    kept = A.apply(jax.random.rademacher(jax.random.key(0), A.in_shape, jnp.int8).astype(dtype))
    return jnp.maximum(dot(kept, kept) / A.shape[1], 1e-3)


class Denoiser(LearnedProx):
    """Two convolutions for each layer, on features that pass from layer to layer.

    They read the gradient of the iterate and the step just taken from it, ``v − x``. That step is the error
    plus white noise; its size sets where the activation bends, and the sampling ratio sets its gains.
    """

    needs_real: ClassVar[bool] = True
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
    def unroll(self) -> bool:
        return True

    @property
    def width(self) -> int:
        return int(self.weights["contract"].shape[-1])

    def start(self, A: Operator, b: Array, x0: Array | None, dtype: DTypeLike) -> tuple[Array, PyTree]:
        shape = A.in_shape
        check_image(shape)
        features = jnp.zeros((math.prod(shape[2:]), *cells(shape), self.width), dtype)
        return smooth_estimate(A, b, dtype) if x0 is None else x0, (features, _sampling_ratio(A, dtype))

    def limit(self, x: Array, residual: Array) -> Array:
        return residual_limit(x, residual)

    def __call__(self, weights: PyTree, v: Array, t: Array, context: Context) -> tuple[Array, PyTree]:
        features, share = context.memory
        x, error = to_planes(context.x), to_planes(v - context.x) / share
        level = safe_sqrt(_error_power(error, share) + (1e-6 * context.unit) ** 2)
        # Each plane is told the ratio, and whether it is grey, brightness or a difference of colours.
        roles = [(0, 0)] if len(x) == 1 else [(1, 0), (0, 1), (0, 1)]
        facts = jnp.array([[1, jnp.log(5 * share), *role] for role in roles], x.dtype)
        gain, shift = (
            jnp.matmul(facts, weights[name], precision=HIGHEST)[:, None, None] for name in ("gains", "shifts")
        )

        inputs = jnp.concatenate([features, *map(fold, (*differences(x), error))], axis=-1)
        hidden = convolve(inputs, weights["expand"]) * (1 + gain) + level * shift
        hidden *= 0.5 + 0.5 * hidden * lax.rsqrt(hidden**2 + level**2)
        features += convolve(hidden, weights["contract"])
        correction = jnp.matmul(features, weights["readout"], precision=HIGHEST)
        return v + from_planes(unfold(correction, v.shape)), (features, share)
