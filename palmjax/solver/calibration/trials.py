"""Loose solves at trial values of an instrument's parameters, each scored on measurements it did not see."""

import copy
import itertools
import math
from abc import abstractmethod
from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core import progress
from palmjax.core.blocks import dot, safe_divide, scaled_norm
from palmjax.core.compiling import compiled, interpreted
from palmjax.core.pytree import Pytree
from palmjax.core.types import AnyArray, PyTree
from palmjax.fits.base import OnlyRows
from palmjax.ops.base import Operator
from palmjax.priors.base import Prior
from palmjax.solver.minimise import blank, minimise
from palmjax.solver.problem import Problem
from palmjax.solver.scaling.assembly import harmonise, with_code_key
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Point
from palmjax.solver.tuning.estimate import estimate_mu, measured_slope
from palmjax.solver.tuning.holdout import HeldOut

_GROUPS, _HELD_OUT = 12, 6  # One measurement in six is held out, in groups whose scatter tests a difference.
FEWEST_ROWS = _GROUPS * _HELD_OUT
_STANDARD_ERRORS = 2.5
_TOL, _STEPS = 2e-3, 60
_FIRST_NOISE, _LEAST_NOISE = 0.03, 1e-3  # of the spread of the data
_MOST_SETTLING = 6
_SHARPENED_MU, _EDGE = 5.0, 0.1  # times the usual μ; and the share of a typical edge that is charged half


class Instrument(Pytree):
    """An operator and its data, which depend on a pytree of real parameters."""

    @abstractmethod
    def at(self, theta: PyTree) -> tuple[Operator, Array]:
        """``A`` and ``b``. It is traced, and differentiated."""


class Trial(NamedTuple):
    """One solve without the held-out measurements."""

    theta: np.ndarray
    """All the parameters, as one vector."""
    noise: float
    """The level of noise that its μ suits."""
    point: Point
    value: float
    """The objective, as ``χ²/2`` at that level of noise."""
    unit: float
    """That of ``value``, in the units of the problem."""
    residual: np.ndarray
    errors: np.ndarray
    """The typical residual in each held-out group."""
    shown_noise: float
    """The level of noise that its residuals show."""

    def beats(self, other: "Trial", by: float = 0.01, *, beyond_chance: bool = True) -> bool:
        """Whether it predicts better by more than that share, and by more than chance would."""
        gains = np.log(other.errors / self.errors)
        chance = _STANDARD_ERRORS * gains.std(ddof=1) / len(gains) ** 0.5
        return bool(gains.mean() > max(by, beyond_chance * chance))

    @property
    def error(self) -> float:
        return float(np.exp(np.log(self.errors).mean()))

    @property
    def is_settled(self) -> bool:
        return not abs(math.log(self.shown_noise / self.noise)) > math.log(1.7)


@interpreted()
def _prepare(problem: Problem, owners: AnyArray, settings: Settings) -> tuple[HeldOut, Array, Array, Point]:
    """The held-out groups, the rows that are fitted, the prior's slope, and a cold start."""
    problem = harmonise(problem)
    held_out = HeldOut.of(problem, jnp.stack([owners == group for group in range(_GROUPS)]))
    used = problem.fit.misfit(problem.b).used_rows()
    held_out = held_out if used is None else held_out._replace(parts=held_out.parts & used[None])
    kept = held_out.measured & ~held_out.parts.any(0) & (True if used is None else used)
    slope = measured_slope(problem)
    return (
        held_out,
        kept,
        slope,
        blank(problem.replace(fit=OnlyRows(problem.fit, kept), mu=slope), settings).point,
    )


@interpreted()
def _mu(problem: Problem, noise: AnyArray, slope: Array) -> Array:
    return estimate_mu(harmonise(problem), jnp.asarray(noise), slope)


@interpreted()
def _solve(
    instrument: Instrument, theta: PyTree, problem: Problem, groups: Array, settings: Settings, start: Point
) -> PyTree:
    A, b = instrument.at(theta)
    solution, without = minimise(problem.replace(A=A, b=b), settings, start), problem.fit
    assert isinstance(without, OnlyRows)
    r, misfit = b - A.apply(solution.x), without.fit.misfit(b)
    errors = jax.vmap(lambda rows: misfit.typical_error(r, rows))(groups)
    fitted = jnp.where(without.kept, r, 0)
    stiffness = safe_divide(scaled_norm(solution.y), scaled_norm(fitted))
    return solution.point, (solution.objective, stiffness, r, errors, misfit.typical_error(r, without.kept))


def _residual(instrument: Instrument, theta: PyTree, x: Array) -> Array:
    A, b = instrument.at(theta)
    return b - A.apply(x)


@compiled()
def _gradient(instrument: Instrument, theta: PyTree, x: Array, y: Array) -> PyTree:
    """That of the optimal value, which by the envelope theorem is the Lagrangian's at fixed ``x``, ``y``."""
    return jax.grad(lambda theta: dot(y, _residual(instrument, theta, x).astype(y.dtype)))(theta)


@compiled()
def _effect(instrument: Instrument, theta: PyTree, x: Array, change: PyTree) -> Array:
    return jax.jvp(lambda theta: _residual(instrument, theta, x), (theta,), (change,))[1]


