"""How the steps are sped up, and how ``β`` and ``τ`` follow the problem.

At ``γ = 1`` and ``τ‖A‖² < 1`` the step is a primal–dual fixed-point map ``T``. A solve has two phases.

The opening is bold, and most easy problems end in it. Steps are over-relaxed, and ``β`` is kept above its
balance, so that small entries enter the support early. For a sparse unknown, ``τ`` follows the curvature that
the last step met, which on its support is far below ``‖A‖²``. An image under a penalty such as TV meets the
full curvature, and from a cold start it would overshoot and ring for some twenty steps. So there the
multiplier of the measurements starts with a small ``γ``, which damps that.

The rest is cautious, and follows the PDLP family of linear-programming solvers. It takes reflected
steps ``2Tz − z`` at a safe ``τ``, pulled towards an anchor with a fading weight (Halpern's iteration), and
restarts from the latest point when the fixed-point residual has fallen far enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import Blocks, dot, norm, safe_divide
from palmjax.iteration.problem import Problem
from palmjax.iteration.stride import in_metric

OPENING = 80
"""Steps."""

_DAMPED = 20  # steps, over which the damping falls by a factor e


class Opening(NamedTuple):
    """The constants of the opening."""

    beta: float
    """The first ``β``, for data of mean size 1."""
    stiffness: float
    """How many times its balance ``β`` is kept at first."""
    rise: float
    """The largest factor on ``β`` at a check. A high ``β`` slows ``x``, which looks like a call for more."""
    relaxation: float
    damping: float
    """``1 − γ`` at the first step from a cold start."""

    @classmethod
    def of(cls, problem: Problem) -> "Opening":
        if problem.A.penalties:
            return cls(beta=6, stiffness=2.5, rise=2.5, relaxation=1.8, damping=0.85)
        # A τ that follows the curvature leaves less room to over-relax.
        return cls(beta=2, stiffness=4, rise=10, relaxation=1.3, damping=0)


def data_gamma(damping: Array, steps: Array) -> Array:
    """The ``γ`` of the measurements after so many steps."""
    return 1 - jnp.where(steps < OPENING, damping * jnp.exp(steps.astype(damping.dtype) / -_DAMPED), 0)


class Carried(NamedTuple):
    """An `Iterate` without its finite differences; and the last residual, if the misfit lags."""

    x: Array
    Ax: Blocks
    y: Blocks
    r: Array | None


class Epoch(NamedTuple):
    """The stretch since the last restart."""

    anchor: Carried
    steps: Array
    first_residual: Array
    last_residual: Array


def mix(z: Carried, Tz: Carried, anchor: Carried, steps: Array, opening: Array, relaxation: Array) -> Carried:
    """The point after so many ``steps`` of an epoch. The opening has no pull."""
    real = z.x.real.dtype
    # A gentler start than Halpern's 1/2 suits short epochs.
    pull = jnp.where(steps == 0, 1, jnp.where(opening, 0, 1 / (steps + 9).astype(real)))
    new = (1 - pull) * relaxation
    # As a change to z, it rounds once at the size of z. A weighted sum of the points rounds several times.
    return jax.tree.map(lambda z, Tz, z0: z + (new * (Tz - z) + pull * (z0 - z)), z, Tz, anchor)


def reflection(curvature: Array) -> Array:
    """The relaxation after the opening, given the ``curvature`` ``τ‖AΔx‖²/‖Δx‖²`` that the last step met.

    Relaxation ``ρ`` shrinks the energy of a mode of curvature ``s`` by ``1 − ρ(2 − ρ)s``. Slow modes gain
    from a full reflection. Stiff ones then ring undamped, and magnify rounding until it holds the gap open.
    """
    return 2 - jnp.minimum(curvature, 1) ** 2


def follow_curvature(z: Carried, Tz: Carried, tau: Array, safe: Array) -> Array:
    """The longest ``τ`` that the step from ``z`` to ``Tz`` allows, within a modest growth."""
    dx, dAx = Tz.x - z.x, Tz.Ax - z.Ax
    allowed = safe_divide(dot(dx, dx), dot(dAx, dAx), jnp.inf)
    return jnp.clip(jnp.minimum(1.3 * tau, allowed), safe / 2, 30 * safe)


def primal_distance(problem: Problem, old: Carried, new: Carried, tau: Array) -> Array:
    """``‖Δx‖``. A residual that lags is a primal variable too; left out, it would drive β ever higher."""
    dx = norm(in_metric(new.x - old.x, problem.A.stride))
    if old.r is None or new.r is None:
        return dx
    return jnp.hypot(dx, jnp.sqrt(tau) * problem.misfit.lag_length(new.r - old.r))


def rebalance(
    problem: Problem, anchor: Carried, z: Carried, beta: Array, tau: Array, iterations: Array
) -> Array:
    """Move ``β``, in logarithm, towards ``√τ‖Δy‖/‖Δx‖`` over the epoch. Rounding sets a floor on both."""
    noise = 10 * jnp.finfo(beta.dtype).eps
    dx = primal_distance(problem, anchor, z, tau) + noise * norm(z.x)
    dy = norm(z.y - anchor.y) + noise * norm(z.y)
    change = safe_divide(jnp.sqrt(tau) * dy, beta * dx, jnp.where(dy > 0, jnp.inf, 1))
    left = jnp.maximum(1 - iterations.astype(beta.dtype) / OPENING, 0)
    opening = Opening.of(problem)
    # Without an anchor, a β that is too low looks balanced; so in the opening it falls only slowly.
    bold = jnp.clip((opening.stiffness**left * change) ** 0.7, 0.7, opening.rise)
    return beta * jnp.where(left > 0, bold, jnp.clip(jnp.sqrt(change), 0.1, 10))


def is_due(epoch: Epoch, residual: Array, iterations: Array) -> Array:
    """Epochs are short early on, while β is still far off, and grow long where a hard problem needs it."""
    return (
        (iterations <= OPENING)
        | (residual <= 0.2 * epoch.first_residual)
        | ((residual <= 0.8 * epoch.first_residual) & (residual > epoch.last_residual))
        | (epoch.steps >= jnp.maximum(0.1 * iterations, 0.36 * (iterations - 400)))
    )
