"""A scan as the user holds it: arrays in their own layout, and what a file said of them."""

import math
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from palmjax.core.checks import as_count, check_broadcasts
from palmjax.core.compiling import standard_promotion
from palmjax.core.types import Shape, ShapeLike
from palmjax.files.kspace import Convention
from palmjax.files.raw import RawScan
from palmjax.mri.evidence import infer_axes
from palmjax.mri.layout import Layout
from palmjax.mri.series import Series, as_host_array, as_stack, with_given_maps
from palmjax.solver.report import Doubt


class Origin(NamedTuple):
    """The files that a scan was read from, if any."""

    files: tuple[Path, ...] = ()
    """That of k-space comes first."""
    convention: Convention | None = None
    raw: RawScan | None = None


@dataclass(eq=False, repr=False)
class Scan:
    """k-space and all that describes it, from `read`. The arrays are those that `reconstruct` would take.

    To change one, use ``dataclasses.replace``, which checks them again.

    Attributes:
        calibration: k-space of a separate scan for the coil maps.
        has_coils: That there are several, which helps to tell the axes if they are not given.
        reason: Why the axes are read as they are, unless they were given.
        layout: That of the coil images. It has their ``axes``, ``shape`` and ``grid``, and counts their
            ``coils``, ``slices``, ``echoes``, ``frames`` and ``images``.
    """

    kspace: Any
    axes: str = ""
    _: KW_ONLY
    maps: Any = None
    sets: int | None = None
    mask: Any = None
    centred: bool | None = None
    trajectory: Any = None
    shape: ShapeLike | None = None
    units: str | None = None
    noise: Any = None
    calibration: Any = None
    reason: str | None = None
    has_coils: bool = False
    origin: Origin = field(default_factory=Origin)
    layout: Layout = field(init=False)
    stack: Series = field(init=False)
    doubts: tuple[Doubt, ...] = field(init=False)

    @standard_promotion
    def __post_init__(self) -> None:
        kspace, sets = (
            as_host_array(self.kspace, "kspace"),
            1 if self.sets is None else as_count(self.sets, "sets"),
        )
        centred = None if self.centred is None else bool(self.centred)  # ``np.False_ is False`` fails.
        points = None if self.trajectory is None else as_host_array(self.trajectory, "trajectory")
        if not self.axes:
            has_noise_scan = not isinstance(self.noise, str | None)
            has_coils = self.has_coils or self.maps is not None or has_noise_scan or sets > 1
            self.axes, self.reason = infer_axes(kspace, points, has_coils=has_coils, centred=centred)
        layout = Layout.checked(self.axes, kspace.shape, cartesian=points is None)
        self.stack, self.layout, self.doubts = as_stack(
            kspace, layout, self.mask, centred, points, self.shape, self.units
        )
        self.kspace, coils = kspace, layout.coils
        if sets > 1 and sets >= coils:
            raise ValueError(f"{sets} sets of maps need more than {sets} coils, but there are {coils}")
        if isinstance(self.noise, str) and self.noise not in ("auto", "white"):
            raise ValueError(
                f"noise must be 'auto', 'white', samples of noise or their covariance, not {self.noise!r}"
            )
        if self.maps is not None:
            self.stack = with_given_maps(self.stack, self.layout, self.maps, self.sets)

    def calibration_stack(self) -> Series:
        """The k-space that the coil maps are estimated from."""
        if self.calibration is None:
            return self.stack
        layout = self.layout.shared_by("et")
        check_broadcasts(self.calibration, layout.shape, "the calibration scan")
        return Scan(np.broadcast_to(self.calibration, layout.shape), self.axes, centred=True).stack

    @property
    def image_layout(self) -> Layout:
        """That of the result, which lacks the coils, and the oversampled margins of a raw Cartesian scan."""
        layout, raw = self.layout.without_coils, self.origin.raw
        return layout if raw is None or self.trajectory is not None else layout.on_grid(raw.shape)

    @property
    def samples(self) -> int | None:
        """How many each image has along the trajectory, if there is one."""
        return None if self.stack.points is None else int(self.stack.points.shape[3])

    @property
    def sample_shape(self) -> Shape:
        """That of one image's samples along the trajectory, as the user holds them."""
        return Layout(self.axes, self.kspace.shape).grid

    @property
    def ratio(self) -> float:
        """The samples that a coil took for each pixel."""
        return float(self.stack.mask.sum() / self.layout.images / math.prod(self.layout.grid))

    def __repr__(self) -> str:
        return f"<Scan: {self.layout}>"
