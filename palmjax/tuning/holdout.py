"""μ for any operator, fit and prior: the one whose solution best predicts measurements that it did not see.

A tenth of the measurements are held out. The search starts at a large μ, and walks to the least error on
them with each solve starting from the best so far. A parabola through the last bracket gives μ, and a final
solve uses all the measurements. The problem is scaled and preconditioned only once for all of these.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import root_mean_square, safe_divide, select, weighted_mean, zeros_like
from palmjax.problem.assembly import Harmonised
from palmjax.problem.units import Point, normalise
from palmjax.solver.batching import batched_as_suits
from palmjax.solver.driver import drive
from palmjax.solver.minimise import Outcome, outcome_of, start_in_units
from palmjax.solver.settings import Settings
from palmjax.tuning.estimate import estimate_mu, measured_slope
from palmjax.tuning.splits import FEWEST_ROWS, held_out_parts, relative_error

_STRIDE = math.log(2.5)
_LONGEST_STRIDE = math.log(20)
_MOST_TRIALS = 14
_TRIAL_STEPS = 300


class _Trial(NamedTuple):
    log_mu: Array
    error: Array
    """The typical error of the held-out measurements; infinite until the trial has been made."""
    residual: Array
    """That of the others."""

    @property
    def score(self) -> Array:
        """The error, less a small reward for smoothing, which decides where the error hardly depends on μ.

        Held-out pixels are filled in equally well from noisy neighbours and from denoised ones, so the error
        alone would leave noise in the pixels that were fitted. And among equals, a larger μ converges sooner.
        """
        reward = 0.06 * jnp.minimum(safe_divide(self.residual, self.error), 0.6) + 0.001 * self.log_mu
        return jnp.where(jnp.isfinite(self.error), self.error * (1 - reward), jnp.inf)


class _Bracket(NamedTuple):
    """The best trial so far and its neighbours, with the best one's solution for each held-out part."""

    below: _Trial
    best: _Trial
    above: _Trial
    points: Point
    next_log_mu: Array
    """NaN once the search is over."""
    trials: Array
    iterations: Array


def _record(bracket: _Bracket, trial: _Trial, points: Point) -> _Bracket:
    below, best, above, *_ = bracket
    is_lower = trial.log_mu < best.log_mu
    # Where μ is so large that x no longer depends on it, a tie must lead down.
    improves = (trial.score < best.score) | (is_lower & (trial.error == best.error))
    return bracket._replace(
        below=select(improves, select(is_lower, _untried(trial), best), select(is_lower, trial, below)),
        best=select(improves, trial, best),
        above=select(improves, select(is_lower, best, above), select(is_lower, above, trial)),
        points=select(improves, points, bracket.points),
    )


def _untried(like: _Trial) -> _Trial:
    return like._replace(error=jnp.full_like(like.error, jnp.inf))


def _next_log_mu(bracket: _Bracket, log_estimate: Array) -> Array:
    """Down until the error rises, in long strides while far above the estimate; then up, if need be."""
    below, best, above, *_ = bracket
    height = best.log_mu - log_estimate

    def is_near(neighbour: _Trial) -> Array:
        return jnp.isfinite(neighbour.error) & (jnp.abs(neighbour.log_mu - best.log_mu) < 1.6 * _STRIDE)

    is_steep = best.error < 0.6 * above.error  # as it is all the way down, for data without noise
    stride = jnp.clip(
        jnp.maximum(height, 2 * _STRIDE * (is_steep & jnp.isfinite(above.error))), _STRIDE, _LONGEST_STRIDE
    )
    down = best.log_mu - jnp.where(jnp.isfinite(below.error), _STRIDE, stride)
    up = jnp.where(is_near(above), jnp.nan, best.log_mu + _STRIDE)
    # Far below the estimate, a gain is only the fitting of errors that neighbouring measurements share. That
    # holds sooner where noise dominates both errors than where the data is nearly interpolated.
    floor = log_estimate + jnp.log(jnp.maximum(safe_divide(best.residual, best.error) / 6, 0.01))
    has_bottomed = (best.log_mu < floor + _STRIDE / 2) & jnp.isfinite(above.error)
    is_far_below = (height < -_STRIDE / 2) & ~jnp.isfinite(above.error) & ~jnp.isfinite(below.error)
    onward = jnp.where(is_near(below), up, jnp.maximum(down, jnp.minimum(floor, best.log_mu - _STRIDE / 2)))
    return jnp.where(has_bottomed, jnp.nan, jnp.where(is_far_below, jnp.maximum(log_estimate, up), onward))


