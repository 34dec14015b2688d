"""Conjugate gradients for least squares, on a self-adjoint map that may be indefinite or singular."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, dot, power_of_two, safe_divide, zeros_like
from palmjax.core.compiling import standard_promotion
from palmjax.core.types import Scalar

Carry = tuple[Blocks, Blocks, Blocks, Array, Array]


@standard_promotion
def least_squares(
    apply: Callable[[Blocks], Blocks], b: Blocks, *, rtol: Scalar, max_iter: Array | int
) -> Blocks:
    """The shortest ``x`` that minimises ``‖apply(x) − b‖``, for a map whose norm is about 1."""
    # A tangent or a cotangent comes in the user's units, where its square may overflow or vanish.
    peak = power_of_two(jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(b)]).max())
    b = b / peak
    gradient = apply(b)
    first = dot(gradient, gradient)
    noise = 10 * jnp.finfo(first.dtype).eps

    def unfinished(carry: Carry) -> Array:
        _, residual, _, energy, count = carry
        # Past the rounding error of the gradient, a singular system would drift away.
        floor = jnp.maximum(jnp.maximum(rtol, noise) ** 2 * first, noise**2 * dot(residual, residual))
        return (energy > floor) & (count < max_iter)

    def improve(carry: Carry) -> Carry:
        x, residual, direction, energy, count = carry
        image = apply(direction)
        length = safe_divide(energy, dot(image, image))
        residual = residual - length * image
        gradient = apply(residual)
        new_energy = dot(gradient, gradient)
        return (
            x + length * direction,
            residual,
            gradient + new_energy / energy * direction,
            new_energy,
            count + 1,
        )

    return (
        peak
        * lax.while_loop(unfinished, improve, (zeros_like(gradient), b, gradient, first, jnp.int32(0)))[0]
    )
