"""Giving an image from a coarser grid the detail that the measurements hold and that grid could not."""

from collections.abc import Hashable

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import safe_divide
from palmjax.core.closures import user_code_key
from palmjax.core.compiling import compiled
from palmjax.learning.network.conditioning import condition_for_network
from palmjax.learning.network.layers import Bounds
from palmjax.ops.base import Operator

STEPS = 20
"""More would fit the noise."""


def refit(A: Operator, b: Array, image: Array, bounds: Bounds | None) -> Array:
    """Accelerated, projected gradient steps from ``image`` on the whitened squares."""
    return _refit(A, b, image, bounds, code=user_code_key(lambda A, x: A.adjoint(A.apply(x)), A, image))


@compiled("code")
def _refit(A: Operator, b: Array, image: Array, bounds: Bounds | None, *, code: Hashable) -> Array:
    A, W, size = condition_for_network(A, b)
    b = safe_divide(b if W is None else W.apply(b), size)

    def descend(carry: tuple[Array, Array], momentum: Array) -> tuple[tuple[Array, Array], None]:
        last, ahead = carry
        x = ahead - A.adjoint(A.apply(ahead) - b).real
        x = (x if bounds is None else jnp.clip(x, *bounds)).astype(image.dtype)
        return (x, x + momentum * (x - last)), None

    counts = jnp.arange(STEPS, dtype=image.dtype)
    return lax.scan(descend, (image, image), counts / (counts + 3))[0][0]
