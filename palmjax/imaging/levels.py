"""The scale of an image, as its measurements show it."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import root_mean_square, safe_divide
from palmjax.core.compiling import interpreted
from palmjax.ops.analysis import row_length
from palmjax.priors.constraints import Range
from palmjax.solver.problem import Problem
from palmjax.solver.scaling.baseline import best_multiple

_PALE = 0.03  # of white; even a pale photograph has a larger standard deviation
_LEAST_MU = 1e-4  # of white, for rows of length 1


class Levels(NamedTuple):
    white: Array
    """The range from black to white: known, or else a guess."""
    least_mu: Array
    """The μ at which the fit is as good as exact."""


@interpreted("unit_rows")
def levels_of(problem: Problem, limits: Range, *, unit_rows: bool) -> Levels:
    """``unit_rows`` says that the rows of the operator are known to have length 1."""
    A, b = problem.A, problem.b
    gain = jnp.ones_like(limits.lower, shape=()) if unit_rows else row_length(A, b.dtype)
    span, guess = jnp.max(limits.upper - limits.lower), 2 * safe_divide(root_mean_square(b), gain)
    white = jnp.where(jnp.isfinite(span), span, guess)
    # On a large baseline, the levels that matter are those of the detail.
    detail = best_multiple(A.apply(jnp.ones(A.in_shape, white.dtype)), b)[1] / b.size**0.5
    contrast = safe_divide(detail, gain * white)
    white *= jnp.where((contrast > 1e-5) & (contrast < _PALE), 6 * contrast, 1)
    return lax.stop_gradient(Levels(white, _LEAST_MU * white * gain**2))
