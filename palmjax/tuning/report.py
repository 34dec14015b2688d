"""How well a model explains the measurements, and the warning when it does not."""

from typing import NamedTuple

from jax import Array

from palmjax.core.checks import is_concrete
from palmjax.core.types import Scalar

POOR = 0.9
"""From this held-out error on, a solution explains under a fifth of the variance of unseen measurements."""

_CLEARLY_WORSE = 1.03


class ModelWarning(UserWarning):
    """The solution hardly predicts the measurements that it did not see, so the model is probably wrong."""


class Report(NamedTuple):
    """How a reconstruction went."""

    mu: Array | None
    """The weight of the prior; None if the fit is a constraint, and for a network."""
    converged: Array
    iterations: Array
    """Those of all solves, the search for μ included; or the layers of a network."""
    noise: Array | None
    """An estimate of the standard deviation of the noise, in the units of the measurements."""
    holdout: Array | None
    """The error in predicting unseen measurements, over their standard deviation: from 0 to about 1."""


def mismatch(holdout: Scalar | None) -> str | None:
    """What to tell the user, if a concrete held-out error is poor."""
    if holdout is None or not is_concrete(holdout) or not float(holdout) > POOR:
        return None
    return (
        f"the model predicts {'nothing' if holdout > 0.97 else 'little'} of measurements that it did not see "
        f"(its error is {float(holdout):.2f} of their spread), so the result may mean nothing; check that "
        "the operator is the one that took them, with its rows and its pixels (row or column order) in the "
        "same order, and that they are not too few or mostly noise"
    )


def outdone(holdout: Scalar | None, rival: Scalar | None) -> str | None:
    """What to tell the user, if a network's concrete held-out error is above total variation's."""
    if (
        holdout is None
        or rival is None
        or not is_concrete((holdout, rival))
        or holdout <= _CLEARLY_WORSE * rival
    ):
        return None
    return (
        f"the network predicts measurements that it did not see worse than total variation does (to "
        f"{float(holdout):.3g} of their spread, against {float(rival):.3g}); here, leave out the model"
    )
