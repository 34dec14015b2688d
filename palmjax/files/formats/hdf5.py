"""HDF5, as h5py and fastMRI lay it out and as MATLAB does from version 7.3."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

import h5py
import numpy as np

from palmjax.files.atomic import atomic_update
from palmjax.files.errors import FileError
from palmjax.files.formats import octave_hdf5
from palmjax.files.limits import check_size, dense_bytes, sparse_bytes
from palmjax.files.names import DEFAULT_NAME, choose
from palmjax.files.values import MATLAB_CLASSES, FileArray, checked_csr, is_numeric, native

# HDF5 had no complex type until lately, so each writer stores a pair of fields under names of its own.
_COMPLEX_FIELDS = {("real", "imag"), ("re", "im"), ("r", "i")}
_MOST_AXES = 32


def read(path: Path, name: str | None) -> FileArray:
    with h5py.File(path, "r", locking="best-effort") as file:
        if octave_hdf5.is_octave(file):
            return octave_hdf5.read(path, file, name, partial(_read_dataset, path))
        name = name or _default_name(file)
        # A name is tried as it stands first, because a search does not follow links.
        node = file.get(name) if name else None
        if not _is_array(node):
            node = file[choose(path, _find(file, _is_array), name)]
        return _read_matlab(path, node) if _matlab_class(node) else _read_dataset(path, node)


def read_mat(path: Path, name: str | None) -> FileArray:
    """Read a ``.mat`` file. Only what MATLAB has labelled counts: the axis order of the rest is unknown."""
    with h5py.File(path, "r", locking="best-effort") as file:
        if octave_hdf5.is_octave(file):
            return octave_hdf5.read(path, file, name, partial(_read_dataset, path))
        keys = _find(file, lambda node: _matlab_class(node) in MATLAB_CLASSES)
        arrays = {key.replace("/", "."): key for key in keys}
        return _read_matlab(path, file[arrays[choose(path, arrays, name)]])


def check(path: Path, shape: tuple[int, ...], dtype: np.dtype, name: str) -> None:
    if {"", "."} & set(name.removeprefix("/").split("/")) or not name.isprintable():
        raise FileError(path, f"{name!r} cannot name an HDF5 dataset")
    if len(shape) > _MOST_AXES:
        raise FileError(path, f"HDF5 cannot hold an array of shape {shape}; use .npy")


def check_existing(path: Path, name: str | None, inputs: list[str]) -> None:
    """Only a dataset of numbers may be replaced, and not one that a link makes an input."""
    with h5py.File(path, "r", locking="best-effort") as file:
        if octave_hdf5.is_octave(file) or any(_matlab_class(node) for node in file.values() if node):
            raise FileError(path, "is MATLAB's or Octave's, and could not be added to; choose another file")
        node = file
        for step in (name or DEFAULT_NAME).strip("/").split("/"):
            if not isinstance(node, h5py.Group):
                raise FileError(path, f"its {node.name} is no group, so it cannot hold {step!r}")
            if (link := node.get(step, getlink=True)) is None:
                return
            if not isinstance(link, h5py.HardLink):
                raise FileError(path, f"its {step!r} is a link; choose another name")
            node = node[step]
        if not _is_array(node):
            raise FileError(
                path, f"its {node.name} is no array of numbers and would be lost; choose another name"
            )
        if any(file.get(source) == node for source in inputs):
            raise FileError(path, f"its {node.name} is also an input; choose another name for the output")


def write(path: Path, array: np.ndarray, name: str, **more: np.ndarray) -> None:
    """An existing file is copied and the copy is changed, so that all else in it stays as it is."""
    with atomic_update(path) as (temporary, exists):
        if exists:
            shutil.copyfile(path, temporary)
        # Given a Python file, h5py reports a full disk as the OSError that it is.
        with temporary.open("r+b") as stream, h5py.File(stream, "r+" if exists else "w") as file:
            for key, values in (more | {name: array}).items():
                if key in file:
                    del file[key]
                file[key] = values


def _default_name(file: h5py.File) -> str | None:
    """fastMRI's k-space; or our complex image, beside which we write the magnitude that fastMRI scores."""
    if set(file) == {DEFAULT_NAME, "reconstruction"}:
        return DEFAULT_NAME
    return "kspace" if _is_array(file.get("kspace")) else None


def _find(file: h5py.File, wanted: Callable[[h5py.HLObject], bool]) -> list[str]:
    """List the wanted nodes, leaving out groups such as #refs# in which MATLAB keeps its own records."""
    keys: list[str] = []
    file.visit(keys.append)
    return [key for key in keys if not key.startswith("#") and wanted(file[key])]


def _is_array(node: h5py.HLObject) -> bool:
    if node is None:
        return False
    if _matlab_class(node):
        return _matlab_class(node) in MATLAB_CLASSES
    if not isinstance(node, h5py.Dataset) or node.shape is None or _matlab_class(node.parent):
        return False
    return is_numeric(node.dtype) or node.dtype.names in _COMPLEX_FIELDS


def _matlab_class(node: h5py.HLObject) -> str:
    label = node.attrs.get("MATLAB_class", "")
    return label.decode() if isinstance(label, bytes) else label


def _read_dataset(path: Path, dataset: h5py.Dataset) -> np.ndarray:
    if dataset.is_virtual or dataset.external:
        # HDF5 fills in zeros for any of those files that is missing, and says nothing.
        raise FileError(path, f"keeps the values of {dataset.name} in other files; read them from there")
    for shape in (dataset.shape, dataset.chunks or ()):
        check_size(path, dense_bytes(shape, dataset.dtype.itemsize))
    if dataset.dtype.names not in _COMPLEX_FIELDS:
        return native(np.asarray(dataset[()]))
    real, imaginary = dataset.dtype.names
    if dataset.dtype[real] != dataset.dtype[imaginary] or not is_numeric(dataset.dtype[real]):
        # Fields of unequal type can overlap in memory, and HDF5 then writes beyond the array.
        raise ValueError("its real and imaginary parts are not numbers of one type")
    dtype = np.result_type(dataset.dtype[real], np.complex64)
    check_size(path, dense_bytes(dataset.shape, dtype.itemsize))
    pairs = dataset[()]
    values = np.array(pairs[real], dtype)
    values.imag = pairs[imaginary]
    return values


def _read_matlab(path: Path, node: h5py.HLObject) -> FileArray:
    """MATLAB stores columns first, so HDF5 shows its axes in reverse."""
    dtype = np.dtype(MATLAB_CLASSES[_matlab_class(node)])
    if "MATLAB_sparse" in node.attrs:
        return _read_matlab_sparse(path, node, dtype)
    values = _read_dataset(path, node)
    if node.attrs.get("MATLAB_empty"):  # The dataset then holds the shape.
        return np.empty(0, dtype).reshape(values.ravel().tolist())
    return values.T.astype(bool) if dtype.kind == "b" else values.T


def _read_matlab_sparse(path: Path, group: h5py.Group, dtype: np.dtype) -> FileArray:
    from scipy.sparse import csc_array

    shape = (int(group.attrs["MATLAB_sparse"]), group["jc"].size - 1)
    check_size(path, sparse_bytes(shape, group["data"].size if "data" in group else 0))
    if "data" not in group:  # A matrix of zeros.
        return checked_csr(csc_array(shape, dtype=dtype))
    values, rows, starts = (_read_dataset(path, group[key]).ravel() for key in ("data", "ir", "jc"))
    values = values.astype(bool) if dtype.kind == "b" else values
    return checked_csr(csc_array((values, rows.astype(np.int64), starts.astype(np.int64)), shape))
