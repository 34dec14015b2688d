"""The loop, which joins the kernel and the policy."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core import progress
from palmjax.core.blocks import select
from palmjax.core.compiling import on_host
from palmjax.solver.iteration.form import StandardForm
from palmjax.solver.loop import policy
from palmjax.solver.loop.acceleration import Opening
from palmjax.solver.loop.kernel import Kept, begin, take_steps
from palmjax.solver.loop.pending import Pending
from palmjax.solver.loop.policy import RUNNING, Limits, State
from palmjax.solver.loop.proof import prove
from palmjax.solver.scaling.units import Units
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Point


class _Run(NamedTuple):
    """Where the loop stands."""

    last: Pending
    kept: Kept
    state: State


class Ending(NamedTuple):
    """How the loop ended. Its certificate is about ``x``."""

    x: Array
    last: Pending
    """It holds the multipliers."""
    state: State


def drive(
    form: StandardForm,
    settings: Settings,
    start: Point | None,
    units: Units | None = None,
    needs_proof: Array | None = None,
) -> Ending:
    """Iterate on a normalised problem until it is certified, or cannot be.

    Without its ``units`` it is only a trial, which may stop on an estimated gap, and gives its last point.
    """
    tol, max_iter = jnp.asarray(settings.tol, form.data.real.dtype), jnp.asarray(settings.max_iter, jnp.int32)
    limits = Limits(tol, max_iter, jnp.asarray(settings.wrong_adjoint), settings.every, Opening.of(form))

    def is_running(run: _Run) -> Array:
        return run.state.status == RUNNING

    def advance(run: _Run) -> _Run:
        chunk = policy.next_chunk(run.state, limits)
        last, kept, sums = take_steps(form, run.last, run.kept, chunk)
        state = policy.decide(run.state, chunk.steps, sums, limits)
        _show(state.iterations, state.certificate.error, tol, max_iter)
        return _Run(last, kept, state)

    def proven(last: Pending, state: State) -> State:
        assert units is not None
        proof = prove(form, units, last, state.tau, state.certificate, state.iterations, tol)
        return policy.after_proof(state, proof, limits)

    def to_proof(run: _Run) -> _Run:
        assert needs_proof is not None
        run = lax.while_loop(is_running, advance, run)
        is_due = needs_proof & policy.can_be_proven(run.state)
        return run._replace(state=lax.cond(is_due, proven, lambda _, state: state, run.last, run.state))

    x, y, beta = start or (None, None, 0.0)
    idle, kept, outset = begin(form, x, y, beta, tol)
    state = policy.first_state(outset, limits, bool(form.A.penalties), settings.recorded)
    first = _Run(idle, kept, state)
    last, kept, state = lax.while_loop(is_running, advance if needs_proof is None else to_proof, first)
    if units is None:
        return Ending(last.moved.x, last, state)
    falls_back, certificate = policy.fall_back(state, limits)
    return Ending(
        select(falls_back, kept.best_x, last.moved.x), last, state._replace(certificate=certificate)
    )


@on_host
def _show(steps: Array, error: Array, tol: Array, max_iter: Array) -> None:
    """The gap falls about as the square of the steps."""
    by_gap = math.sqrt(tol / max(error, tol)) if tol > 0 and math.isfinite(error) else 0
    progress.tell(max(by_gap, int(steps) / int(max_iter)), f"step {steps:,}, gap {error:.2g}")
