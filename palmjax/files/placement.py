"""Where the slices of an ISMRMRD scan lie in the patient."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from palmjax.files.formats.nifti import Geometry

_LPS_TO_RAS = np.diag([-1, -1, 1, 1])
_SCANNER_FRAME = 1  # NIfTI's code


class Placement(NamedTuple):
    """In millimetres along the patient's left, posterior and superior, as ISMRMRD and DICOM count them."""

    order: list[int]
    """The slices' counters, by position. Scanners count interleaved slices in the order of time."""
    positions: np.ndarray
    """The centre of each, in that order."""
    directions: np.ndarray
    """For each, rows that point along the readout, the phase encoding and the slice; zero if unset."""

    @classmethod
    def of(cls, acquisitions: Sequence[Any]) -> "Placement":
        slices = dict(sorted({one.idx.slice: one for one in reversed(acquisitions)}.items()))
        positions = np.array([one.position[:] for one in slices.values()])
        directions = np.array(
            [[one.read_dir[:], one.phase_dir[:], one.slice_dir[:]] for one in slices.values()]
        )
        is_parallel = np.allclose(directions, directions[0], atol=1e-3)
        order = np.argsort(positions @ directions[0, 2] * is_parallel, kind="stable")
        return cls(np.array(list(slices))[order].tolist(), positions[order], directions[order])

    def geometry(self, voxel: np.ndarray, centre: np.ndarray, is_volume: bool) -> Geometry | None:
        """For axes x, y and z, with voxel ``centre`` at the first position; None if no one grid fits."""
        steps = np.diff(self.positions, axis=0)
        if not np.allclose(self.directions, self.directions[0], atol=1e-3):
            return None
        axes = self.directions[0] * voxel[:, None]
        if steps.any():
            if is_volume or not np.allclose(steps, steps.mean(0), atol=0.02):
                return None
            axes[2] = steps.mean(0)
            voxel = np.array([*voxel[:2], np.linalg.norm(axes[2])])
        if not np.linalg.det(axes) or (len(steps) and not steps.any()):  # The writer left them unset.
            return Geometry(tuple(voxel))
        affine = np.eye(4)
        affine[:3] = np.column_stack([axes.T, self.positions[0] - centre @ axes])
        form = (_LPS_TO_RAS @ affine, _SCANNER_FRAME)
        is_sheared = np.abs(axes[:2] @ axes[2]).max() > 1e-3 * voxel[2] * voxel[:2].max()
        return Geometry(tuple(voxel), qform=(None, 0) if is_sheared else form, sform=form)
