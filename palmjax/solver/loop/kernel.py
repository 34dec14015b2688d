"""All of the loop that touches arrays: a chunk of steps, and the sums by which the policy judges it."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, norm, safe_divide, select, zeros_like
from palmjax.core.compiling import compiled, interpreted
from palmjax.core.types import Flag, Scalar
from palmjax.prox.terms import CLOSED_FORM
from palmjax.solver.iteration.form import StandardForm
from palmjax.solver.iteration.step import Iterate, Move
from palmjax.solver.iteration.stride import in_metric
from palmjax.solver.loop.acceleration import OPENING, Carried, Opening, data_gamma, follow_curvature, mix
from palmjax.solver.loop.certificate import certify, objective_of, violation_of
from palmjax.solver.loop.pending import Pending, pack


class Chunk(NamedTuple):
    """What the policy asks of the kernel."""

    steps: Array
    iterations: Array
    """The steps before this chunk."""
    epoch_steps: Array
    """Those of them since the last restart."""
    since_best: Array
    """Those of them since the best point so far."""
    beta: Array
    tau: Array
    safe_tau: Array
    relaxation: Array
    damping: Array
    tol: Array


class Kept(NamedTuple):
    """Points from earlier chunks."""

    anchor: Carried
    best_x: Array


class Sums(NamedTuple):
    """What the kernel tells the policy about the last step of a chunk, from ``z`` to ``Tz``."""

    gap: Array
    violation: Array
    infeasible: Array
    objective: Array
    tau: Array
    dx: Array
    """``‖Δx‖``."""
    dAx: Array
    primal_step: Array
    """``‖Δx‖``, with the change of a residual that lags."""
    dual_step: Array
    primal_travel: Array
    """Likewise, from the anchor to ``Tz``."""
    dual_travel: Array
    x_size: Array
    y_size: Array


def _primal_distance(form: StandardForm, old: Carried, new: Carried, tau: Array) -> Array:
    """``‖Δx‖``. A residual that lags is a primal variable too; left out, it would drive β ever higher."""
    dx = norm(in_metric(new.x - old.x, form.A.stride))
    if old.r is None or new.r is None:
        return dx
    return jnp.hypot(dx, jnp.sqrt(tau) * form.misfit.lag_length(new.r - old.r))


@compiled(donate=(1, 2))
def take_steps(form: StandardForm, last: Pending, kept: Kept, chunk: Chunk) -> tuple[Pending, Kept, Sums]:
    """The last step of the chunk, and its `Sums`.

    It first keeps the point where the last chunk ended, if the policy chose it. That is done in place here,
    where the loop would have to hold a copy while the policy decides.
    """
    _, iterations, epoch_steps, since_best, beta, tau, safe_tau, relaxation, damping, tol = chunk
    anchor = select((iterations > 0) & (epoch_steps == 0), last.end(form), kept.anchor)
    best_x = select((iterations > 0) & (since_best == 0), last.moved.x, kept.best_x)
    is_opening = iterations < OPENING

    def accelerate(taken: Array, carry: tuple[Pending, Array]) -> tuple[Pending, Array]:
        last, tau = carry
        if form.A.penalties:
            Tz = last.end(form, data_gamma(damping, iterations + taken))
        else:
            Tz = last.end(form)
            tau = jnp.where(is_opening & (taken > 0), follow_curvature(last.z, Tz, tau, safe_tau), tau)
        z = mix(last.z, Tz, anchor, epoch_steps + taken, is_opening, relaxation)
        return Pending.taken(form, z, beta, tau), tau

    last, tau = lax.fori_loop(jnp.int32(0), chunk.steps, accelerate, (last, tau))
    z, Tz, (form, evidence) = last.z, last.end(form), last.evidence(form, tau)
    sums = Sums(
        *certify(form, evidence, tol),
        tau=tau,
        dx=norm(in_metric(Tz.x - z.x, form.A.stride)),
        dAx=norm(form.A.recall(Tz.x - z.x, Tz.Ax - z.Ax)),
        primal_step=_primal_distance(form, z, Tz, tau),
        dual_step=norm(Tz.y - z.y),
        primal_travel=_primal_distance(form, anchor, Tz, tau),
        dual_travel=norm(Tz.y - anchor.y),
        x_size=norm(Tz.x),
        y_size=norm(Tz.y),
    )
    return last, Kept(anchor, best_x), sums


class Outset(NamedTuple):
    """What the policy needs to know of the starting point."""

    beta: Array
    is_cold: Array
    """False if the start is a solution, with its multipliers and its β."""
    is_optimal: Array
    violation: Array
    """Infinite if it is outside the prior's bounds."""
    objective: Array


def _zero_is_optimal(form: StandardForm) -> tuple[Flag, Blocks]:
    """Whether the prior outweighs the fit at ``x = 0``, and the multiplier that shows it."""
    A, b, prior, misfit = form.A, form.data, form.prior, form.misfit
    if A.penalties or not (misfit.knows("subgradient") and all(map(prior.knows, CLOSED_FORM))):
        return False, zeros_like(form.b)
    # It must depend on the data: in JAX 0.12, an FFT of a constant may get a layout that the CPU refuses.
    u = Blocks(misfit.subgradient(b) + 0 * b)
    Au, eps = A.adjoint(u), jnp.finfo(b.dtype).eps
    at_zero = norm(prior.prox(jnp.zeros_like(Au), 1.0)) == 0
    tight = prior.conjugate(Au) + prior.value(jnp.zeros_like(Au)) <= 0
    optimal = prior.has_gap() & at_zero & (prior.gauge(Au) <= 1 + 32 * eps) & tight
    return optimal & (misfit.violation(b, b, b, 0.0) == 0), u


@interpreted()
def begin(
    form: StandardForm, x: Array | None, y: Blocks | None, last_beta: Scalar, tol: Array
) -> tuple[Pending, Kept, Outset]:
    """A step of no length, the first anchor, and the `Outset`. If zero is optimal, the step says so."""
    b, real = form.b, form.data.real.dtype
    (x, Ax), y, is_cold = form.start_at(x), y or zeros_like(b), ~jnp.asarray(last_beta > 0)
    r = jnp.where(is_cold, 0, b[0] - Ax[0])  # Only a solution's residual is a better guess than zero.
    beta = safe_divide(Opening.of(form).beta, jnp.abs(b[0]).mean(), 1).astype(real)
    beta = jnp.where(is_cold, beta, jnp.clip(last_beta, beta, 1000 * beta))  # Too low is costly.
    anchor, (is_optimal, u) = pack(form, Iterate(x, Ax, y), r), _zero_is_optimal(form)
    idle = zeros_like(Pending(anchor, Move(b, x, x, anchor.Ax), beta))
    idle = idle._replace(z=idle.z._replace(y=select(is_optimal, u, idle.z.y)))

    residual, prior = b - Ax, form.prior
    allowed = form.misfit.prox(residual[0], float(jnp.finfo(real).eps))
    is_inside = not prior.has_bounds or jnp.all(prior.prox(x, 0.0) == x)
    violation = jnp.where(is_inside, violation_of(form, residual[0], allowed, tol), jnp.inf)
    outset = Outset(beta, is_cold, jnp.asarray(is_optimal), violation, objective_of(form, x, residual))
    return idle, jax.tree.map(jnp.copy, Kept(anchor, x)), outset  # The kernel will overwrite them.
