"""Finding the few singular values that tower over the rest of an operator, from products with it alone.

Patterns of 0 and 1 all see the mean of the image, which gives ``A`` one singular value some hundred times the
others. Steps that are safe for that one are useless for the rest.
"""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import safe_divide
from palmjax.core.dtypes import real_dtype
from palmjax.ops.algebra.directions import Directions, combination, coordinates, orthonormalised
from palmjax.ops.algebra.whitening import Whitening
from palmjax.ops.analysis import white_noise, with_margin
from palmjax.ops.base import Operator

_MOST_DIRECTIONS = 4  # enough for the means of three colour channels
_STEPS = 8
_TOWERING = 2.5  # times the median Ritz value, which for a spectrum without a gap is about 0.7 of the largest


def _largest_outside(A: Operator, found: Array, salt: Array) -> tuple[Array, Array]:
    """Ritz values of ``A`` beyond the left singular vectors ``found``, rising; and the largest's vector."""
    known = len(found)

    def extend(index: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        u, basis, gains, rows = carry
        u = orthonormalised(u, basis)
        basis, back = basis.at[known + index].set(u), A.adjoint(u)
        gain = jnp.abs(back).max()
        image = A.apply(safe_divide(back, gain)).astype(u.dtype)
        return image, basis, gains.at[index].set(gain), rows.at[index].set(coordinates(basis, image)[known:])

    real = found.real.dtype
    basis = jnp.concatenate([found, jnp.zeros((_STEPS, *A.out_shape), found.dtype)])
    start = (
        white_noise(A.out_shape, found.dtype, salt),
        basis,
        jnp.zeros(_STEPS, real),
        jnp.zeros((_STEPS,) * 2, real),
    )
    _, basis, gains, rows = lax.fori_loop(0, _STEPS, extend, start)
    peak = gains.max()
    lower = safe_divide(gains, peak)[:, None] * safe_divide(rows, peak)  # the triangle of A Aᴴ in that basis
    squares, vectors = jnp.linalg.eigh(lower, symmetrize_input=False)
    return peak * jnp.sqrt(jnp.abs(squares)), combination(basis[known:], vectors[:, -1])


def deflation(A: Operator, dtype: DTypeLike) -> tuple[Whitening, Array]:
    """The `Whitening` that shrinks the towering singular values to the largest other one, and that one.

    Lanczos steps see a repeated value only once, so they are run again after each vector that they find.
    """
    A = lax.stop_gradient(A)

    def search(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        _, count, found, sizes = carry
        values, vector = _largest_outside(A, found, 2 * count)
        towers = (values[-1] > _TOWERING * values[_STEPS // 2 - 1]) & (count < _MOST_DIRECTIONS)
        found = jnp.where(towers, found.at[count].set(vector), found)
        return (
            towers,
            count + towers,
            found,
            sizes.at[count].set(jnp.where(towers, values[-1], with_margin(values))),
        )

    found = jnp.zeros((_MOST_DIRECTIONS, *A.out_shape), dtype)
    start: tuple[Array, ...] = (
        jnp.asarray(True),
        jnp.int32(0),
        found,
        jnp.zeros(len(found) + 1, real_dtype(dtype)),
    )
    _, count, found, sizes = lax.while_loop(lambda carry: carry[0], search, start)
    # Where the rank of A is used up, what remains is rounding error, and no level to shrink to.
    level = jnp.where(sizes > jnp.finfo(dtype).eps ** 0.6 * sizes[0], sizes, sizes[0]).min()
    scales = jnp.minimum(safe_divide(level, sizes[:-1], 1), 1)
    return Whitening(Directions(A.out_shape, (len(found),), found, count > 0), scales), level
