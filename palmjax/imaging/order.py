"""Noticing that an operator takes the pixels column by column, as MATLAB's ``x(:)`` has them.

Pixels that are neighbours across columns then lie ``height`` apart in the flattened image, not ``width``. The
back-projection shows that as a peak of its autocorrelation, which no prior has yet smoothed away. A square
image gives no sign, but is then merely transposed.
"""

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import dot, safe_divide, scaled_norm
from palmjax.ops.base import Operator
from palmjax.solver.report import Doubt

_SHORTEST_SIDE = 8


def column_order(A: Operator, b: Array, x: Array) -> tuple[Doubt, ...]:
    """The `Problem.inspect` of a picture. It needs no ``x``."""
    height, width, *_ = A.in_shape
    if height == width or min(height, width) < _SHORTEST_SIDE:
        return ()
    A, b = lax.stop_gradient((A, b))
    flat = A.apply(jnp.ones(A.in_shape, b.real.dtype))
    flat = safe_divide(flat, scaled_norm(flat))
    back = A.adjoint(b - dot(flat, b) * flat).real.reshape(height * width, -1)
    back = safe_divide(back - back.mean(), scaled_norm(back - back.mean()))

    def correlation(lag: int) -> Array:
        return dot(back[lag:], back[:-lag])

    rivals = jnp.stack([correlation(lag) for lag in (width, height // 2, height + height // 2)])
    text = (
        "the operator seems to take the pixels in column order, as MATLAB's x(:) has them; if so, give the "
        f"shape as {width} × {height} and transpose the result"
    )
    return (Doubt(correlation(height) > rivals.max() + 4 / back.size**0.5, text),)
