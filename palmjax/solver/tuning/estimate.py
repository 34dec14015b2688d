"""A rough μ from the size of the noise, which starts and steers the search."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import root_mean_square, safe_divide, scaled_norm
from palmjax.core.types import PyTree
from palmjax.ops.analysis import white_noise
from palmjax.prox.terms import Term, Zero
from palmjax.solver.problem import Problem
from palmjax.solver.scaling.units import prior_slope

_NOISE_WEIGHT = 0.7  # the best μ, over that which just balances the noise


def gradient(f: Term, v: PyTree, reach: float = 0.1) -> PyTree:
    """From a proximal step that moves ``v`` by about ``reach`` of its size. Its length is bisected."""

    def size(x: PyTree) -> Array:
        return scaled_norm(jnp.stack([scaled_norm(leaf) for leaf in jax.tree.leaves(x)]))

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_short = size(v - f.prox(v, jnp.exp(middle))) < reach * size(v)
        return jnp.where(is_short, middle, ends[0]), jnp.where(is_short, ends[1], middle)

    bound = jnp.full_like(size(v), 60)
    t = jnp.exp(lax.fori_loop(0, 7, halve, (-bound, bound))[0])
    return (v - f.prox(v, t)) / t


def measured_slope(problem: Problem) -> Array:
    """The size of an entry of the prior's gradient. A term that states none is tried at a rough ``x``."""
    (direct, penalties), A, b = problem.split, problem.A, problem.b
    if all(f.knows("slope") for f in problem.split.terms):
        return prior_slope(problem)
    back = A.adjoint(safe_divide(b, scaled_norm(b)))
    back = safe_divide(back, scaled_norm(back)).astype(problem.x_dtype)
    x = back * safe_divide(scaled_norm(b), scaled_norm(A.apply(back)))
    slope = sum(
        f.slope() if f.knows("slope") else root_mean_square(jax.tree.leaves(gradient(f, v))[0])
        for f, v in [(direct or Zero(), x), *((D.f, D.apply(x)) for D in penalties)]
    )
    return jnp.where(jnp.isfinite(slope) & (slope > 0), slope, 1).astype(b.real.dtype)


def estimate_mu(problem: Problem, noise: Array, slope: Array) -> Array:
    """About the μ at which noise of this size pulls on ``x`` as hard as a prior of that slope does."""
    draws = white_noise(problem.b.shape, problem.b.dtype, 2)
    # Predictions above the data are in the domain of any fit for counts.
    r = -noise * 3**0.5 * jnp.abs(draws).astype(draws.dtype)
    return balancing_mu(problem, gradient(problem.fit.misfit(problem.b), r), slope)


def balancing_mu(problem: Problem, pull: Array, slope: Array) -> Array:
    """The same for noise at which the fit's gradient has the sizes of ``pull``, and random signs."""
    signs = jnp.sign(white_noise(pull.shape, pull.real.dtype, 2))
    return _NOISE_WEIGHT * root_mean_square(problem.A.adjoint(pull * signs)) / slope
