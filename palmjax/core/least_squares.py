"""Conjugate gradients for least squares (CGLS), on a linear map of any rank."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import dot, safe_divide, zeros_like
from palmjax.core.compiling import standard_promotion
from palmjax.core.types import PyTree

LinearMap = Callable[[PyTree], PyTree]


class Descent(NamedTuple):
    """How far conjugate gradients have come."""

    x: PyTree
    residual: PyTree
    """``b − Ax``."""
    direction: PyTree
    energy: Array
    """The squared length of the gradient."""
    first_energy: Array
    stretch: Array
    """The largest ``‖Ap‖²/‖p‖²`` that a step has met."""
    steps: Array
    is_stuck: Array


@standard_promotion
def least_squares(
    apply: LinearMap,
    adjoint: LinearMap,
    b: PyTree,
    is_done: Callable[[Descent], Array],
    gradient: PyTree = None,
    bias: PyTree = None,
) -> Descent:
    """The shortest ``x`` that minimises ``½‖Ax − b‖² − ⟨bias, x⟩``, for an ``A`` whose norm is about 1.

    ``gradient`` is ``Aᴴb + bias``, if that is at hand.
    """

    def descent_at(residual: PyTree) -> PyTree:
        return adjoint(residual) if bias is None else adjoint(residual) + bias

    gradient = descent_at(b) if gradient is None else gradient
    first = dot(gradient, gradient)

    def improve(now: Descent) -> Descent:
        image = apply(now.direction)
        curvature = dot(image, image)
        stretch = safe_divide(curvature, dot(now.direction, now.direction))
        # Where A gives only rounding error, a step would be huge and meaningless.
        is_stuck = ~(stretch > (10 * jnp.finfo(first.dtype).eps) ** 2)
        length = jnp.where(is_stuck, 0, safe_divide(now.energy, curvature))
        residual = now.residual - length * image
        gradient = descent_at(residual)
        energy = dot(gradient, gradient)
        return now._replace(
            x=now.x + length * now.direction,
            residual=residual,
            direction=gradient + energy / now.energy * now.direction,
            energy=energy,
            stretch=jnp.maximum(now.stretch, stretch),
            steps=now.steps + 1,
            is_stuck=is_stuck,
        )

    start = Descent(zeros_like(gradient), b, gradient, first, first, 0 * first, jnp.int32(0), first == 0)
    return lax.while_loop(lambda now: ~(is_done(now) | now.is_stuck), improve, start)
