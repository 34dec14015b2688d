"""Octave's ``save -hdf5``: a group for each variable, with its ``type`` and its ``value`` by columns."""

from collections.abc import Callable, Iterator
from pathlib import Path

import h5py
import numpy as np

from palmjax.files.formats.octave import as_class, as_range
from palmjax.files.limits import check_size, sparse_bytes
from palmjax.files.names import choose
from palmjax.files.values import FileArray, checked_csr

_MARK = "OCTAVE_NEW_FORMAT"


def is_octave(file: h5py.File) -> bool:
    return any(_MARK in getattr(file.get(key), "attrs", ()) for key in file)


def _variables(group: h5py.Group, prefix: str = "") -> Iterator[tuple[str, tuple[str, h5py.HLObject]]]:
    for key, node in group.items():
        kind = node["type"][()].decode() if _MARK in node.attrs else ""
        if kind == "scalar struct":
            yield from _variables(node["value"], f"{prefix}{key}.")
        elif kind.endswith(("matrix", "scalar", "range", "bool")):
            yield prefix + key, (kind, node["value"])


def read(
    path: Path, file: h5py.File, name: str | None, values: Callable[[h5py.Dataset], np.ndarray]
) -> FileArray:
    """``name`` may also be the path of the value in the file."""
    from scipy.sparse import csc_array

    variables = dict(_variables(file))
    kind, node = variables[choose(path, variables, name and name.replace("/value", ""))]
    if "OCTAVE_EMPTY_MATRIX" in node.attrs:  # The dataset then holds the shape.
        return np.empty(0).reshape(values(node).tolist())
    if kind.endswith("range"):
        return as_range(path, *(float(node[field]) for field in ("base", "limit", "increment")))
    if "sparse" not in kind:
        return as_class(np.atleast_2d(values(node).T), kind)
    shape, count = (int(node["nr"][()]), int(node["nc"][()])), int(node["nz"][()])
    check_size(path, sparse_bytes(shape, count))
    data, rows, starts = (values(node[key]).ravel() for key in ("data", "ridx", "cidx"))
    return as_class(checked_csr(csc_array((data[:count], rows[:count], starts), shape)), kind)
