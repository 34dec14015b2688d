"""Which corrections a field's instrument needs. Each is kept only if it predicts held-out data better."""

from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax.tree_util import DictKey

from palmjax.core.checks import as_finite, is_concrete
from palmjax.core.types import AnyArray, Shape
from palmjax.solver.calibration.descent import FEW, at_one_mu, descend
from palmjax.solver.calibration.trials import Trial, Trials

_SUSPICIOUS = 3.0  # standard deviations
_LEAST_GAIN, _GAIN_OF_MANY = 0.01, 0.05  # Many free parameters take up a little of any error of the model.
_DISCOUNT = 1 / 3  # of the evidence from entries that the model's own error would move too
_SHARPENINGS = 2


class Corrected(NamedTuple):
    trial: Trial
    kept: tuple[str, ...]
    """The names of the parameters that were moved."""


def as_given(
    calibrate: object, shapes: Mapping[str, Shape], also: Collection[str] = ()
) -> dict[str, AnyArray]:
    """The corrections of these ``shapes`` in a field's ``calibrate=``. The names in ``also`` are ignored."""
    if isinstance(calibrate, bool):
        return {}
    if not isinstance(calibrate, Mapping):
        raise TypeError(f"calibrate must be True, False or a report's calibration, not {calibrate!r}")
    if unknown := [name for name in calibrate if name not in (*shapes, *also)]:
        raise ValueError(f"calibrate holds {unknown[0]!r}, but this scan takes only {list(shapes)}")
    given = {name: as_finite(calibrate[name], name) for name in shapes if name in calibrate}
    for name, value in given.items():
        if value.shape != shapes[name] or np.iscomplexobj(value):
            raise ValueError(f"this scan needs real {name} of shape {shapes[name]}, not {value.shape}")
    return {name: np.asarray(calibrate[name]) if is_concrete(each) else each for name, each in given.items()}


def entries(trials: Trials, names: Collection[str]) -> np.ndarray:
    """The mask of these parameters, which are in a dictionary."""
    mask = np.zeros(trials.start.size, bool)
    for name in names:
        mask[trials.places[(DictKey(name),)]] = True
    return mask


def best_start(trials: Trials, starts: Sequence[np.ndarray], by: float = _LEAST_GAIN) -> Trial:
    """The first, unless another is clearly better. The optimal value may have a minimum near each."""
    first = trials.settled(starts[0])
    others = [trials.solve(start, None, first.noise, effort=2) for start in starts[1:]]
    best = min(others, key=lambda trial: trial.error, default=first)
    # The others took more steps, which alone could make one of them better.
    wins = best.beats(first, by) and best.beats(trials.solve(first.theta, first, effort=2), by)
    return trials.settled(best.theta, best) if wins else first


def _suspicions(
    trials: Trials, trial: Trial, names: Collection[str], telling: np.ndarray | bool, free: np.ndarray | bool
) -> dict[str, float]:
    """How well the change that the fitted residual asks of each parameter lines up with the held-out one.

    It is in standard deviations of chance. It takes no solve, so a well-described instrument costs little.
    """
    gradient, residual = trials.gradient(trial), trial.residual[trials.held] / trial.noise

    def score(among: np.ndarray) -> float:
        change = gradient * among / (abs(gradient).max() or 1)
        effect = trials.effect(trial, change)[trials.held]
        chance = np.linalg.norm(effect) * np.linalg.norm(residual) / residual.size**0.5
        return float(np.vdot(effect, residual).real / chance) if chance > 0 else 0

    def suspicion(among: np.ndarray) -> float:
        clear = score(among & telling)
        return clear if (among <= telling).all() else max(clear, _DISCOUNT * score(among))

    return {name: suspicion(entries(trials, [name]) & free) for name in names}


def corrected(
    trials: Trials,
    trial: Trial,
    names: Sequence[str],
    *,
    sparse: Collection[str] = (),
    hidden: Collection[str] = (),
    always: Collection[str] = (),
    telling: np.ndarray | bool = True,
    free: np.ndarray | bool = True,
) -> Corrected:
    """Try the parameters of those ``names``, the most suspect first, each with all that were kept before it.

    A large fault hides a small one, so those that were passed over get another turn after each gain.

    Args:
        sparse: Those that are right in most of their entries.
        hidden: Those whose effect the image mostly takes up. They are tried even if nothing is suspect.
        always: Those that start from an estimate, which another fault would have biased. They move with any.
        telling: The entries that no error of the model's own would move. The rest count for less.
        free: The entries that may move at all.
    """
    # Among many measurements, a suspicion may be beyond chance and yet explain too little to be kept.
    least = max(_SUSPICIOUS, (2 * _LEAST_GAIN * trials.held.sum()) ** 0.5)

    def suspects() -> list[str]:
        scores = _suspicions(trials, trial, [name for name in names if name not in kept], telling, free)
        ranked = sorted(scores, key=lambda name: -scores[name])
        return [name for name in ranked if scores[name] > least or name in hidden]

    kept: tuple[str, ...] = ()
    waiting = suspects()
    while waiting:
        name = waiting.pop(0)
        tried = descend(
            trials, trial, entries(trials, (*always, *kept, name)) & free, entries(trials, sparse)
        )
        gain = _GAIN_OF_MANY if entries(trials, [name]).sum() > FEW and name not in sparse else _LEAST_GAIN
        # A suspect has passed one test of chance, and would fail another if few measurements felt it.
        wins = partial(tried.beats, by=gain, beyond_chance=name in hidden)
        # The second comparison gives the old values the benefit of the steps that were taken since.
        if wins(trial) and wins(trials.solve(trial.theta, tried)):
            trial, kept = tried, (*kept, name)
            waiting = suspects()
    for _ in range(_SHARPENINGS * any(name in sparse for name in kept)):
        trial = at_one_mu(
            *trials.sharpened(trial), entries(trials, (*always, *kept)) & free, entries(trials, sparse)
        )
    return Corrected(trial, kept)
