"""The centre of a trajectory, on a coarse grid, where a model can be tried cheaply."""

from typing import Any, NamedTuple

import numpy as np

from palmjax.core.compiling import interpreted
from palmjax.core.types import Shape
from palmjax.mri.series import Series
from palmjax.ops.physics.coils import Readouts

_COARSE = {2: 40, 3: 20}  # pixels along each axis
_MARGIN = 3  # cells of k-space at the rim of that grid, where it fits no image well


class Centre(NamedTuple):
    """The central samples of a series. Every frame has as many as the one with most; the rest are masked."""

    kspace: np.ndarray
    """``(frames, coils, points)``, with a peak of 1."""
    points: np.ndarray
    mask: np.ndarray
    grid: Shape
    taken: tuple[np.ndarray, np.ndarray]
    """The frame and the place of each in the series."""

    @classmethod
    def of(cls, series: Series) -> "Centre | None":
        """None if it holds no signal."""
        grid = tuple(min(n, _COARSE[len(series.grid)]) for n in series.grid)
        reach = [n / 2 - _MARGIN * (n < whole) for n, whole in zip(grid, series.grid, strict=True)]
        inside = series.mask & (np.abs(series.points) <= reach).all(-1)
        taken = np.arange(len(inside))[:, None], np.argsort(~inside, 1, stable=True)[:, : inside.sum(1).max()]
        mask = inside[taken]
        kspace = series.kspace.swapaxes(1, 2)[taken].swapaxes(1, 2) * mask[:, None]
        if not kspace.any():
            return None
        return cls(kspace / np.abs(kspace).max(), series.points[taken] * mask[..., None], mask, grid, taken)

    def sampled(self, maps: np.ndarray) -> np.ndarray:
        """Smooth ``maps`` at the pixels of this grid, which shares their origin and their field of view."""
        from scipy.interpolate import make_interp_spline

        for axis, coarse in enumerate(self.grid, maps.ndim - len(self.grid)):
            fine = maps.shape[axis]
            places = np.clip((np.arange(coarse) - coarse // 2) * fine / coarse + fine // 2, 0, fine - 1)
            maps = make_interp_spline(np.arange(fine), maps, k=1, axis=axis)(places).astype(maps.dtype)
        return maps

    def readouts(self, coils: int) -> Readouts:
        return _readouts(self.points, self.mask, coils=coils, grid=self.grid)


@interpreted("coils", "grid")
def _readouts(points: Any, mask: Any, *, coils: int, grid: Shape) -> Readouts:
    return Readouts(points, mask, coils, grid)
