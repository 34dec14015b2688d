"""How the steps are sped up.

At ``γ = 1`` and ``τ‖A‖² < 1`` the step is a primal–dual fixed-point map ``T``. A solve has two phases.

The opening is bold, and most easy problems end in it. Steps are over-relaxed, and ``β`` is kept above its
balance, so that small entries enter the support early. For a sparse unknown, ``τ`` follows the curvature that
the last step met, which on its support is far below ``‖A‖²``. An image under a penalty such as TV meets the
full curvature, and from a cold start it would overshoot and ring for some twenty steps. So there the
multiplier of the measurements starts with a small ``γ``, which damps that.

The rest is cautious, and follows the PDLP family of linear-programming solvers. It takes reflected
steps ``2Tz − z`` at a safe ``τ``, pulled towards an anchor with a fading weight (Halpern's iteration). The
steps from one anchor are an epoch. A restart ends it, and makes the latest point the anchor.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import Blocks, dot, safe_divide
from palmjax.solver.iteration.form import StandardForm

OPENING = 80
"""Steps."""

_DAMPED = 20  # steps, over which the damping falls by a factor e
_FIRST_PULL = 9  # The anchor's weight is 1/(steps + this). Halpern's own 1/(steps + 1) slows short epochs.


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
    def of(cls, form: StandardForm) -> "Opening":
        if form.A.penalties:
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


def mix(z: Carried, Tz: Carried, anchor: Carried, steps: Array, opening: Array, relaxation: Array) -> Carried:
    """The point after so many ``steps`` of an epoch. In the opening, only the first is pulled."""
    real = z.x.real.dtype
    pull = jnp.where(steps == 0, 1, jnp.where(opening, 0, 1 / (steps + _FIRST_PULL).astype(real)))
    new = (1 - pull) * relaxation
    # As a change to z, it rounds once at the size of z. A weighted sum of the points rounds several times.
    return jax.tree.map(lambda z, Tz, z0: z + (new * (Tz - z) + pull * (z0 - z)), z, Tz, anchor)


def follow_curvature(z: Carried, Tz: Carried, tau: Array, safe: Array) -> Array:
    """The longest ``τ`` that the step from ``z`` to ``Tz`` allows, within a modest growth."""
    dx, dAx = Tz.x - z.x, Tz.Ax - z.Ax
    allowed = safe_divide(dot(dx, dx), dot(dAx, dAx), jnp.inf)
    return jnp.clip(jnp.minimum(1.3 * tau, allowed), safe / 2, 30 * safe)
