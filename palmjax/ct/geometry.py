"""The scanner's geometry, from its own units to the pixels of a slice."""

import math

import numpy as np

from palmjax.core.checks import array_namespace, as_scalar, is_concrete
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import AnyArray, Numbers
from palmjax.ops.physics.radon import Radon

_GAP = 3  # times the usual step between views, from which they leave part of the turn out


class Geometry(Pytree):
    """All but the axis. A pixel is as wide as a bin of detectors appears at the axis.

    Attributes:
        source: The distance from the source to the axis, in such detectors; None for a parallel beam.
        width: That of a detector at the axis, in the user's unit.
    """

    angles: AnyArray
    detectors: int = static()
    bin: int = static()
    source: float | None = static()
    magnification: float = static()
    width: float = static()

    @classmethod
    def of(
        cls,
        angles: AnyArray,
        detectors: int,
        bin: int,
        source_distance: Numbers | None,
        detector_distance: Numbers | None,
        pitch: Numbers | None,
    ) -> "Geometry":
        if not is_concrete((source_distance, detector_distance, pitch)):
            raise TypeError("the distances and the pitch fix the grid, so they cannot be traced")
        if (source_distance is None) != (detector_distance is None):
            raise ValueError("a fan beam needs both source_distance= and detector_distance=, from the axis")
        step = 1.0 if pitch is None else float(as_scalar(pitch, "pitch", allow_zero=False))
        if source_distance is None:
            return cls(angles, detectors, bin, None, 1.0, step)
        source = float(as_scalar(source_distance, "source_distance", allow_zero=False))
        magnification = 1 + float(as_scalar(detector_distance, "detector_distance")) / source
        width = step / magnification
        geometry = cls(angles, detectors, bin, source / width, magnification, width)
        if geometry.widest < geometry.bins:
            raise ValueError(
                f"source_distance={source:g} puts the source inside a slice, which is {detectors * width:g} "
                f"wide if the detectors are {step:g} apart; give pitch= in the same unit"
            )
        return geometry

    @property
    def bins(self) -> int:
        return self.detectors // self.bin

    @property
    def pixel(self) -> float:
        return self.width * self.bin

    @property
    def widest(self) -> float:
        """The side of a grid whose corners all but touch the source."""
        return math.inf if self.source is None else 1.4 * self.source / self.bin

    def scanner(self, size: int, centre: AnyArray, dtype: np.dtype) -> Radon:
        """For a ``centre`` in the scan's own detectors. With a row for each slice, it takes a stack."""
        xp, fan = array_namespace(self.angles, centre), {}
        if self.source is not None:
            source = self.source / self.bin
            fan = {"source_distance": source, "detector_distance": source * (self.magnification - 1)}
        angles, shape = xp.asarray(self.angles, dtype), (*np.shape(centre)[:-1], size, size)
        centre = xp.asarray((centre - (self.bin - 1) / 2) / self.bin, dtype)  # A bin lies in their middle.
        return Radon(shape, angles, self.bins, centre, spacing=self.magnification, **fan)


def along_arc(angles: AnyArray, turn: float = 2 * np.pi) -> tuple[AnyArray, AnyArray]:
    """Each view's place on the arc that was scanned, and the arc's length. Each view stands for one step.

    The lines of a parallel beam repeat after half a ``turn``.
    """
    xp = array_namespace(angles)
    ordered = xp.sort(angles % turn)
    steps = xp.diff(ordered, append=ordered[:1] + turn)
    gap, after = steps.max(), ordered[(steps.argmax() + 1) % len(steps)]
    usual = (steps**2).sum() - gap**2  # Weighted by their length, so that repeated views do not count.
    usual = xp.where(gap < turn, usual / xp.maximum(turn - gap, 1e-6), turn)
    is_open = gap > _GAP * usual
    return (angles % turn - after) % turn + is_open * usual / 2, xp.where(is_open, turn - gap + usual, turn)
