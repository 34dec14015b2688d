"""Minimising the optimal value of the problem over the instrument's parameters.

The parameters are measured in their standard errors at a fixed image. A step along the gradient is then a
Gauss–Newton step, and L-BFGS learns how much further to go because the image follows. There is no line
search: near the minimum, loose solves give far better gradients than values.
"""

import numpy as np

from palmjax.solver.calibration.trials import Trial, Trials

FEW = 8
"""The entries of a larger array of parameters are taken to be alike, such as one for each view."""

_MOST_ROUNDS, _MOST_STEPS, _FEWEST_STEPS = 4, 20, 2
_LEAST_CURVATURE = 0.01  # of that at a fixed image
_LAST_STEP = 0.03  # It ends once a step moves the predictions by this share of the noise.
_KNEE = 10.0  # standard errors from its neighbours, at which a sparse parameter is charged half


def _standard_errors(trials: Trials, trial: Trial, free: np.ndarray) -> np.ndarray:
    """Of each ``free`` parameter, if the image were known. Zero for the rest, and for one with no effect."""
    errors, signs = np.zeros(free.size), np.random.default_rng(0).choice([-1.0, 1.0], free.size)
    for place in trials.places.values():
        entries = np.arange(free.size)[place][free[place]]
        for together in entries[None] if entries.size > FEW else entries[:, None]:
            change = signs * np.isin(np.arange(free.size), together)
            length = np.linalg.norm(trials.effect(trial, change)[trials.kept])
            errors[together] = together.size**0.5 / length if length > 0 else 0
    return errors


def descend(trials: Trials, trial: Trial, free: np.ndarray, sparse: np.ndarray) -> Trial:
    """The best trial that moves only the ``free`` parameters. μ falls as the misfit does.

    The ``sparse`` ones pay for leaving their start: an ℓ1 norm, smoothed at zero.
    """
    for _ in range(_MOST_ROUNDS):
        trial = at_one_mu(trials, trial, free, sparse)
        if trial.is_settled:
            break
        trial = trials.solve(trial.theta, trial, trial.shown_noise)
    return trial


def at_one_mu(trials: Trials, trial: Trial, free: np.ndarray, sparse: np.ndarray) -> Trial:
    """One round of `descend`."""
    from scipy.ndimage import median_filter
    from scipy.optimize import LbfgsInvHessProduct

    scales = _standard_errors(trials, trial, free)

    def moved(trial: Trial) -> np.ndarray:
        return (trial.theta - trials.start) / np.where(scales > 0, scales, np.inf)

    # An entry that stands out is spared. A run of them is not, or it could take up part of the image.
    charges = sparse / (1 + abs(moved(trial) - median_filter(moved(trial), 5)) / _KNEE)

    def penalised(trial: Trial) -> tuple[float, np.ndarray]:
        length, share = np.hypot(moved(trial), 1), trial.unit / unit
        gradient = scales * trials.gradient(trial) * share + charges * moved(trial) / length
        return trial.value * share + charges @ (length - 1), gradient

    unit, best, limit = trial.unit, trial, np.inf
    (value, gradient), steps, bends = penalised(trial), np.empty((0, scales.size)), np.empty((0, scales.size))
    for count in range(_MOST_STEPS):
        # Under a robust fit, the value may bend more than the standard errors say.
        caution = min(steps[-1] @ bends[-1] / (bends[-1] @ bends[-1]), 1) if len(steps) else 1
        step = -caution * LbfgsInvHessProduct(steps, caution * bends).matvec(gradient)
        length = min(float(np.linalg.norm(step)), limit)
        if not length > (count >= _FEWEST_STEPS) * _LAST_STEP * trials.kept.sum() ** 0.5:
            break
        step *= length / np.linalg.norm(step)
        tried = trials.solve(trial.theta + scales * step, trial)
        new_value, new_gradient = penalised(tried)
        if not (np.isfinite(new_value) and np.isfinite(new_gradient).all()):
            limit = length / 4
            continue
        bend = new_gradient - gradient
        bend += max(_LEAST_CURVATURE - bend @ step / length**2, 0) * step
        steps, bends = np.vstack([steps, step]), np.vstack([bends, bend])
        if new_value > value + 2e-3 * abs(value):
            limit = length / 2
            continue
        trial, value, gradient, limit = tried, new_value, new_gradient, 4 * length
        # The value also falls as the operator grows easier to explain, as a blur does when it narrows.
        best = best if best.beats(trial, by=0.05) else trial
    return best
