"""μ for any operator, fit and prior: the one whose solution best predicts measurements that it did not see.

Each trial is a loose solve without a part of the measurements, which starts from the best so far. A final
solve uses them all. The problem is scaled only once, and all of these solves share one kernel.
"""

from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core import progress
from palmjax.core.blocks import root_mean_square, safe_sqrt, select, zeros_like
from palmjax.core.compiling import interpreted, on_host
from palmjax.fits.misfit import Misfit
from palmjax.solver.loop.drive import Ending, drive
from palmjax.solver.loop.proof import needs_proof
from palmjax.solver.minimise import Outcome, Scaled, certified, inward
from palmjax.solver.problem import Problem
from palmjax.solver.scaling.assembly import harmonise
from palmjax.solver.scaling.units import normalise
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Point
from palmjax.solver.tuning.bracket import Bracket, Trial
from palmjax.solver.tuning.estimate import balancing_mu, estimate_mu, measured_slope
from palmjax.solver.tuning.holdout import FEWEST_ROWS, HeldOut, assessment, pooled
from palmjax.solver.tuning.residual import pattern
from palmjax.solver.vmap_rule import with_vmap_rule

_MOST_TRIALS, _USUAL_TRIALS = 14, 5
_TRIAL_STEPS = 300
_SIGNAL_TRIAL_STEPS = 3000  # Differences along a single axis fill a gap slowly, in steps that cost little.
_FIRST_NOISE = 0.1  # of the spread of the data; more than most have, so that the search starts from above
_MOSTLY = 0.7  # of a residual's energy
_DENOISING_FACTOR = 0.85  # The trials had more noise than the data, and the parabola leans to large μ.


_Part = tuple[Array, Array | None]
"""One of the `HeldOut.parts`, and its shift."""


class _Trials(NamedTuple):
    """What all the trials of one problem share."""

    scaled: Scaled
    held_out: HeldOut
    first_mu: Array
    slope: Array | None
    """That of the prior, if μ is to be chosen."""
    settings: Settings


@interpreted()
def _prepare(problem: Problem, settings: Settings, start: Point | None) -> tuple[_Trials, Point]:
    """The trials, and a start for each held-out part."""
    held_out, misfit = HeldOut.of(problem), problem.fit.misfit(problem.b)
    mu, slope = jnp.ones_like(held_out.spread) if problem.mu is None else problem.mu, None
    if problem.chooses_mu:
        noise = _FIRST_NOISE * jnp.where(held_out.spread > 0, held_out.spread, root_mean_square(problem.b))
        slope = measured_slope(problem)
        mu = estimate_mu(problem, noise, slope)
        mu = jnp.where(mu > 0, mu, 1)
    form, units = normalise(problem, misfit.only(jnp.ones(problem.b.shape, bool)).over(mu))
    whole = form.with_misfit(units.misfit(misfit.over(mu)))
    scaled = Scaled(form, units, needs_proof(whole, problem.may_be_free))
    is_signal = len(problem.A.in_shape) == 1 and problem.split.penalties
    loose = settings.replace(
        tol=jnp.clip(100 * settings.tol, 0.01, 0.1),
        max_iter=jnp.minimum(settings.max_iter, _SIGNAL_TRIAL_STEPS if is_signal else _TRIAL_STEPS),
        recorded=0,
    )
    x = form.start_at(None)[0] if start is None else inward(scaled, start).x
    point = Point(x, zeros_like(form.b), jnp.zeros_like(held_out.spread))
    points = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(held_out.parts), *leaf.shape)), point)
    return _Trials(scaled, held_out, mu, slope, loose), points


@interpreted()
def _misfit(problem: Problem, trials: _Trials, mu: Array, held: Array | None) -> Misfit:
    kept = jnp.ones(problem.b.shape, bool) if held is None else ~held
    return trials.scaled.units.misfit(problem.fit.misfit(problem.b).only(kept).over(mu))


@interpreted()
def _shifted(trials: _Trials, shift: Array) -> Array:
    units = trials.scaled.units
    return trials.scaled.form.data + units.rows.apply(shift) / units.data


@interpreted()
def _judge(problem: Problem, trials: _Trials, part: _Part, ending: Ending) -> tuple[Point, Array, Array]:
    y = ending.last.multipliers(trials.scaled.form)
    r = problem.b - problem.A.apply(trials.scaled.units.outward(ending.x, y)[0])
    errors = trials.held_out.errors(problem.fit.misfit(problem.b), r, *part)
    return Point(ending.x, y, ending.state.beta), errors, ending.state.iterations


