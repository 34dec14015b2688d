"""MATLAB's ``.mat``: versions 4 to 7.3 in, and version 5, which everything reads, out."""

import io
import re
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.io

from palmjax.files.atomic import atomic_update
from palmjax.files.errors import FileError
from palmjax.files.formats.mat_variables import HEADER, Variable, alone, variables
from palmjax.files.limits import check_size, dense_bytes, sparse_bytes
from palmjax.files.names import DEFAULT_NAME, choose, parts_of
from palmjax.files.values import MATLAB_CLASSES, FileArray, checked_csr, is_numeric, is_sparse

_LARGEST_VARIABLE = 2**31 - 2**10
_TEXT = re.compile(rb"\s*([#%]|[-+]?(\d|NaN|Inf))[^\0]*")
_CLASSES = MATLAB_CLASSES | {"sparse": "f8"}
_VERSION_5 = (0x0100).to_bytes(2, sys.byteorder) + (0x4D49).to_bytes(2, sys.byteorder)  # As SciPy writes it.
# The contents of objects and function handles lie in a last variable, whose place the header gives.
_WORKSPACE, _WORKSPACE_OFFSET = "__function_workspace__", 116


def read(path: Path, name: str | None) -> FileArray:
    with path.open("rb") as file:
        head = file.read(HEADER)
        if head.startswith((b"Octave-1-", b"\x1f\x8b")):
            raise FileError(path, "is in Octave's binary or zipped format; in Octave, write it with save -v7")
        if _TEXT.fullmatch(head):  # from MATLAB's save -ascii, or Octave's save
            from palmjax.files.formats import text

            return text.read(path, name)
        major = 2 if head.startswith(b"\x89HDF") else scipy.io.matlab.matfile_version(file)[0]
        if major == 0:
            return _read_v4(path, file, name)
    if major == 2:
        from palmjax.files.formats.hdf5 import read_mat

        return read_mat(path, name)
    return _read_v5(path, name)


def check(path: Path, shape: tuple[int, ...], dtype: np.dtype, name: str) -> None:
    if not re.fullmatch(r"[A-Za-z][A-Za-z0-9_]{0,62}", name):
        raise FileError(
            path, f"{name!r} cannot name a MATLAB variable; use a letter, then letters, digits or _"
        )
    if dense_bytes(shape, dtype.itemsize) > _LARGEST_VARIABLE:
        raise FileError(path, "a version 5 MATLAB file holds at most 2 GiB in an array; use .h5 or .npy")


def check_existing(path: Path, name: str | None, inputs: list[str]) -> None:
    with path.open("rb") as file:
        if file.read(HEADER)[HEADER - 4 :] != _VERSION_5:
            cure = "choose another file, or save this one again with save -v7"
            raise FileError(path, f"cannot be added to, as it is no MATLAB file of version 5 to 7; {cure}")
    for variable in variables(path):
        if variable.name == (name or DEFAULT_NAME) and variable.kind not in _CLASSES:
            raise FileError(path, f"its {variable.kind} {variable.name!r} would be lost; choose another name")


def write(path: Path, array: FileArray, name: str) -> None:
    """The other variables are copied byte for byte."""
    if is_sparse(array):
        check(path, (sparse_bytes(array.shape, array.nnz),), np.dtype("u1"), name)
    with atomic_update(path) as (temporary, exists), temporary.open("wb") as file:
        scipy.io.savemat(file, {name: array}, oned_as="column")
        for variable in variables(path) if exists else ():
            start = file.tell()
            if variable.name != name:
                with path.open("rb") as earlier:
                    earlier.seek(variable.start)
                    file.write(earlier.read(variable.length))
            if variable.name == _WORKSPACE:
                file.seek(_WORKSPACE_OFFSET)
                file.write(start.to_bytes(8, sys.byteorder))
                file.seek(0, io.SEEK_END)


def _read_v4(path: Path, file: IO[bytes], name: str | None) -> FileArray:
    arrays = {key: (shape, kind) for key, shape, kind in scipy.io.whosmat(file) if kind != "char"}
    key = choose(path, arrays, name)
    shape, kind = arrays[key]
    entries = path.stat().st_size // 24  # The most there can be: each is three doubles, never compressed.
    check_size(path, sparse_bytes(shape, entries) if kind == "sparse" else dense_bytes(shape, 8))
    return _as_class(path, scipy.io.loadmat(file, variable_names=[key], spmatrix=False)[key], "f8")


def _read_v5(path: Path, name: str | None) -> FileArray:
    listed = {each.name: each for each in variables(path) if each.name != _WORKSPACE}
    if (named := listed.get(parts_of(name or "")[0])) and named.kind in (*_CLASSES, "struct"):
        listed = {named.name: named}  # No other struct need be unpacked.
    arrays: dict[str, Any] = {}
    for key, variable in listed.items():
        if variable.kind in _CLASSES:
            arrays[key] = None
        elif variable.kind == "struct":
            arrays.update(_load(path, variable))
    key = choose(path, arrays, name)
    variable = listed[parts_of(key)[0]]
    if variable.kind != "struct":
        return _as_class(path, _load(path, variable)[key], _CLASSES[variable.kind])
    if arrays[key].dtype.kind == "f":
        return _as_class(path, arrays[key], arrays[key].dtype)
    # Only mat_dtype tells the class of a field, but it discards imaginary parts.
    with warnings.catch_warnings(action="ignore", category=np.exceptions.ComplexWarning):
        return _as_class(path, arrays[key], _load(path, variable, mat_dtype=True)[key].dtype)


def _load(path: Path, variable: Variable, **options: bool) -> dict[str, FileArray]:
    """The arrays of numbers in a variable, by their dotted names."""
    value = scipy.io.loadmat(alone(path, variable), spmatrix=False, **options)[variable.name]
    return dict(_arrays(variable.name, value))


def _arrays(name: str, value: Any) -> Iterator[tuple[str, FileArray]]:
    if is_numeric(value.dtype):
        yield name, value
    elif type(value) is np.ndarray and value.size == 1:  # In an array of structs, a field is not one array.
        for field in value.dtype.names or ():
            yield from _arrays(f"{name}.{field}", value[field].item())


def _as_class(path: Path, value: FileArray, shown: np.dtype | str) -> FileArray:
    """Restore the type that MATLAB shows: it stores doubles that are whole numbers as small integers."""
    dtype = np.result_type(shown, np.complex64) if value.dtype.kind == "c" else np.dtype(shown)
    if is_sparse(value):
        check_size(path, sparse_bytes(value.shape, value.nnz))
        return checked_csr(value).astype(dtype, copy=False)
    check_size(path, dense_bytes(value.shape, dtype.itemsize))
    return value.astype(dtype, copy=False)
