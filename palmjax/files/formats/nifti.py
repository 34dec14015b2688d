"""NIfTI, through nibabel. Axes keep their order, so the first is the file's ``i``."""

import gzip
from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmjax.files.atomic import write_bytes
from palmjax.files.errors import FileError, reading
from palmjax.files.extras import optional_library
from palmjax.files.limits import check_size, dense_bytes
from palmjax.files.values import is_numeric

_MOST_AXES = 7
_LONGEST_AXIS = 2**15 - 1  # in version 1, which every viewer reads


class Geometry(NamedTuple):
    """Where an array's voxels lie. Without a qform or an sform, its orientation is marked as unknown."""

    steps: tuple[float, ...]
    """The spacing along each of the first axes; 1 along the rest."""
    units: tuple[str, str] = ("mm", "unknown")
    """Of space and of time, as nibabel names them."""
    qform: tuple[np.ndarray | None, int] = (None, 0)
    """An affine map from indices to RAS coordinates, without shear, and NIfTI's code for its frame."""
    sform: tuple[np.ndarray | None, int] = (None, 0)
    """The same, where shear is allowed."""

    def transposed(self, order: list[int]) -> "Geometry":
        """For an array with these of the axes. Only the first three have directions."""
        steps = tuple(self.steps[axis] for axis in order)
        if max(order[:3]) > 2:
            return Geometry(steps, self.units)
        forms = [(None if form is None else form[:, [*order[:3], 3]], code) for form, code in self[2:]]
        return Geometry(steps, self.units, *forms)

    def binned(self, factor: int, axes: int = 2) -> "Geometry":
        """For blocks of ``factor`` voxels along each of the first ``axes``."""
        blocks = np.diag([factor] * axes + [1.0] * (4 - axes))
        blocks[:axes, 3] = (factor - 1) / 2
        forms = [(None if form is None else form @ blocks, code) for form, code in self[2:]]
        steps = (*(factor * step for step in self.steps[:axes]), *self.steps[axes:])
        return Geometry(steps, self.units, *forms)


def read(path: Path) -> np.ndarray:
    image = optional_library("nibabel", path).load(path, mmap=False)
    if not is_numeric(image.get_data_dtype()):
        raise FileError(path, "holds colours or records, not numbers")
    check_size(path, dense_bytes(image.shape, max(image.get_data_dtype().itemsize, 8)))
    return np.asarray(image.dataobj)


def read_geometry(path: Path) -> Geometry:
    with reading(path, "a NIfTI file"):
        header = optional_library("nibabel", path).load(path).header
        forms = header.get_qform(coded=True), header.get_sform(coded=True)
        # A slice's thickness counts even if the array has no third axis.
        return Geometry(tuple(map(float, abs(header["pixdim"][1:]))), header.get_xyzt_units(), *forms)


def write(path: Path, array: np.ndarray, geometry: Geometry | None = None) -> None:
    nibabel = optional_library("nibabel", path)
    if not 1 <= array.ndim <= _MOST_AXES or array.size == 0:
        raise FileError(path, f"NIfTI cannot hold an array of shape {array.shape}")
    array = array.astype({"b1": "u1", "f2": "f4"}.get(array.dtype.str[1:], array.dtype), copy=False)
    kind = nibabel.Nifti1Image if max(array.shape) <= _LONGEST_AXIS else nibabel.Nifti2Image
    image = kind(array, None, dtype=array.dtype)
    if geometry is not None:
        image.header.set_qform(*geometry.qform)
        image.header.set_sform(*geometry.sform)
        image.header["pixdim"][1 : 1 + len(geometry.steps)] = geometry.steps
        image.header.set_xyzt_units(*geometry.units)
    content = image.to_bytes()
    write_bytes(path, gzip.compress(content, mtime=0) if path.suffix.lower() == ".gz" else content)