def _vertex(below: _Trial, best: _Trial, above: _Trial) -> Array:
    """The logarithm of μ at the bottom of the parabola; or that of the best trial, if it has no bracket."""
    left, right = best.log_mu - below.log_mu, above.log_mu - best.log_mu
    rise_left, rise_right = (safe_divide(side.score, best.score, 1) - 1 for side in (below, above))
    shift = safe_divide(
        right**2 * rise_left - left**2 * rise_right, 2 * (right * rise_left + left * rise_right)
    )
    return jnp.where(jnp.isfinite(best.log_mu), best.log_mu, 0) + jnp.where(jnp.isfinite(shift), shift, 0)


@batched_as_suits
def by_holdout(posed: Harmonised, settings: Settings, start: Point | None) -> Outcome:
    """A `Search` that chooses μ. If the problem has its μ, it only finds the held-out error there."""
    b, misfit, given = posed.b, posed.fit.misfit(posed.b), posed.mu
    if b.size < FEWEST_ROWS:
        raise ValueError(
            f"holding measurements out needs {FEWEST_ROWS} or more, not {b.size}; give mu as a number"
        )
    parts, everything = held_out_parts(b), jnp.ones(b.shape, bool)
    used = everything if (rows := misfit.used_rows()) is None else rows
    centred = b - weighted_mean(b, used)
    spread = misfit.typical_error(centred, everything)
    is_searching = given is None and not posed.fit.is_constraint
    first = jnp.ones_like(spread) if given is None else given
    if is_searching:
        noise = 0.1 * jnp.where(spread > 0, spread, root_mean_square(b))
        slope = measured_slope(posed)
        first = estimate_mu(posed, noise, slope)
        first = jnp.where(first > 0, first, 1)
    problem, units = normalise(posed, misfit.only(everything).over(first), may_be_free=settings.may_be_free)
    loose = settings.replace(
        tol=jnp.clip(100 * settings.tol, 0.01, 0.1),
        max_iter=jnp.minimum(settings.max_iter, _TRIAL_STEPS),
        recorded=0,
    )

    def try_part(mu: Array, part: tuple[Array, Point]) -> tuple[Point, Array, Array]:
        held, point = part
        run = drive(
            problem.with_misfit(units.misfit(misfit.only(~held).over(mu))), posed.x_dtype, loose, point
        )
        r = b - posed.A.apply(units.outward(*run.point)[0])
        errors = jnp.stack([misfit.typical_error(r, each) for each in (held, ~held)])
        return Point(*run.point, run.beta), errors, run.iterations

    def advance(bracket: _Bracket) -> _Bracket:
        log_mu = bracket.next_log_mu
        points, errors, steps = lax.map(partial(try_part, first * jnp.exp(log_mu)), (parts, bracket.points))
        bracket = _record(bracket, _Trial(log_mu, *jax.vmap(root_mean_square, 1)(errors)), points)
        bracket = bracket._replace(
            trials=bracket.trials + 1, iterations=bracket.iterations + steps.sum(dtype=jnp.int32)
        )
        if not is_searching:
            return bracket._replace(next_log_mu=jnp.full_like(log_mu, jnp.nan))
        estimate = estimate_mu(posed, bracket.best.error, slope)
        return bracket._replace(next_log_mu=_next_log_mu(bracket, jnp.log(estimate / first)))

    zero, count = jnp.zeros_like(spread), jnp.int32(0)
    point = Point(jnp.zeros(posed.A.in_shape, posed.x_dtype), zeros_like(problem.b), zero)
    if (warm := start_in_units(start, posed, problem, units)) is not None:
        point = point._replace(x=warm.x)
    none_yet = _untried(_Trial(zero + jnp.inf, zero, zero))
    points = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (len(parts), *leaf.shape)), point)
    # A trial that meets NaN gives no next μ, and the final solve then reports it.
    bracket = lax.while_loop(
        lambda bracket: jnp.isfinite(bracket.next_log_mu) & (bracket.trials < _MOST_TRIALS),
        advance,
        _Bracket(none_yet, none_yet, none_yet, points, zero, count, count),
    )

    mu = first * jnp.exp(_vertex(*bracket[:3])) if is_searching else first
    problem = problem.with_misfit(units.misfit(misfit.over(mu)))
    warm = jax.tree.map(lambda leaf: leaf[0], bracket.points)
    run = drive(problem, posed.x_dtype, settings, warm, units)
    outcome, best = outcome_of(run, problem, units), bracket.best
    fields = {
        "iterations": bracket.iterations + run.iterations,
        "holdout": relative_error(best.error, misfit, b, parts),
        # For a linear smoother, the product of a held-out and a fitted residual estimates the variance.
        "noise": jnp.sqrt(best.error) * jnp.sqrt(best.residual),
    }
    return outcome._replace(fields=outcome.fields | fields | ({"mu": mu} if is_searching else {}))
