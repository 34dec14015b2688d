"""The priors that `reconstruct` knows by name."""

import operator
from functools import reduce

from palmjax.core.types import Shape
from palmjax.ops.transforms.shifts import Shifts
from palmjax.ops.transforms.wavelet import Wavelet
from palmjax.priors.base import Prior
from palmjax.priors.low_rank import LowRank
from palmjax.priors.sparsity import L1
from palmjax.priors.total_variation import TV

SPATIAL, TEMPORAL = ("tv", "wavelet"), ("time", "lowrank")
_BESIDE_TIME = 0.14  # the share of a spatial prior, where a temporal one does most of the work
_PATCH = 8


def as_names(prior: object) -> tuple[str, ...]:
    """The parts of a name such as ``"tv+time"``."""
    names = tuple(prior.split("+")) if isinstance(prior, str) else ("",)
    if not set(names) <= {*SPATIAL, *TEMPORAL} or len(set(names)) < len(names):
        raise ValueError(
            f"prior must be one of {', '.join(SPATIAL + TEMPORAL)}, or several joined by +, "
            f"or a palmjax.Prior, not {prior!r}"
        )
    return names


def _part(name: str, shape: Shape, space: Shape) -> Prior:
    if name == "tv":
        return TV(axes=space)
    if name == "time":
        return 1.5 * TV(axes=0)
    if name == "lowrank":
        return 6.0 * LowRank(0, tuple(_PATCH if axis in space else 1 for axis in range(1, len(shape))))
    shifts = Shifts(shape, space)
    return 0.7 * L1(
        basis=Wavelet(shifts.out_shape, "db2", levels=3, axes=tuple(a + 1 for a in space)) @ shifts
    )


def named_prior(name: str, shape: Shape, dimensions: int | None = None) -> Prior:
    """For an image whose last ``dimensions`` axes are space, and whose first is time if the prior needs that.

    Each is scaled so that about the same μ suits it, by factors that were fitted to simulated scans.
    """
    space, names = tuple(range(len(shape)))[-(dimensions or len(shape)) :], as_names(name)
    spatial, temporal = ([_part(n, shape, space) for n in names if n in kind] for kind in (SPATIAL, TEMPORAL))
    shares = ((spatial, _BESIDE_TIME if temporal else 1), (temporal, 1))
    return reduce(
        operator.add,
        (p if share == len(kind) else share / len(kind) * p for kind, share in shares for p in kind),
    )