def _try(
    problem: Problem, trials: _Trials, mu: Array, points: Point
) -> tuple[Point, tuple[Array, Array], Array]:
    """A solve without each part. It gives their solutions, their pooled errors, and their steps."""

    def without(each: tuple[_Part, Point]) -> tuple[Point, Array, Array]:
        (held, shift), start = each
        form = trials.scaled.form.with_misfit(_misfit(problem, trials, mu, held))
        form = form if shift is None else form.replace(data=_shifted(trials, shift))
        return _judge(problem, trials, (held, shift), drive(form, trials.settings, start))

    points, errors, steps = lax.map(without, ((trials.held_out.parts, trials.held_out.shifts), points))
    return points, pooled(errors), steps.sum(dtype=jnp.int32)


@interpreted()
def _log_estimate(problem: Problem, trials: _Trials, noise: Array) -> Array:
    assert trials.slope is not None
    return jnp.log(estimate_mu(problem, noise, trials.slope) / trials.first_mu)


@interpreted()
def _corrected(problem: Problem, trials: _Trials, mu: Array, point: Point) -> Array:
    """The μ for all the data, from the one of least held-out error and its solution without the first part.

    Where the residual is mostly a pattern, the error is that of the model and not of noise. Held-out
    rows then ask for much more smoothing than the image needs, so μ only balances the noise that is left.
    """
    assert trials.slope is not None
    assert point.multipliers is not None
    if trials.held_out.shifts is not None:
        return _DENOISING_FACTOR * mu
    x = trials.scaled.units.outward(point.x, point.multipliers)[0]
    (_, correlation), pull = pattern(problem, x, ~trials.held_out.parts[0])
    most = balancing_mu(problem, pull, trials.slope) * safe_sqrt(jnp.maximum(1 - correlation, 0))
    return jnp.where(correlation > _MOSTLY, jnp.clip(most, mu / 30, mu), mu)


class _Search(NamedTuple):
    bracket: Bracket
    points: Point
    """The best trial's solution for each held-out part."""
    next_log_mu: Array
    """NaN once the search is over. A trial that meets NaN ends it too, and the final solve reports that."""
    trials: Array
    iterations: Array


def by_holdout(problem: Problem, settings: Settings, start: Point | None) -> Outcome:
    """The `Search` that chooses μ."""
    if problem.b.size < FEWEST_ROWS:
        raise ValueError(
            f"holding measurements out needs {FEWEST_ROWS} or more, not {problem.b.size}; give mu a number"
        )
    trials, points = _prepare(problem, settings, start)

    def advance(search: _Search) -> _Search:
        _show_trial(search.trials)
        points, errors, steps = _try(
            problem, trials, trials.first_mu * jnp.exp(search.next_log_mu), search.points
        )
        bracket, improves = search.bracket.with_trial(Trial(search.next_log_mu, *errors))
        log_mu = bracket.next_log_mu(_log_estimate(problem, trials, bracket.best.error))
        points = select(improves, points, search.points)
        return _Search(bracket, points, log_mu, search.trials + 1, search.iterations + steps)

    def goes_on(search: _Search) -> Array:
        return jnp.isfinite(search.next_log_mu) & (search.trials < _MOST_TRIALS)

    zero, none = jnp.zeros_like(trials.first_mu), jnp.int32(0)
    search = lax.while_loop(goes_on, advance, _Search(Bracket.empty(zero), points, zero, none, none))
    best, start = search.bracket.best, jax.tree.map(itemgetter(0), search.points)
    mu = _corrected(problem, trials, trials.first_mu * jnp.exp(search.bracket.vertex()), start)
    whole = trials.scaled._replace(form=trials.scaled.form.with_misfit(_misfit(problem, trials, mu, None)))
    _show_last_solve()
    point, fields = certified(whole, settings, start)
    found = {"mu": mu, "iterations": search.iterations + fields["iterations"]}
    return Outcome(point, fields | found | assessment(best.error, best.residual, trials.held_out.baseline))


@on_host
def _show_trial(done: Array) -> None:
    progress.enter(min(int(done), _USUAL_TRIALS - 1), _USUAL_TRIALS + 2, "choosing mu")


@on_host
def _show_last_solve() -> None:
    progress.enter(_USUAL_TRIALS, _USUAL_TRIALS + 2, size=2)


def _one_trial(problem: Problem, settings: Settings) -> dict[str, Array]:
    trials, points = _prepare(problem, settings, None)
    error, residual = _try(problem, trials, trials.first_mu, points)[1]
    return assessment(error, residual, trials.held_out.baseline)


@interpreted()
def held_out_error(problem: Problem, settings: Settings) -> dict[str, Array]:
    """The report's ``holdout`` and ``noise`` at the problem's own μ. They have no derivative."""
    return with_vmap_rule(_one_trial)(*lax.stop_gradient((harmonise(problem), settings)))
