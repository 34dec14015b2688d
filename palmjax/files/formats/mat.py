"""MATLAB's ``.mat``: versions 4 to 7.3 in, and version 5, which everything reads, out."""

import re
from pathlib import Path

import numpy as np
import scipy.io

from palmjax.files.atomic import atomic_write
from palmjax.files.errors import FileError
from palmjax.files.formats.mat_index import check_variable, index
from palmjax.files.limits import check_size, dense_bytes, sparse_bytes
from palmjax.files.names import choose
from palmjax.files.values import FileArray, checked_csr, is_sparse

_LARGEST_VARIABLE = 2**31 - 2**10
_TEXT = re.compile(rb"\s*([#%]|[-+]?(\d|NaN|Inf))[^\0]*")


def read(path: Path, name: str | None) -> FileArray:
    with path.open("rb") as file:
        head = file.read(128)
        if head.startswith((b"Octave-1-", b"\x1f\x8b")):
            raise FileError(path, "is in Octave's binary or zipped format; in Octave, write it with save -v7")
        if _TEXT.fullmatch(head):  # from MATLAB's save -ascii, or Octave's save
            from palmjax.files.formats import text

            return text.read(path, name)
        major = 2 if head.startswith(b"\x89HDF") else scipy.io.matlab.matfile_version(file)[0]
    if major == 2:
        from palmjax.files.formats.hdf5 import read_mat

        return read_mat(path, name)
    return _read_v5(path, name) if major == 1 else _read_v4(path, name)


def write(path: Path, array: FileArray, name: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name):
        raise FileError(
            path, f"{name!r} cannot name a MATLAB variable; use a letter, then letters, digits or _"
        )
    if (sparse_bytes(array.shape, array.nnz) if is_sparse(array) else array.nbytes) > _LARGEST_VARIABLE:
        raise FileError(path, "a version 5 MATLAB file holds at most 2 GiB in an array; use .h5 or .npy")
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        scipy.io.savemat(file, {name: array}, oned_as="column")


def _read_v4(path: Path, name: str | None) -> FileArray:
    with path.open("rb") as file:
        arrays = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(file) if kind != "char"}
    key = choose(path, arrays, name)
    shape, kind = arrays[key]
    entries = path.stat().st_size // 24  # The most there can be: each is three doubles, never compressed.
    check_size(path, sparse_bytes(shape, entries) if kind == "sparse" else dense_bytes(shape, 8))
    return _as_class(_load(path, key), np.dtype(float))


def _read_v5(path: Path, name: str | None) -> FileArray:
    classes = index(path)
    key = choose(path, classes, name)
    variable, *fields = key.split(".")
    check_variable(path, variable)
    value = _load(path, variable)
    for field in fields:
        value = value[field].item()
    return _as_class(value, classes[key])


def _load(path: Path, variable: str) -> FileArray:
    with path.open("rb") as file:
        return scipy.io.loadmat(file, variable_names=[variable], spmatrix=False)[variable]


def _as_class(value: FileArray, dtype: np.dtype) -> FileArray:
    """Restore the type that MATLAB shows: it stores doubles that are whole numbers as small integers.

    SciPy's own option for this, ``mat_dtype``, discards imaginary parts.
    """
    if is_sparse(value):
        value = checked_csr(value)
    return value.astype(np.result_type(dtype, np.complex64) if value.dtype.kind == "c" else dtype, copy=False)
