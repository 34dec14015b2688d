"""All of the loop that touches only scalars: when to stop, when to restart, and the next ``β`` and ``τ``.

These are pure functions of the kernel's `Sums`.
"""

from functools import cached_property
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import safe_divide, select
from palmjax.core.compiling import interpreted
from palmjax.core.pytree import Pytree, static
from palmjax.solver.loop.acceleration import OPENING, Opening
from palmjax.solver.loop.certificate import Certificate
from palmjax.solver.loop.kernel import Chunk, Outset, Sums
from palmjax.solver.loop.proof import Proof
from palmjax.solver.report import MISSING, Status
from palmjax.solver.scaling.assembly import PENALTY_SHARE
from palmjax.solver.vmap_rule import for_all_items

RUNNING = -1

_PROGRESS = 0.9  # An error counts as lower if it is below this share of the best.
_PATIENCE = 100  # steps without progress, plus half of those that led to the best error
_STIFF_PATIENCE = 300  # steps without progress, before a β that may magnify rounding is lowered
_ONLY_ROUNDING, _NEAR_ROUNDING = 30, 300  # lengths of a step, in units of the rounding error of its point
_STEADY = 0.3  # of the distance that the steps of an epoch would cover in a straight line
_BURST = 20  # times the first step of the epoch
_LOW_BETA = 2  # Up to here β magnifies no rounding to speak of.

# A loop over each item's own count of steps would mask its state at every turn.
_least_of_batch = for_all_items(lambda counts: counts.min(initial=2**30))


class Limits(Pytree):
    """What stays the same throughout a solve."""

    tol: Array
    max_iter: Array
    wrong_adjoint: Array
    every: int = static()
    opening: Opening = static()

    @property
    def eps(self) -> float:
        return float(np.finfo(self.tol.dtype).eps)


class Epoch(NamedTuple):
    """The steps since the last restart, and the length of the step at its first and its latest check."""

    steps: Array
    first_step: Array
    last_step: Array


class Rank(NamedTuple):
    """Points rank by their violation until that is within ``tol``, and then by their objective."""

    violation: Array
    objective: Array

    def beats(self, other: "Rank", limits: Limits) -> Array:
        """By more than rounding: of two points that tie, the later is the more accurate."""
        mine, theirs = (jnp.maximum(each.violation, limits.tol) for each in (self, other))
        margin = _ONLY_ROUNDING * limits.eps * jnp.abs(self.objective)
        is_lower = (mine <= theirs) & ~(other.objective <= self.objective + margin)
        return jnp.isfinite(mine + self.objective) & (~(theirs <= mine) | is_lower)


class State(NamedTuple):
    status: Array
    iterations: Array
    is_cold: Array
    certificate: Certificate
    beta: Array
    tau: Array
    safe_tau: Array
    """The ``τ`` at which the step converges, as far as ``‖A‖`` is known."""
    relaxation: Array
    """For after the opening."""
    epoch: Epoch
    least_error: Array
    least_error_at: Array
    target: Array
    """The gap at which the loop stops. It falls below ``tol`` if that was not enough for a proof."""
    best: Rank
    """Of the best point so far, which is returned if the solve ends without a certificate."""
    best_at: Array
    history: Array | None


def first_state(outset: Outset, limits: Limits, has_penalties: bool, recorded: int) -> State:
    tau = 0.99 / (1 + PENALTY_SHARE * has_penalties)  # The divisor is ‖A‖² in the standard form.
    real = limits.tol.dtype
    zero, infinity, none = jnp.zeros((), real), jnp.full((), np.inf, real), jnp.zeros((), np.int32)
    return State(
        status=_first_of({Status.CONVERGED: outset.is_optimal & ~limits.wrong_adjoint}),
        iterations=none,
        is_cold=outset.is_cold,
        certificate=Certificate(zero, zero, zero > 0, zero),
        beta=outset.beta,
        tau=zero + tau,
        safe_tau=zero + tau,
        relaxation=zero + 2,
        epoch=Epoch(none, infinity, infinity),
        least_error=infinity,
        least_error_at=none,
        target=limits.tol,
        best=Rank(outset.violation, outset.objective),
        best_at=none,
        history=jnp.full((recorded, 3), MISSING, real) if recorded else None,
    )


