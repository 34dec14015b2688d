"""`calibrate`: any parameters of any operator, together with the image."""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
from jax import Array

from palmjax.core import progress as stages
from palmjax.core.checks import as_finite
from palmjax.core.compiling import is_eager
from palmjax.core.progress import Progress, showing
from palmjax.core.pytree import static
from palmjax.core.types import Numbers, PyTree
from palmjax.fits.base import Fit
from palmjax.ops.algebra.foreign import OperatorLike
from palmjax.ops.base import Operator
from palmjax.priors.own import PriorLike
from palmjax.priors.total_variation import TV
from palmjax.solver.arguments import check_data, pose
from palmjax.solver.calibration.descent import FEW, descend
from palmjax.solver.calibration.probing import narrowed, probe
from palmjax.solver.calibration.trials import FEWEST_ROWS, Instrument, Trial, Trials
from palmjax.solver.problem import Problem
from palmjax.solver.report import Doubt, warn
from palmjax.solver.run import Solver, run
from palmjax.solver.solution import Solution

_MOST_PASSES = 4
_FIRST_PROBE = 0.5  # of the noise, by which it changes the predictions of a fixed image
_LAST_PROBE = 0.5  # of the spread of the data
_LOOSE = 3.0  # times the noise; an image that can take up so much is itself in doubt
_REDUNDANT = 0.01  # the part of a parameter's effect that the others cannot imitate

_UNTOLD = (
    "the data cannot tell {}: other values predict held-out measurements as well, once the image and the "
    "other parameters follow; the start was kept"
)
_LEVEL = (
    "make changes with {}, but its derivative there is zero, so the start was kept; start elsewhere, or "
    "leave out any rounding"
)
_LOOSELY_TOLD = "the data tell {}; the image takes up the difference, so it may be wrong too"
_TOTAL_VARIATION = TV()


class _Made(Instrument):
    b: Array
    prior: PyTree
    make: Callable[[PyTree], OperatorLike] = static()

    def at(self, theta: PyTree) -> tuple[Operator, Array]:
        return check_data(self.make(theta), self.b, self.prior)


def calibrate(
    make: Callable[[PyTree], OperatorLike],
    b: Numbers,
    theta0: PyTree,
    *,
    prior: PriorLike = _TOTAL_VARIATION,
    mu: Numbers = "auto",
    fit: Fit | None = None,
    tol: Numbers = 1e-3,
    max_iter: int = 10_000,
    progress: Progress = None,
) -> tuple[PyTree, Solution]:
    """The parameters of an instrument that is not exactly known, and the solution with them.

    It minimises ``P(x) + F(make(θ) x; b) / μ`` over ``x`` and ``θ``, and then checks each parameter against
    measurements that were held out. The search is local. It needs concrete values, so it does not work under
    ``jit``, ``vmap`` or ``grad``.

    Args:
        make: A JAX function from the parameters to an operator or a matrix.
        b: The measurements.
        theta0: The best guess: any pytree of real numbers and arrays.
        prior: As in `solve`, but total variation by default.
        mu: That of the last solve, as are ``tol`` and ``max_iter``. The search finds its own.
        fit: The model of the noise. It needs a ``value``, and cannot be a constraint.
        progress: As in `solve`.

    Warns:
        ModelWarning: If the data cannot tell a parameter, which then keeps its start; or only loosely.

    >>> import numpy as np, palmjax as pj
    >>> block, angles = np.pad(np.ones((6, 8)), [(4, 6), (4, 4)]), np.arange(20) * np.pi / 10
    >>> def scanner(centre):
    ...     return pj.ops.Radon((16, 16), angles, 16, centre)
    >>> centre, solution = pj.calibrate(scanner, scanner(8.3) @ block, 7.5)
    >>> round(float(centre), 1)
    8.3
    """
    if isinstance(make, Operator) or not callable(make):
        raise TypeError(
            f"make must be a function from the parameters to an operator, not {type(make).__name__}"
        )
    start = jax.tree.map(partial(as_finite, name="theta0"), theta0)
    if not sum(map(np.size, jax.tree.leaves(start))) or any(map(np.iscomplexobj, jax.tree.leaves(start))):
        raise ValueError("theta0 must hold real numbers; give a complex parameter as its two parts")

    def posed(theta: PyTree) -> Problem:
        return pose(make(theta), b, prior, mu=mu, fit=fit)

    problem, solver = posed(start), Solver(tol, max_iter)
    if not is_eager((problem, start)):
        raise TypeError("calibrate searches on concrete values, so it cannot run under jit, vmap or grad")
    if problem.fit.is_constraint or not problem.fit.knows("value"):
        raise ValueError(
            f"calibrate needs a fit that has a value and takes a mu, not {type(problem.fit).__name__}"
        )
    if problem.b.size < FEWEST_ROWS:
        raise ValueError(f"calibrate needs {FEWEST_ROWS} measurements to hold some out, not {problem.b.size}")
    with showing(progress, "Calibrating"):
        with stages.portion(0, 4, size=3):
            # A new function each time, or a program would keep the arrays that `make` closed over before.
            trials = Trials(_Made(problem.b, problem.prior, partial(make)), problem.replace(mu=None), start)
            if not trials.can_judge:
                raise ValueError(
                    "b is constant, or nearly all left out, so it tells nothing of the instrument"
                )
            try:
                trial, doubts = _search(trials)
            except jax.errors.JAXTypeError as error:
                raise TypeError(
                    "make is traced and differentiated, so it must treat its parameters with jax.numpy, not "
                    "with NumPy, float() or if"
                ) from error
        theta = trials.tree(trial.theta)
        with stages.portion(3, 4):
            solution = run(posed(theta), solver, report=True)
    found = {f"theta{jax.tree_util.keystr(path)}": leaf for path, leaf in jax.tree.leaves_with_path(theta)}
    solution = solution.replace(doubts=(*doubts, *solution.doubts), calibration=found)
    warn(solution)
    return theta, solution


