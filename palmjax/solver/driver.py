"""The loop that drives the step to a certificate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, dot, norm, safe_divide, select, zeros_like
from palmjax.core.types import Flag
from palmjax.iteration.problem import Problem
from palmjax.iteration.step import Iterate, Move
from palmjax.iteration.stride import in_metric
from palmjax.problem.assembly import PENALTY_SHARE
from palmjax.problem.units import Point, Units
from palmjax.prox.terms import CLOSED_FORM
from palmjax.solver.acceleration import (
    OPENING,
    Epoch,
    Opening,
    data_gamma,
    follow_curvature,
    is_due,
    mix,
    primal_distance,
    rebalance,
    reflection,
)
from palmjax.solver.batching import least_of_batch
from palmjax.solver.best import Candidate
from palmjax.solver.certificate import Certificate, Evidence, certify, dual_point, gather_evidence
from palmjax.solver.pending import Pending, pack, unpack
from palmjax.solver.proof import needs_proof, prove
from palmjax.solver.settings import Settings
from palmjax.solver.solution import MISSING, Status
from palmjax.solver.watching import tell

_RUNNING = -1


class _State(NamedTuple):
    last: Pending
    epoch: Epoch
    beta: Array
    tau: Array
    safe_tau: Array
    damping: Array
    reflection: Array
    certificate: Certificate
    status: Array
    iterations: Array
    best_error: Array
    best_at: Array
    target: Array
    """The error at which the loop stops. It falls below ``tol`` if that was not enough for a proof."""
    best: Candidate | None
    history: Array | None


class Run(NamedTuple):
    """How the loop ended. ``point`` holds the ``x`` and the multipliers that the certificate is about."""

    point: tuple[Array, Blocks]
    beta: Array
    certificate: Certificate
    status: Array
    iterations: Array
    history: Array | None


def _take_steps(problem: Problem, run: _State, count: Array) -> tuple[Pending, Array]:
    """The last of ``count`` accelerated steps, and its ``τ``."""
    A, (anchor, steps, *_), opening = problem.A, run.epoch, run.iterations < OPENING
    relaxation = jnp.where(opening, Opening.of(problem).relaxation, run.reflection)

    def accelerate(taken: Array, carry: tuple[Pending, Array]) -> tuple[Pending, Array]:
        last, tau = carry
        if A.penalties:
            Tz = last.end(problem, data_gamma(run.damping, run.iterations + taken))
        else:
            Tz = last.end(problem)
            tau = jnp.where(opening & (taken > 0), follow_curvature(last.z, Tz, tau, run.safe_tau), tau)
        z = mix(last.z, Tz, anchor, steps + taken, opening, relaxation)
        return Pending.taken(problem, z, run.beta, tau), tau

    return lax.fori_loop(jnp.int32(0), count, accelerate, (run.last, run.tau))


def _first_status(ends: dict[Status, Array | bool]) -> Array:
    status = jnp.int32(_RUNNING)
    for code, ended in reversed(ends.items()):
        status = jnp.where(ended, code.value, status)
    return status


def _evidence(problem: Problem, last: Pending, tau: Array) -> tuple[Problem, Evidence]:
    (lagging, old), new = unpack(problem, last.z), last.recalled(problem)
    return lagging, gather_evidence(lagging, old, new, last.beta, tau)


def _advance(problem: Problem, run: _State, settings: Settings, is_cold: Flag) -> _State:
    """Take a chunk of steps, certify the last, and restart if it is time."""
    beta = run.beta
    # The items of a batch keep step. One that has ended at its own limit must not halt the rest.
    left = jnp.where(run.status == _RUNNING, settings.max_iter - run.iterations, settings.every)
    chunk = least_of_batch(jnp.minimum(left, settings.every).astype(jnp.int32))
    eps, iterations = jnp.finfo(beta.dtype).eps, run.iterations + chunk
    last, tau = _take_steps(problem, run, chunk)
    z, Tz = last.z, last.end(problem)
    (problem, old), new = unpack(problem, z), last.recalled(problem)
    tol = jnp.asarray(settings.tol)
    certificate = certify(problem, gather_evidence(problem, old, new, beta, tau), tol)
    if settings.is_watched:
        tell(iterations, certificate.error, settings.max_iter, settings.tol)

    def size(primal: Array, y: Blocks) -> Array:
        return jnp.sqrt(beta / tau * primal**2 + dot(y, y) / beta)

    residual = size(primal_distance(problem, z, Tz, tau), Tz.y - z.y)
    rounding = eps * size(norm(Tz.x), Tz.y)
    only_rounding = residual <= 30 * rounding
    # The multiplier's rounding error grows with β, and balancing would take it for a reason to raise β more.
    # If that is what holds the gap open, a lower β closes it.
    is_noisy = (residual <= 300 * rounding) & (certificate.gap > 10 * certificate.violation)
    too_stiff = is_noisy & (only_rounding | (iterations - run.best_at > 300)) & (beta > 2)
    # An estimated norm may be too small. A step that shows it shortens τ.
    dx, dAx = norm(in_metric(new.x - old.x, problem.A.stride)), norm(new.Ax - old.Ax)
    stretch = run.safe_tau * safe_divide(dAx, dx + 100 * eps * norm(new.x)) ** 2

    improved = certificate.error < 0.9 * run.best_error
    best_at = jnp.where(improved, iterations, run.best_at)
    patience = (100 + best_at // 2) * jnp.where(too_stiff, 4, 1)
    status = _first_status(
        {
            Status.WRONG_ADJOINT: settings.wrong_adjoint,
            Status.NON_FINITE: ~jnp.isfinite(residual) | jnp.isnan(certificate.error),
            Status.CONVERGED: (jnp.maximum(certificate.gap, eps) <= run.target)
            & (certificate.violation <= tol),
            Status.INFEASIBLE: certificate.infeasible,
            Status.STALLED: only_rounding & (iterations - best_at > patience),
            Status.ITERATION_LIMIT: iterations >= settings.max_iter,
        }
    )

    epoch = run.epoch._replace(steps=run.epoch.steps + chunk)
    # With β far too low, x overshoots in bursts. Balancing would take those for a reason to lower it further.
    burst = residual > 20 * epoch.first_residual
    restart = is_due(epoch, residual, iterations) | too_stiff | (stretch > 1) | burst
    safe_tau = jnp.where(stretch > 1, 0.95 * run.safe_tau / stretch, run.safe_tau)
    next_tau = jnp.where((iterations < OPENING) & (stretch <= 1), tau, safe_tau)
    balanced = rebalance(problem, epoch.anchor, Tz, beta, tau, iterations) * next_tau / tau
    balanced = jnp.where(burst, jnp.maximum(balanced, 10 * beta), balanced)
    # From a cold start, the opening may raise β until x stands still, and would then lower it too slowly.
    is_wide = certificate.gap * rounding > 30 * eps * residual  # beside the relative length of the step
    is_frozen = is_cold & (iterations <= OPENING) & is_wide & ~improved & (beta > 2)
    # A β below 1 magnifies no rounding. Held there, it would make its own slow steps look like noise.
    ceiling = jnp.maximum(jnp.where(is_frozen, beta / 10, beta), 1)
    balanced = jnp.where(is_noisy, jnp.minimum(balanced, ceiling), balanced)
    entry = jnp.stack([iterations.astype(beta.dtype), certificate.gap, certificate.violation])
    return _State(
        last=last,
        epoch=select(
            restart, Epoch(Tz, jnp.int32(0), residual, residual), epoch._replace(last_residual=residual)
        ),
        beta=jnp.where(too_stiff, beta / 2, jnp.where(restart, balanced, beta)),
        tau=next_tau,
        safe_tau=safe_tau,
        damping=run.damping,
        reflection=reflection(run.safe_tau * safe_divide(dAx, dx, 1) ** 2),
        certificate=certificate,
        status=status,
        iterations=iterations,
        best_error=jnp.where(improved, certificate.error, run.best_error),
        best_at=best_at,
        target=run.target,
        best=run.best and run.best.updated(new.x, certificate, tol),
        history=None if run.history is None else run.history.at[run.iterations // settings.every].set(entry),
    )


def _proven(problem: Problem, units: Units, run: _State, settings: Settings) -> _State:
    """Replace the estimated gap by a true one. If that is too wide, go on to a lower estimate."""
    tol, (problem, evidence) = jnp.asarray(settings.tol), _evidence(problem, run.last, run.tau)
    certificate, floor = prove(problem, units, evidence, run.certificate, run.iterations, tol)
    was_short = run.status == Status.CONVERGED.value
    status = _first_status(
        {
            Status.CONVERGED: jnp.maximum(certificate.error, jnp.finfo(tol.dtype).eps) <= tol,
            Status.UNDETERMINED: units.free is not None and units.free.is_undetermined,
            Status.STALLED: (run.status == Status.STALLED.value) | (was_short & (floor > 0.9 * tol)),
            Status.ITERATION_LIMIT: run.iterations >= settings.max_iter,
        }
    )
    history, row = run.history, (run.iterations - 1) // settings.every
    return run._replace(
        certificate=certificate,
        status=status,
        target=run.certificate.gap * jnp.clip(0.9 * tol / certificate.error, 0.1, 0.8),
        history=None if history is None else history.at[row, 1:].set(jnp.stack(certificate[:2])),
    )


def _zero_is_optimal(problem: Problem) -> tuple[Flag, Blocks]:
    """Whether the prior outweighs the fit at ``x = 0``, and the multiplier that shows it."""
    (A, b, _, prior), misfit = problem, problem.misfit
    if A.penalties or not (misfit.knows("subgradient") and all(map(prior.knows, CLOSED_FORM))):
        return False, zeros_like(b)
    # It must depend on the data: in JAX 0.12, an FFT of a constant may get a layout that the CPU refuses.
    u = Blocks(misfit.subgradient(b[0]) + 0 * b[0])
    Au, eps = A.adjoint(u), jnp.finfo(b[0].dtype).eps
    at_zero = norm(prior.prox(jnp.zeros_like(Au), 1.0)) == 0
    tight = prior.conjugate(Au) + prior.value(jnp.zeros_like(Au)) <= 0
    optimal = prior.has_gap() & at_zero & (prior.gauge(Au) <= 1 + 32 * eps) & tight
    return optimal & (misfit.violation(b[0], b[0], b[0], 0.0) == 0), u


def drive(
    problem: Problem, x_dtype: jnp.dtype, settings: Settings, start: Point | None, units: Units | None = None
) -> Run:
    """Iterate on a normalised problem until it is certified, or cannot be.

    Without its ``units`` it is only a trial, which may stop on an estimated gap, and gives its last point.
    """
    A, b = problem.A, problem.b
    real = b[0].real.dtype
    zero, infinity, count = jnp.zeros((), real), jnp.full((), jnp.inf, real), jnp.int32(0)
    (x, Ax), y, r = problem.start_at(None, x_dtype), zeros_like(b), jnp.zeros_like(b[0])
    tol = jnp.asarray(settings.tol, real)
    done, u = _zero_is_optimal(problem)
    opening = Opening.of(problem)
    beta, damping = safe_divide(opening.beta, jnp.abs(b[0]).mean(), 1).astype(real), zero + opening.damping
    if start is not None:
        (x, Ax), y = problem.start_at(start.x, x_dtype), start.multipliers or y
        r = jnp.where(
            start.beta > 0, b[0] - Ax[0], 0
        )  # only a solution's residual is a better guess than zero
        beta = jnp.where(start.beta > 0, jnp.clip(start.beta, beta, 1000 * beta), beta)  # too low is costly
        damping = jnp.where(start.beta > 0, 0, damping)
    z = pack(problem, Iterate(x, Ax, y), r)
    tau = jnp.asarray(0.99 / (1 + PENALTY_SHARE * bool(A.penalties)), real)
    # An epoch begins at its anchor, whatever the step before it was.
    run = _State(
        last=zeros_like(Pending(z, Move(b, z.x, z.x, z.Ax), beta)),
        epoch=Epoch(z, count, infinity, infinity),
        beta=beta,
        tau=tau,
        safe_tau=tau,
        damping=damping,
        reflection=zero + 2,
        certificate=Certificate(zero, zero, jnp.asarray(False), zero),
        status=jnp.where(
            done & ~jnp.asarray(settings.wrong_adjoint), Status.CONVERGED.value, _RUNNING
        ).astype(jnp.int32),
        iterations=count,
        best_error=infinity,
        best_at=count,
        target=tol,
        best=units and Candidate.at_start(problem, x, b - Ax, tol),
        history=jnp.full((settings.recorded, 3), MISSING, real) if settings.recorded else None,
    )
    is_cold = start is None or start.beta <= 0
    is_estimate = units is not None and needs_proof(problem, settings.may_be_free)

    def is_running(run: _State) -> Array:
        return run.status == _RUNNING

    def to_estimate(run: _State) -> _State:
        return lax.while_loop(is_running, lambda run: _advance(problem, run, settings, is_cold), run)

    def to_proof(run: _State) -> _State:
        assert units is not None
        run = to_estimate(run)
        is_sound = jnp.isin(
            run.status, jnp.asarray([Status.CONVERGED, Status.STALLED, Status.ITERATION_LIMIT])
        )
        return lax.cond(is_estimate & is_sound, lambda: _proven(problem, units, run, settings), lambda: run)

    run = to_estimate(run) if is_estimate is False else lax.while_loop(is_running, to_proof, run)
    z, moved, last_beta = run.last
    u = select(done, u, dual_point(*unpack(problem, z), moved, last_beta))
    x, certificate = moved.x, run.certificate
    if run.best is not None:
        # NaN from the outset comes from the input, and the start must not pass for an answer to it.
        is_bad_input = (run.status == Status.NON_FINITE.value) & (run.iterations <= settings.every)
        is_last = (run.status == Status.CONVERGED.value) | is_bad_input
        is_last |= ~run.best.beats(Candidate(x, certificate.violation, certificate.objective), tol)
        x, certificate = select(is_last, (x, certificate), (run.best.x, run.best.certificate(certificate)))
    return Run((x, u), run.beta, certificate, run.status, run.iterations, run.history)