@interpreted()
def _sparing_edges(prior: Prior, x: Array) -> Prior:
    return prior.reweighted(
        x, lambda sizes: 1 / (1 + safe_divide(sizes * sizes.sum(), _EDGE * dot(sizes, sizes)))
    )


class Trials:
    """What the trials of one instrument share. ``problem`` gives their fit and their prior.

    Attributes:
        start: The parameters as they were described, as one vector.
        places: Where each leaf of the parameters lies in such a vector, by its path.
        kept: The measurements that are fitted.
        held: Those that are held out.
    """

    def __init__(self, instrument: Instrument, problem: Problem, start: PyTree) -> None:
        leaves, self._structure = jax.tree.flatten_with_path(start)
        self._shapes, self._real = [np.shape(leaf) for _, leaf in leaves], problem.b.real.dtype
        ends = np.cumsum([0, *map(math.prod, self._shapes)])
        self.places = {path: slice(ends[i], ends[i + 1]) for i, (path, _) in enumerate(leaves)}
        self.start = self.vector(start)

        owners = np.random.default_rng(0).permutation(problem.b.size) % FEWEST_ROWS
        problem, self._settings = with_code_key(problem.bare()), Settings(_TOL, _STEPS)
        held_out, kept, slope, self._cold = _prepare(problem, owners.reshape(problem.b.shape), self._settings)
        self._instrument, self._groups = instrument, held_out.parts
        self._problem = problem.replace(fit=OnlyRows(problem.fit, kept))
        self.kept, self.held = np.asarray(kept), np.asarray(held_out.parts).any(0)
        self.spread, self._counter, self._pressure = float(held_out.spread), itertools.count(), 1.0
        self._mu = cache(lambda noise: float(_mu(problem, np.asarray(noise, self._real), slope)))

    @property
    def can_judge(self) -> bool:
        """False if the data are constant, or too few to hold any out."""
        has_groups = bool(np.reshape(self._groups, (_GROUPS, -1)).any(1).all())
        return has_groups and self.spread > 0 and self._mu(_FIRST_NOISE * self.spread) > 0

    def vector(self, theta: PyTree) -> np.ndarray:
        return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(theta)], dtype=float)

    def tree(self, theta: np.ndarray) -> PyTree:
        parts = zip(self.places.values(), self._shapes, strict=True)
        leaves = [theta[at].reshape(shape).astype(self._real) for at, shape in parts]
        return jax.tree.unflatten(self._structure, leaves)

    def solve(self, theta: np.ndarray, near: Trial | None, noise: float = 0, effort: int = 1) -> Trial:
        """From the trial ``near``, and at its μ unless a ``noise`` is given. ``effort`` tightens it."""
        noise = noise or (_FIRST_NOISE * self.spread if near is None else near.noise)
        problem = self._problem.replace(mu=np.asarray(self._pressure * self._mu(noise), self._real))
        settings = self._settings.replace(tol=_TOL / effort, max_iter=_STEPS * effort)
        progress.tell(1 - 20 / (next(self._counter) + 20))
        with progress.told_to(None):
            # Each short solve may raise β boldly. Carried from one to the next, it would end by freezing x.
            start = self._cold if near is None else near.point._replace(beta=self._cold.beta)
            point, found = _solve(self._instrument, self.tree(theta), problem, self._groups, settings, start)
        objective, stiffness, r, errors, fitted = jax.device_get(found)
        errors, unit = errors.astype(float) + 1e-6 * self.spread, float(stiffness) * noise**2 or 1.0
        shown = max(math.sqrt(np.mean(errors) * float(fitted)), _LEAST_NOISE * self.spread)
        return Trial(theta, noise, point, float(objective) / unit, unit, r, errors, shown)

    def settled(self, theta: np.ndarray, near: Trial | None = None) -> Trial:
        """A trial whose μ suits the noise that it shows. A wrong instrument looks noisy, and is smoothed."""
        trial = self.solve(theta, near)
        for _ in range(_MOST_SETTLING):
            if trial.is_settled:
                break
            trial, last = self.solve(theta, trial, trial.shown_noise), trial
            if last.beats(trial, by=0.2):  # It is now the smoothing that looks like noise.
                return last
        return trial

    def sharpened(self, trial: Trial) -> tuple["Trials", Trial]:
        """With a prior that spares that trial's edges and presses harder elsewhere; and the trial again.

        A convex prior shrinks every edge, and parameters that add to the data would take up what it leaves.
        """
        sharp = copy.copy(self)
        sharp._problem = self._problem.replace(prior=_sparing_edges(self._problem.prior, trial.point.x))
        sharp._pressure = _SHARPENED_MU
        return sharp, sharp.solve(trial.theta, trial)

    def gradient(self, trial: Trial) -> np.ndarray:
        """That of ``trial.value``, as the image follows the parameters."""
        x, y, _ = trial.point
        assert y is not None
        return self.vector(_gradient(self._instrument, self.tree(trial.theta), x, y[0])) / trial.unit

    def effect(self, trial: Trial, change: np.ndarray) -> AnyArray:
        """How the residual changes with the parameters while the image stays, in units of the noise."""
        arguments = self.tree(trial.theta), trial.point.x, self.tree(change)
        return np.asarray(_effect(self._instrument, *arguments)) / trial.noise
