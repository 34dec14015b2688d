"""A first iterate that is better than zero."""

import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from palmjax.core.blocks import dot, safe_divide
from palmjax.ops.base import Operator


def best_constant(A: Operator, b: Array, dtype: DTypeLike) -> Array:
    """The real constant that fits ``b`` best; or zero, if ``A`` all but ignores constants."""
    flat = A.apply(jnp.ones(A.in_shape, dtype))
    energy = dot(flat, flat)
    seen = energy > 1e-6 * A.shape[1]
    return jnp.full(A.in_shape, jnp.where(seen, safe_divide(dot(flat, b), energy), 0), dtype)