def _directions(trials: Trials) -> dict[str, np.ndarray]:
    """What to probe, by name: each entry of a small array, and the common level of a large one."""
    found, places = {}, np.arange(trials.start.size)
    for path, place in trials.places.items():
        name, own = f"theta{jax.tree_util.keystr(path)}", places[place]
        if own.size > FEW:
            found[f"the mean of {name}"] = np.isin(places, own)
        else:
            found |= {name + f"[{i}]" * (own.size > 1): places == entry for i, entry in enumerate(own)}
    return found


def _search(trials: Trials) -> tuple[Trial, list[Doubt]]:
    """The best trial, and what the data cannot tell.

    The optimal value misleads where a parameter also scales the image or its detail, as a gain or a blur
    does. Held-out error then moves it or finds it idle, and the descent is repeated without it.
    """
    directions, none = _directions(trials), np.zeros(trials.start.size, bool)
    trial, free, idle, untold = trials.settled(trials.start), ~none, set[str](), list[str]()
    is_finite, loose = np.isfinite(trials.gradient(trial)), dict[str, str]()
    if broken := [name for name, direction in directions.items() if not is_finite[direction].all()]:
        raise ValueError(f"make has no finite derivative in {', '.join(broken)} at theta0; start elsewhere")
    for _ in range(_MOST_PASSES):
        found = descend(trials, trial, free, none) if free.any() else trial
        trial = found if found.beats(trial, by=0) else trial
        effects, was_free = list[np.ndarray](), free.copy()
        for name, direction in directions.items():
            is_redundant, step = _size_of_step(trials, trial, direction, effects)
            if name in idle:
                continue
            last = _LAST_PROBE * trials.spread / trial.noise * step
            probed, reach, is_flat = probe(
                trials, trial, direction, _FIRST_PROBE * step, last * (not is_redundant)
            )
            if np.isinf(reach):
                loose.pop(name, None)
            elif name in loose or is_flat or reach > _LOOSE * step:
                probed = narrowed(trials, probed, reach * direction)
                loose[name] = f"{name} only to within {reach:.2g}"
            moved = (probed.theta - trials.start)[direction].mean() * direction
            if np.isinf(reach):  # From its start it may yet be told, so it gets one more turn there.
                idle |= {name} if name in untold or not moved.any() else set()
                untold = [*dict.fromkeys([*untold, name])]
                probed = trials.settled(probed.theta - moved, probed) if moved.any() else trial
            elif name in untold:
                untold.remove(name)
            if direction.sum() == 1 and (np.isinf(reach) or (probed.theta != trial.theta).any()):
                free &= ~direction
            trial = probed
        if (free == was_free).all():
            break
    level = [name for name in untold if _is_level(trials, trial, directions[name])]
    untold = [name for name in untold if name not in level]
    lists = {_UNTOLD: untold, _LEVEL: level, _LOOSELY_TOLD: loose.values()}
    return trial, [Doubt(True, text.format(", ".join(names))) for text, names in lists.items() if names]


def _is_level(trials: Trials, trial: Trial, direction: np.ndarray) -> bool:
    """Whether a parameter has an effect but a derivative of zero, as if it were rounded or squared."""
    if trials.effect(trial, direction).any():
        return False
    moved = trial.theta + direction * (abs(trial.theta[direction]).max() or 1)
    here, there = (trials.solve(theta, trial).residual for theta in (trial.theta, moved))
    return bool(np.sqrt(np.mean(abs(there - here) ** 2)) > _FIRST_PROBE * trial.noise)


def _size_of_step(
    trials: Trials, trial: Trial, direction: np.ndarray, earlier: list[np.ndarray]
) -> tuple[bool, float]:
    """Whether ``earlier`` effects imitate this one, and the step that moves predictions by the noise."""
    effect = trials.effect(trial, direction)[trials.kept]
    effect = np.concatenate([effect.real, effect.imag])
    if not 0 < (length := float(np.linalg.norm(effect))) < np.inf:
        return True, 1.0
    rest = effect / length - sum(other * (other @ effect) / length for other in earlier)
    if is_new := np.linalg.norm(rest) > _REDUNDANT:
        earlier.append(rest / np.linalg.norm(rest))
    return not is_new, trials.kept.sum() ** 0.5 / length
