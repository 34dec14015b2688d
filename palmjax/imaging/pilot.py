"""μ for a photograph that `sense` measured, whose noise was in the image before the sensing.

Such noise is itself compressible, so the μ that best predicts held-out measurements leaves much of it in.
Instead a pilot fits most of them exactly. Its error ``s`` on the rest measures the noise, but also
whatever detail the measurements missed, and smoothing only helps against the first. The two differ in their
spectra: noise is white, whereas texture fades towards fine scales. So the rule is

    μ = s · (a power of the ratio) · sigmoid(a linear function of the logarithms of some spectral ratios)

which is proportional to the scale of the image. It assumes orthonormal rows.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.typing import NDArray

from palmjax.core.blocks import safe_divide, safe_sqrt, squared
from palmjax.core.types import PyTree
from palmjax.fits.squares import Squares
from palmjax.imaging.levels import Levels
from palmjax.imaging.spikes import spikiness
from palmjax.solver.problem import Problem, Revision, Rule
from palmjax.solver.scaling.assembly import harmonise
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Solution
from palmjax.solver.tuning.holdout import HeldOut, assessment

COEFFICIENTS = (-0.31, -0.32, -26.0, -0.65, 25.71, 3.53, -1.84)
"""Fitted by ``experiments.fit_mu``."""

_MOST_HELD_OUT = 4096
_SMALLEST_SIDE = 8

_PILOT_TOLERANCE, _PILOT_STEPS = 0.05, 140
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


def judge_pilot(problem: Problem, pilot: Array) -> PilotStatistics:
    A, b = problem.A, problem.b
    return pilot_statistics(pilot, (b - A.apply(pilot)).ravel()[held_out(b.size)], A.shape[0] / A.shape[1])


def _is_held(b: Array) -> Array:
    return jnp.zeros(b.size, bool).at[held_out(b.size)].set(True).reshape(b.shape)


class Pilot(Rule):
    """Two rounds: the pilot, and the solve at the rule's μ, which derivatives hold fixed."""

    levels: Levels

    def first(self, problem: Problem, settings: Settings) -> Revision:
        """An exact fit, except that a tiny weight lets go of the held-out measurements."""
        real = self.levels.white.dtype
        fit = Squares(jnp.where(_is_held(problem.b), 1e-8, 1).astype(real))
        limits = {
            "tol": jnp.asarray(_PILOT_TOLERANCE, real),
            "max_iter": jnp.minimum(settings.max_iter, _PILOT_STEPS),
        }
        return Revision({"fit": fit, "mu": self.levels.least_mu}, limits)

    def revise(self, problem: Problem, settings: Settings, x: Array) -> tuple[Revision, PyTree]:
        (problem, x), (white, least_mu) = lax.stop_gradient((harmonise(problem), x)), self.levels
        mu = jnp.maximum(best_mu(judge_pilot(problem, x)) - _IDLE_MU * white, least_mu)
        fit = Squares(jnp.ones(problem.b.shape, white.dtype))
        limits = {"tol": jnp.asarray(settings.tol, white.dtype), "max_iter": settings.max_iter}
        held = HeldOut.of(problem, _is_held(problem.b)[None])
        error = held.errors(problem.misfit, problem.b - problem.A.apply(x), held.parts[0])[0]
        return Revision({"fit": fit, "mu": mu}, limits), (error, held.baseline, spikiness(white, x))

    def conclude(self, problem: Problem, last: Solution, findings: PyTree) -> Solution:
        error, baseline, doubts = findings
        residual = lax.stop_gradient(last.residual) / problem.b.size**0.5
        return last.replace(**assessment(error, residual, baseline), doubts=doubts)
