"""Longer steps along a constant that ``A`` barely sees, where bounds rule out a change of variables.

The step measures ``Δx`` in a metric in which a constant is some factor shorter. The prox in that metric
is the usual one after a shift of all entries, and the shift solves one piecewise linear equation.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.types import Scalar
from palmjax.prox.terms import Term

_MOST_STEPS = 30


class Stride(NamedTuple):
    """If it ``is_long``, a step goes ``factor`` times further along a constant than it otherwise would."""

    is_long: Array
    factor: Array


def in_metric(x: Array, stride: Stride | None) -> Array:
    """A vector whose length is that of ``x`` in the step's metric."""
    if stride is None:
        return x
    return lax.cond(stride.is_long, lambda: x - x.mean() + x.mean() / stride.factor, lambda: x)


def prox_in_metric(bounds: Term, x: Array, change: Array, t: Scalar, stride: Stride | None) -> Array:
    """The step from ``x`` whose gradient alone would make this ``change``."""
    if stride is None:
        return bounds.prox(x + change, t)
    zero = jnp.zeros((), x.dtype)
    shift = lax.cond(stride.is_long, lambda: _shift(bounds, x, change, t, stride), lambda: zero)
    return bounds.prox(x + change + shift, t)


def _shift(bounds: Term, x: Array, change: Array, t: Scalar, stride: Stride) -> Array:
    short = stride.factor**-2

    def newton(now: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        """For ``shift = (1 − short)·mean(Δx)``, arranged so that nothing large cancels."""
        shift, _, steps = now
        v = x + change + shift
        clipped = bounds.prox(v, t) - v
        is_held = jnp.abs(clipped) > 4 * jnp.finfo(x.dtype).eps * jnp.abs(v)
        excess = short * shift - (1 - short) * jnp.mean(change + jnp.where(is_held, clipped, 0))
        move = excess / (short + (1 - short) * is_held.mean(dtype=x.dtype))
        return shift - move, jnp.abs(move) > 1e-4 * jnp.abs(shift), steps + 1

    start = (jnp.zeros((), x.dtype), stride.is_long, jnp.int32(0))
    return lax.while_loop(lambda now: now[1] & (now[2] < _MOST_STEPS), newton, start)[0]
