"""How closely the data tell a parameter, from the held-out error on both sides of its value."""

from typing import NamedTuple

import numpy as np

from palmjax.solver.calibration.trials import Trial, Trials

_EFFORT = 4  # The image must have time to follow, or every change would seem to matter.
_MOST_MOVES = 8


class Probed(NamedTuple):
    trial: Trial
    """The best that was met."""
    reach: float
    """The distance at which both sides predict clearly worse. It is infinite if none was found."""
    is_flat: bool
    """Whether a value beyond the nearest predicted better, if not clearly."""


def probe(trials: Trials, trial: Trial, direction: np.ndarray, first: float, last: float) -> Probed:
    """Try distances that double from ``first`` to ``last``, and move to a side that is clearly better."""
    start = trial = trials.solve(trial.theta, trial, effort=_EFFORT)
    distance, moves, is_flat = first, 0, False
    while distance <= last and moves < _MOST_MOVES:
        sides = _sides(trials, trial, distance * direction)
        better = sides[0]
        if better.beats(trial):
            trial, moves = trials.settled(better.theta, better), moves + 1
            trial = trials.solve(trial.theta, trial, effort=_EFFORT)
        elif all(trial.beats(side) for side in sides):
            trial = trial if trial is start else narrowed(trials, trial, distance * direction)
            return Probed(trial, distance, is_flat)
        else:
            is_flat |= distance > first and better.error < trial.error
            distance *= 2
    return Probed(trial, np.inf, True)


def _sides(trials: Trials, trial: Trial, change: np.ndarray) -> list[Trial]:
    """The better comes first."""
    sides = (trials.solve(trial.theta + sign * change, trial, effort=_EFFORT) for sign in (-1, 1))
    return sorted(sides, key=lambda side: np.nan_to_num(side.error, nan=np.inf))


def narrowed(trials: Trials, trial: Trial, change: np.ndarray) -> Trial:
    """The trial of least held-out error within that ``change`` on either side."""
    for share in (1 / 2, 1 / 4, 1 / 8):
        trial = min(trial, _sides(trials, trial, share * change)[0], key=lambda each: each.error)
    return trial