def next_chunk(state: State, limits: Limits) -> Chunk:
    opening = limits.opening
    # The items of a batch keep step. One that has ended at its own limit must not halt the rest.
    left = jnp.where(state.status == RUNNING, limits.max_iter - state.iterations, limits.every)
    steps = _least_of_batch(jnp.minimum(left, limits.every))
    relaxation = jnp.where(state.iterations < OPENING, opening.relaxation, state.relaxation)
    damping = jnp.where(state.is_cold, opening.damping, jnp.zeros_like(state.beta))
    return Chunk(
        steps,
        state.iterations,
        state.epoch.steps,
        state.iterations - state.best_at,
        state.beta,
        state.tau,
        state.safe_tau,
        relaxation,
        damping,
        limits.tol,
    )


@interpreted()
def decide(state: State, steps: Array, sums: Sums, limits: Limits) -> State:
    """What follows a chunk of so many steps."""
    check = _Check(state, steps, sums, limits)
    restarts = check.epoch_is_over | check.is_too_stiff | check.tau_is_too_long | check.is_bursting
    safe_tau = jnp.where(check.tau_is_too_long, 0.95 * state.safe_tau / check.stretch, state.safe_tau)
    tau = jnp.where((check.iterations < OPENING) & (check.stretch <= 1), sums.tau, safe_tau)
    beta = jnp.where(restarts, check.beta_after_restart(tau), state.beta)
    going_on = Epoch(check.epoch_steps, state.epoch.first_step, check.step)
    rank = Rank(sums.violation, sums.objective)
    is_best = ~state.best.beats(rank, limits)
    new = state._replace(
        status=check.status(),
        iterations=check.iterations,
        certificate=check.certificate,
        beta=jnp.where(check.is_too_stiff, state.beta / 2, beta),
        tau=tau,
        safe_tau=safe_tau,
        relaxation=check.relaxation(),
        epoch=select(restarts, Epoch(0 * check.epoch_steps, check.step, check.step), going_on),
        least_error=jnp.where(check.has_improved, check.certificate.error, state.least_error),
        least_error_at=jnp.where(check.has_improved, check.iterations, state.least_error_at),
        best=select(is_best, rank, state.best),
        best_at=jnp.where(is_best, check.iterations, state.best_at),
    )
    return _recorded(new, limits)


