"""Solving for the difference from a constant, under a prior that is blind to constants.

Total variation would find a large baseline only slowly. The baseline would also set the units and the size of
the solution in the certificate, and its rounding errors would drown the detail.
"""

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import dot, norm, safe_divide, scaled_norm, weighted_mean
from palmjax.prox.split import Split
from palmjax.solver.problem import Problem

_DOMINANT = 0.2  # the most of the data's length that a baseline may leave unexplained


def without_baseline(problem: Problem) -> tuple[Array, Split, Array | None]:
    """The data and the prior for ``x − c``, and the constant ``c``; None where no constant could help."""
    A, b, (direct, penalties) = problem.A, problem.b, problem.split
    # Less its baseline, the rounding error of the data could make more equations than unknowns inconsistent.
    fragile = problem.fit.is_constraint and A.shape[0] >= A.shape[1]
    movable = direct is None or direct.shifted(jnp.zeros((), b.real.dtype)) is not None
    if fragile or not movable or problem.x_dtype.kind == "c" or not penalties:
        return b, problem.split, None
    ones, used = jnp.ones(A.in_shape, problem.x_dtype), problem.fit.misfit(b).used_rows()
    response = A.apply(ones)
    seen, data = lax.stop_gradient((response, b) if used is None else (used * response, used * b))
    if problem.fit.misfit(b).ignores_offset:
        seen, data = (jnp.where(v == 0, 0, v - weighted_mean(v, v != 0)) for v in (seen, data))
    c, left = best_multiple(seen, data)
    share, eps = safe_divide(left, scaled_norm(data)), jnp.finfo(left.dtype).eps
    fixed = lax.stop_gradient(penalties)
    helps = lax.cond(
        (share < _DOMINANT) & (share > 100 * eps),
        # These ones depend on the data, or XLA would work out their differences while it compiles.
        lambda: norm([D.apply(jnp.sign(share) * ones) for D in fixed]) == 0,
        lambda: False,
    )
    c = jnp.where(helps, c, 0)
    return b - c * response, Split(direct and direct.shifted(c), penalties), c


def best_multiple(response: Array, b: Array) -> tuple[Array, Array]:
    """The real ``c`` for which ``c · response`` is nearest to ``b``, and the distance."""
    size = scaled_norm(response)
    c = safe_divide(dot(safe_divide(response, size), b), size)
    return c, scaled_norm(b - c * response)
