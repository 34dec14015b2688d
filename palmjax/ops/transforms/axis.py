"""Helpers for separable transforms, which see an array as ``(before, axis, after)``."""

import math
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.dtypes import HIGHEST


def along(function: Callable[[Array], Array], x: Array, axis: int) -> Array:
    """Apply a shape-preserving function of ``(before, axis, after)`` arrays along one axis of ``x``."""
    return function(x.reshape(math.prod(x.shape[:axis]), x.shape[axis], -1)).reshape(x.shape)


def multiply(matrix: np.ndarray, x: Array) -> Array:
    """``matrix @ x`` over the last axis but one, in the layout that needs no transpose of ``x``."""
    matrix = matrix.astype(x.dtype)
    *batch, size, after = x.shape
    if after == 1:
        return jnp.matmul(x.reshape(-1, size), matrix.T.copy(), precision=HIGHEST).reshape(*batch, -1, 1)
    stack = x.reshape(-1, size, after)
    product = jnp.matmul(jnp.broadcast_to(matrix, (len(stack), *matrix.shape)), stack, precision=HIGHEST)
    return product.reshape(*batch, -1, after)
