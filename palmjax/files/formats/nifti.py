"""NIfTI, through nibabel. Axes keep their order, so the first is the file's ``i``."""

import gzip
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from palmjax.files.atomic import write_bytes
from palmjax.files.errors import FileError
from palmjax.files.extras import optional_library
from palmjax.files.limits import check_size, dense_bytes
from palmjax.files.values import is_numeric

_MOST_AXES = 7
_LONGEST_AXIS = 2**15 - 1  # in version 1, which every viewer reads


def read(path: Path) -> np.ndarray:
    image = optional_library("nibabel", path).load(path, mmap=False)
    if not is_numeric(image.get_data_dtype()):
        raise FileError(path, "holds colours or records, not numbers")
    check_size(path, dense_bytes(image.shape, max(image.get_data_dtype().itemsize, 8)))
    return np.asarray(image.dataobj)


def write(path: Path, array: np.ndarray, voxel: Sequence[float] | None = None) -> None:
    """``voxel`` is in millimetres. The orientation is marked as unknown rather than guessed."""
    nibabel = optional_library("nibabel", path)
    if not 1 <= array.ndim <= _MOST_AXES or array.size == 0:
        raise FileError(path, f"NIfTI cannot hold an array of shape {array.shape}")
    array = array.astype({"b1": "u1", "f2": "f4"}.get(array.dtype.str[1:], array.dtype), copy=False)
    kind = nibabel.Nifti1Image if max(array.shape) <= _LONGEST_AXIS else nibabel.Nifti2Image
    image = kind(array, None, dtype=array.dtype)
    if voxel is not None:
        image.header.set_zooms((*voxel, *(1,) * array.ndim)[: array.ndim])
        image.header.set_xyzt_units("mm")
    content = image.to_bytes()
    write_bytes(path, gzip.compress(content, mtime=0) if path.suffix.lower() == ".gz" else content)
