"""The priors that `reconstruct` knows by name."""

from palmjax.core.types import Shape
from palmjax.ops.transforms.shifts import Shifts
from palmjax.ops.transforms.wavelet import Wavelet
from palmjax.priors.base import Prior
from palmjax.priors.sparsity import L1
from palmjax.priors.total_variation import TV

NAMES = ("tv", "wavelet", "tv+wavelet")


def named_prior(name: str, shape: Shape) -> Prior:
    """One of `NAMES`. Each is scaled so that about the same μ suits it."""
    if name == "tv":
        return TV()
    shifts = Shifts(shape)
    frame = Wavelet(shifts.out_shape, "db2", levels=3, axes=tuple(range(1, len(shape) + 1))) @ shifts
    wavelets = 0.7 * L1(basis=frame)
    return wavelets if name == "wavelet" else 0.5 * (TV() + wavelets)
