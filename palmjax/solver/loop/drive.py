"""The loop, which joins the kernel and the policy."""

import math
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from palmjax.core import progress
from palmjax.core.checks import array_namespace
from palmjax.solver.iteration.form import StandardForm
from palmjax.solver.loop import policy
from palmjax.solver.loop.acceleration import Carried, Opening
from palmjax.solver.loop.control import Number, cond, namespace, select, to_host, while_loop
from palmjax.solver.loop.kernel import Sums, begin, take_steps
from palmjax.solver.loop.pending import Pending
from palmjax.solver.loop.policy import RUNNING, Limits, State
from palmjax.solver.loop.proof import prove
from palmjax.solver.scaling.units import Units
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Point


class _Run(NamedTuple):
    """Where the loop stands."""

    last: Pending
    anchor: Carried
    best_x: Array | None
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
    On the host, the arrays of ``start`` are used up.
    """
    real, is_trial = form.data.real.dtype, units is None
    limits, needs_proof = _limits(form, settings), to_host(needs_proof)

    def first() -> _Run:
        x, y, beta = start or (None, None, 0.0)
        idle, anchor, outset = begin(form, x, y, beta, limits.tol)
        state = policy.first_state(to_host(outset), limits, bool(form.A.penalties), settings.recorded)
        return _Run(idle, anchor, None if is_trial else anchor.x, state)

    def is_running(run: _Run) -> Number:
        return run.state.status == RUNNING

    def advance(run: _Run) -> _Run:
        chunk = policy.next_chunk(run.state, limits)
        last, end, sums = take_steps(form, run.last, run.anchor, chunk)
        state, restarts, is_best = policy.decide(run.state, chunk, Sums(*to_host(sums)), limits)
        _show(state, limits)
        best_x = None if is_trial else select(is_best, end.x, run.best_x)
        return _Run(last, select(restarts, end, run.anchor), best_x, state)

    def proven(run: _Run) -> _Run:
        assert units is not None
        state = _like(run.state, real)
        proof = prove(form, units, run.last, state.tau, state.certificate, state.iterations, limits.tol)
        return run._replace(state=policy.after_proof(state, to_host(proof), limits))

    def to_proof(run: _Run) -> _Run:
        run = while_loop(is_running, advance, run)
        return cond(needs_proof & policy.can_be_proven(run.state), proven, run)

    run = while_loop(is_running, advance if needs_proof is None else to_proof, first())
    x, state = run.last.moved.x, run.state
    if run.best_x is not None:
        with np.errstate(all="ignore"):
            falls_back, certificate = policy.fall_back(state, limits)
        x, state = select(falls_back, run.best_x, x), state._replace(certificate=certificate)
    return Ending(x, run.last, _like(state, real))


def _limits(form: StandardForm, settings: Settings) -> Limits:
    """Their type tells the policy where it runs: on the host if the problem was scaled there."""
    xp, real = array_namespace(form, settings), form.data.real.dtype
    tol, max_iter = xp.asarray(settings.tol, real), xp.asarray(settings.max_iter, np.int32)
    return Limits(tol, max_iter, xp.asarray(settings.wrong_adjoint), settings.every, Opening.of(form))


def _like(state: State, real: np.dtype) -> State:
    """NumPy widens some results to 64 bits, for which whatever takes them would be compiled again."""
    types = {"f": real, "i": np.int32, "b": bool}
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf, types[leaf.dtype.kind]), state)


def _show(state: State, limits: Limits) -> None:
    """Tell the progress of a loop on the host. The gap falls about as the square of the steps."""
    if isinstance(state.iterations, Array):
        return
    steps, error, tol = int(state.iterations), float(state.certificate.error), float(limits.tol)
    by_gap = math.sqrt(tol / max(error, tol)) if tol > 0 and math.isfinite(error) else 0
    progress.tell(max(by_gap, steps / int(limits.max_iter)), f"step {steps:,}, gap {error:.2g}")
