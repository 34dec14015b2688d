"""How the steps are sped up, and how ``β`` and ``τ`` follow the problem.

At ``γ = 1`` and ``τ‖A‖² < 1`` the step is a primal–dual fixed-point map ``T``. A solve has two phases.

The opening is bold, and most easy problems end in it. Steps are over-relaxed. ``τ`` follows the curvature
that the last step met, which on a sparse support is far below ``‖A‖²``. ``β`` is kept above its balance, so
that small entries enter the support early.

The rest is cautious, and follows the PDLP family of linear-programming solvers. It takes reflected
steps ``2Tz − z`` at a safe ``τ``, pulled towards an anchor with a fading weight (Halpern's iteration), and
restarts from the latest point when the fixed-point residual has fallen far enough.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import Blocks, dot, norm, safe_divide
from palmjax.fits.misfit import Misfit

OPENING = 80
"""Steps."""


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


def mix(z: Carried, Tz: Carried, anchor: Carried, steps: Array, opening: Array, relaxation: float) -> Carried:
    """The point after so many ``steps`` of an epoch. The opening has its own ``relaxation``, and no pull."""
    real = z.x.real.dtype
    # A gentler start than Halpern's 1/2 suits short epochs.
    pull = jnp.where(steps == 0, 1, jnp.where(opening, 0, 1 / (steps + 9).astype(real)))
    new = (1 - pull) * jnp.where(opening, relaxation, 2).astype(real)
    return jax.tree.map(lambda z, Tz, z0: (1 - pull - new) * z + new * Tz + pull * z0, z, Tz, anchor)


def follow_curvature(z: Carried, Tz: Carried, tau: Array, safe: Array) -> Array:
    """The longest ``τ`` that the step from ``z`` to ``Tz`` allows, within a modest growth."""
    dx, dAx = Tz.x - z.x, Tz.Ax - z.Ax
    allowed = safe_divide(dot(dx, dx), dot(dAx, dAx), jnp.inf)
    return jnp.clip(jnp.minimum(1.3 * tau, allowed), safe / 2, 30 * safe)


def primal_distance(misfit: Misfit, old: Carried, new: Carried, tau: Array) -> Array:
    """``‖Δx‖``. A residual that lags is a primal variable too; left out, it would drive β ever higher."""
    if old.r is None or new.r is None:
        return norm(new.x - old.x)
    return jnp.hypot(norm(new.x - old.x), jnp.sqrt(tau) * misfit.lag_length(new.r - old.r))


def rebalance(
    misfit: Misfit, anchor: Carried, z: Carried, beta: Array, tau: Array, iterations: Array
) -> Array:
    """Move ``β``, in logarithm, towards ``√τ‖Δy‖/‖Δx‖`` over the epoch. Rounding sets a floor on both."""
    noise = 10 * jnp.finfo(beta.dtype).eps
    dx = primal_distance(misfit, anchor, z, tau) + noise * norm(z.x)
    dy = norm(z.y - anchor.y) + noise * norm(z.y)
    change = safe_divide(jnp.sqrt(tau) * dy, beta * dx, jnp.where(dy > 0, jnp.inf, 1))
    left = jnp.maximum(1 - iterations.astype(beta.dtype) / OPENING, 0)
    # Without an anchor, a β that is too low looks balanced; so in the opening it falls only slowly.
    bold = jnp.clip((4**left * change) ** 0.7, 0.7, 10)
    return beta * jnp.where(left > 0, bold, jnp.clip(jnp.sqrt(change), 0.1, 10))


def is_due(epoch: Epoch, residual: Array, iterations: Array) -> Array:
    """Epochs are short early on, while β is still far off, and grow long where a hard problem needs it."""
    return (
        (iterations <= OPENING)
        | (residual <= 0.2 * epoch.first_residual)
        | ((residual <= 0.8 * epoch.first_residual) & (residual > epoch.last_residual))
        | (epoch.steps >= jnp.maximum(0.1 * iterations, 0.36 * (iterations - 400)))
    )
