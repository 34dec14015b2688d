"""μ for a photograph that `sense` measured, whose noise was in the image before the sensing.

Such noise is itself compressible, so the μ that best predicts held-out measurements leaves much of it in.
Instead a pilot fits most of them exactly. Its error ``s`` on the rest measures the noise, but also
whatever detail the measurements missed, and smoothing only helps against the first. The two differ in their
spectra: noise is white, whereas texture fades towards fine scales. So the rule is

    μ = s · (a power of the ratio) · sigmoid(a linear function of the logarithms of some spectral ratios)

which is proportional to the scale of the image. It assumes orthonormal rows.
"""

from collections.abc import Callable
from operator import itemgetter
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from palmjax.core.blocks import root_mean_square, safe_divide, safe_sqrt, squared
from palmjax.core.types import PyTree
from palmjax.fits.squares import Squares
from palmjax.problem.arguments import InverseProblem
from palmjax.problem.units import Point
from palmjax.solver.minimise import in_rounds, minimise
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Solution

COEFFICIENTS = (-0.31, -0.32, -26.0, -0.65, 25.71, 3.53, -1.84)
"""Fitted by ``experiments.fit_mu``."""

_MOST_HELD_OUT = 4096
_SMALLEST_SIDE = 8

PILOT_TOLERANCE, PILOT_STEPS = 0.05, 140

_LEAST_MU = 1e-4  # of the white level; the fit is then as good as exact
_IDLE_MU = 2e-3  # of the white level; this much smoothing removes no visible noise, but harms a clean image


class PilotStatistics(NamedTuple):
    """What the pilot shows."""

    error: Array
    """The typical error of a held-out measurement, in the units of the image."""
    logs: Array
    """The logarithms of the sampling ratio and of the spectral ratios."""


def held_out(count: int) -> NDArray[np.int_]:
    """About 5 % of the positions, spread by the golden ratio so that they follow no grid."""
    turns = np.arange(1, min(count // 20, _MOST_HELD_OUT) + 1) * (5**0.5 - 1) / 2
    return np.unique((turns % 1 * count).astype(int))


def _detail(planes: Array, order: int) -> Array:
    return jnp.abs(jnp.diff(jnp.diff(planes, order, axis=-1), order, axis=-2)).mean()


def _coarse_slope(planes: Array) -> Array:
    """The mean length of the gradient at half the resolution."""
    height, width = (side // 2 * 2 for side in planes.shape[-2:])
    half = sum(planes[..., i:height:2, j:width:2] for i in (0, 1) for j in (0, 1)) / 4
    return safe_sqrt(
        jnp.diff(half, axis=-2)[..., :-1] ** 2 + jnp.diff(half, axis=-1)[..., :-1, :] ** 2
    ).mean()


def pilot_statistics(pilot: Array, errors: Array, sampling_ratio: float) -> PilotStatistics:
    """From the pilot's planes and its errors on the held-out measurements."""
    if errors.size == 0 or min(pilot.shape[-2:]) < _SMALLEST_SIDE:
        return PilotStatistics(jnp.zeros((), pilot.dtype), jnp.zeros(4, pilot.dtype))
    # The median ignores the few huge errors of an uneven scheme. Exact zeros are entries under a mask.
    error = 1.48 * jnp.nan_to_num(jnp.nanmedian(jnp.where(errors == 0, jnp.nan, safe_sqrt(squared(errors)))))
    fine = _detail(pilot, 1)
    ratios = [
        np.clip(sampling_ratio, 0.1, 0.8).item(),
        safe_divide(_detail(pilot, 2), fine),
        safe_divide(fine, _coarse_slope(pilot)),
        safe_divide(error, fine),
    ]
    return PilotStatistics(error, jnp.log(jnp.maximum(jnp.asarray(ratios, pilot.dtype), 1e-3)))


def best_mu(statistics: PilotStatistics, coefficients: tuple[float, ...] | Array = COEFFICIENTS) -> Array:
    """The rule, for an operator with orthonormal rows."""
    gain, power, offset, *slopes = jnp.asarray(coefficients, statistics.error.dtype)
    noisiness = jax.nn.sigmoid(offset + jnp.sum(jnp.stack(slopes) * statistics.logs))
    return statistics.error * jnp.exp(gain + power * statistics.logs[0]) * noisiness


def least_mu(white: Array) -> Array:
    """For rows of length 1, the μ at which the fit is as good as exact."""
    return _LEAST_MU * white


def pilot_problem(problem: InverseProblem, white: Array) -> InverseProblem:
    """An exact fit, except that a tiny weight lets go of the held-out measurements."""
    weights = jnp.ones(problem.b.size, white.dtype).at[held_out(problem.b.size)].set(1e-8)
    return problem._replace(fit=Squares(weights.reshape(problem.b.shape)), mu=least_mu(white))


def judge_pilot(problem: InverseProblem, pilot: Array) -> PilotStatistics:
    A, b = problem.A, problem.b
    return pilot_statistics(pilot, (b - A.apply(pilot)).ravel()[held_out(b.size)], A.shape[0] / A.shape[1])


def solve_by_pilot(
    problem: InverseProblem, white: Array, settings: Settings, inspect: Callable[[Array], PyTree]
) -> tuple[Solution, PyTree]:
    """The solution at the rule's μ, which derivatives hold fixed, and what ``inspect`` makes of the pilot."""
    fixed, first = lax.stop_gradient(problem), pilot_problem(problem, white)

    def solve(parameters: PyTree, start: Point | None) -> Solution:
        fit, mu, limits = parameters
        return minimise(problem._replace(fit=fit, mu=mu), limits, start)

    def revise(pilot: Array) -> PyTree:
        mu = best_mu(judge_pilot(fixed, lax.stop_gradient(pilot))) - _IDLE_MU * white
        return Squares(jnp.ones(problem.b.shape, white.dtype)), jnp.maximum(mu, least_mu(white)), settings

    tol, max_iter = jnp.full_like(settings.tol, PILOT_TOLERANCE), jnp.minimum(settings.max_iter, PILOT_STEPS)
    last, observed = in_rounds(
        solve,
        revise,
        (first.fit, first.mu, settings.replace(tol=tol, max_iter=max_iter)),
        2,
        lambda each: (judge_pilot(fixed, lax.stop_gradient(each.x)).error, inspect(each.x)),
    )
    error, findings = jax.tree.map(itemgetter(0), observed)
    return last.replace(
        holdout=safe_divide(error, root_mean_square(fixed.b - fixed.b.mean())),
        noise=jnp.sqrt(error) * jnp.sqrt(lax.stop_gradient(last.residual) / fixed.b.size**0.5),
    ), findings