class _Check:
    """The rules, as they apply after one chunk."""

    def __init__(self, state: State, steps: Array, sums: Sums, limits: Limits) -> None:
        self.state, self.sums, self.limits = state, sums, limits
        self.iterations, self.epoch_steps = state.iterations + steps, state.epoch.steps + steps
        self.certificate = Certificate(sums.gap, sums.violation, sums.infeasible, sums.objective)
        self.has_improved = self.certificate.error < _PROGRESS * state.least_error
        self.step = self._length(sums.primal_step, sums.dual_step)
        self.rounding = limits.eps * self._length(sums.x_size, sums.y_size)
        # τ‖AΔx‖²/‖Δx‖², where rounding sets a floor on Δx. The step converges if it is at most 1.
        self.stretch = state.safe_tau * safe_divide(sums.dAx, sums.dx + 100 * limits.eps * sums.x_size) ** 2

    def _length(self, primal: Array, dual: Array) -> Array:
        """In the norm in which the step is a contraction."""
        return jnp.sqrt(self.state.beta / self.sums.tau * primal**2 + dual**2 / self.state.beta)

    def status(self) -> Array:
        certificate, limits = self.certificate, self.limits
        is_within = jnp.maximum(certificate.gap, limits.eps) <= self.state.target
        return _first_of(
            {
                Status.WRONG_ADJOINT: limits.wrong_adjoint,
                Status.NON_FINITE: ~jnp.isfinite(self.step) | jnp.isnan(certificate.error),
                Status.CONVERGED: is_within & (certificate.violation <= limits.tol),
                Status.INFEASIBLE: certificate.infeasible,
                Status.STALLED: self.has_stalled,
                Status.ITERATION_LIMIT: self.iterations >= limits.max_iter,
            }
        )

    @cached_property
    def only_rounding_moves(self) -> Array:
        return self.step <= _ONLY_ROUNDING * self.rounding

    @cached_property
    def has_stalled(self) -> Array:
        """Only rounding moves, and the error has long not fallen. A falling β gets more time."""
        since = jnp.where(self.has_improved, self.iterations, self.state.least_error_at)
        patience = (_PATIENCE + since // 2) * jnp.where(self.is_too_stiff, 4, 1)
        return self.only_rounding_moves & ~self.is_drifting & (self.iterations - since > patience)

    @cached_property
    def is_drifting(self) -> Array:
        """``x`` moves steadily one way, as along a flat valley, where rounding would move it to and fro."""
        sums = self.sums
        is_moving = sums.primal_step > _ONLY_ROUNDING * self.limits.eps * sums.x_size
        return is_moving & (sums.primal_travel > _STEADY * self.epoch_steps * sums.primal_step)

    @cached_property
    def gap_is_noisy(self) -> Array:
        """Steps are little longer than rounding, and it is the gap that stays open, not the violation."""
        is_short = self.step <= _NEAR_ROUNDING * self.rounding
        return is_short & (self.certificate.gap > 10 * self.certificate.violation)

    @cached_property
    def is_too_stiff(self) -> Array:
        """The multiplier's rounding error grows with β. If that holds the gap open, a lower β closes it."""
        is_stuck = self.only_rounding_moves | (self.iterations - self.state.least_error_at > _STIFF_PATIENCE)
        return self.gap_is_noisy & is_stuck & (self.state.beta > _LOW_BETA)

    @cached_property
    def tau_is_too_long(self) -> Array:
        """``‖A‖`` is often an estimate. A step that ``A`` stretches by more shows that it was too small."""
        return self.stretch > 1

    @cached_property
    def is_bursting(self) -> Array:
        """The steps have grown, as they do when β is far too low and ``x`` overshoots."""
        return self.step > _BURST * self.state.epoch.first_step

    @cached_property
    def is_frozen(self) -> Array:
        """From a cold start, the opening may raise β until ``x`` stands still although the gap is wide."""
        is_wide = self.certificate.gap * self.rounding > _ONLY_ROUNDING * self.limits.eps * self.step
        is_opening = self.state.is_cold & (self.iterations <= OPENING)
        return is_opening & is_wide & ~self.has_improved & (self.state.beta > _LOW_BETA)

    @cached_property
    def epoch_is_over(self) -> Array:
        """PDLP's three tests: the step is much shorter; it is shorter, and grows again; or the epoch is long.

        Epochs are short early on, while β is still far off, and grow long where a hard problem needs it.
        """
        epoch, iterations = self.state.epoch, self.iterations
        return (
            (iterations <= OPENING)
            | (self.step <= 0.2 * epoch.first_step)
            | ((self.step <= 0.8 * epoch.first_step) & (self.step > epoch.last_step))
            | (self.epoch_steps >= jnp.maximum(0.1 * iterations, 0.36 * (iterations - 400)))
        )

    def balanced_beta(self) -> Array:
        """Part of the way to ``√τ‖Δy‖/‖Δx‖`` over the epoch, at which ``x`` and ``y`` travel equally far."""
        sums, beta, opening = self.sums, self.state.beta, self.limits.opening
        dx = sums.primal_travel + 10 * self.limits.eps * sums.x_size  # Rounding sets a floor on both.
        dy = sums.dual_travel + 10 * self.limits.eps * sums.y_size
        change = safe_divide(jnp.sqrt(sums.tau) * dy, beta * dx, jnp.where(dy > 0, np.inf, 1))
        opening_left = jnp.maximum(1 - jnp.asarray(self.iterations, beta.dtype) / OPENING, 0)
        # Without an anchor, a β that is too low looks balanced; so in the opening it falls only slowly.
        bold = jnp.clip((opening.stiffness**opening_left * change) ** 0.7, 0.7, opening.rise)
        return beta * jnp.where(opening_left > 0, bold, jnp.clip(jnp.sqrt(change), 0.1, 10))

    def beta_after_restart(self, tau: Array) -> Array:
        """The balanced β, but for two cases in which the distances that it compares mislead.

        A burst makes ``x`` travel far, which would lower a β that is too low already. Rounding makes ``y``
        travel, which would raise a β that is too high already.
        """
        beta = self.state.beta
        balanced = self.balanced_beta() * tau / self.sums.tau
        balanced = jnp.where(self.is_bursting, jnp.maximum(balanced, 10 * beta), balanced)
        # A β below 1 magnifies no rounding. Held there, it would make its own slow steps look like noise.
        ceiling = jnp.maximum(jnp.where(self.is_frozen, beta / 10, beta), 1)
        return jnp.where(self.gap_is_noisy, jnp.minimum(balanced, ceiling), balanced)

    def relaxation(self) -> Array:
        """Relaxation ``ρ`` shrinks the energy of a mode of curvature ``s`` by ``1 − ρ(2 − ρ)s``.

        Slow modes gain from a full reflection, ``ρ = 2``. Stiff ones then ring undamped, and magnify rounding
        until it holds the gap open. So ``ρ`` falls as the curvature that the last step met nears 1.
        """
        curvature = self.state.safe_tau * safe_divide(self.sums.dAx, self.sums.dx, 1) ** 2
        return 2 - jnp.minimum(curvature, 1) ** 2


def can_be_proven(state: State) -> Array:
    """Whether the loop ended at a sound point."""
    ends = Status.CONVERGED, Status.STALLED, Status.ITERATION_LIMIT
    return jnp.asarray(sum(state.status == end.value for end in ends) > 0)


def after_proof(state: State, proof: Proof, limits: Limits) -> State:
    """Replace the estimated gap by the true one. If that is too wide, go on to a lower estimate."""
    error, tol = proof.certificate.error, limits.tol
    is_out_of_reach = (state.status == Status.CONVERGED.value) & (proof.floor > _PROGRESS * tol)
    status = _first_of(
        {
            Status.CONVERGED: jnp.maximum(error, limits.eps) <= tol,
            Status.UNDETERMINED: proof.is_undetermined,
            Status.STALLED: (state.status == Status.STALLED.value) | is_out_of_reach,
            Status.ITERATION_LIMIT: state.iterations >= limits.max_iter,
        }
    )
    target = state.certificate.gap * jnp.clip(_PROGRESS * tol / error, 0.1, 0.8)
    return _recorded(state._replace(certificate=proof.certificate, status=status, target=target), limits)


def fall_back(state: State, limits: Limits) -> tuple[Array, Certificate]:
    """Whether to return the best point rather than the last, and the certificate of the one returned."""
    last, best = state.certificate, state.best
    # NaN from the outset comes from the input, and the start must not pass for an answer to it.
    is_bad_input = (state.status == Status.NON_FINITE.value) & (state.iterations <= limits.every)
    has_failed = (state.status != Status.CONVERGED.value) & ~is_bad_input
    is_earlier = state.best_at < state.iterations
    falls_back = has_failed & is_earlier & best.beats(Rank(last.violation, last.objective), limits)
    # The lower bound that was found at the last point holds for every point.
    bound = last.objective - last.gap * jnp.abs(last.objective)
    gap = jnp.abs(safe_divide(best.objective - bound, best.objective, np.inf))
    gap = jnp.where(best.objective == last.objective, last.gap, gap)
    return falls_back, select(
        falls_back, Certificate(gap, best.violation, last.infeasible, best.objective), last
    )


def _first_of(ends: dict[Status, Array]) -> Array:
    """The first status whose condition holds, or `RUNNING`."""
    status = jnp.int32(RUNNING)
    for code, has_ended in reversed(ends.items()):
        status = jnp.where(has_ended, np.int32(code), status)
    return status


def _recorded(state: State, limits: Limits) -> State:
    if state.history is None:
        return state
    entries = jnp.stack([state.iterations.astype(state.history.dtype), *state.certificate[:2]])
    return state._replace(history=state.history.at[(state.iterations - 1) // limits.every].set(entries))
