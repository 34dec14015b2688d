"""The files of a linear problem, whatever their formats: a matrix, its right-hand sides, and weights."""

import math
from collections.abc import Sequence

import numpy as np

from palmjax.files.arrays import format_of, read_array
from palmjax.files.errors import FileError, StrPath
from palmjax.files.images import read_numbers
from palmjax.files.limits import check_size, dense_bytes
from palmjax.files.names import split_name
from palmjax.files.values import FileArray, dense, finite


def read_matrix(
    path: StrPath, *, shape: Sequence[int] | None = None, column_major: bool = False
) -> FileArray:
    """A matrix that acts on ``x.ravel()``, as finite float64 or complex128. A sparse one stays sparse.

    Args:
        shape: That of ``x``, which must have an entry for each column.
        column_major: The file's matrix acts on MATLAB's ``x(:)``, so its columns are put in the other order.
    """
    matrix = _as_numbers(path, read_numbers(path))
    if matrix.ndim != 2:
        raise FileError(path, f"must hold a matrix, but its array has shape {matrix.shape}")
    if shape is not None and math.prod(shape) != matrix.shape[1]:
        raise FileError(path, f"has {matrix.shape[1]} columns, but x has {math.prod(shape)} entries")
    return for_row_major(matrix, shape) if column_major and shape is not None else matrix


def read_columns(path: StrPath, rows: int) -> np.ndarray:
    """The right-hand sides for a matrix of so many ``rows``, one in each column, also from a vector."""
    b, format = dense(path, _as_numbers(path, read_numbers(path))), format_of(path)
    file, name = split_name(path)
    if b.shape[1:] == (2,) and format.module == "text" and name is None:
        format.load().check_two_columns(file)
    if b.size == rows and (rows in b.shape or b.ndim == 0):
        return b.reshape(rows, 1)
    if b.ndim == 2 and len(b) == rows:
        return b
    cure = "; transpose it, so that each right-hand side is a column" if b.shape[1:] == (rows,) else ""
    if format.table and len(b) == rows + 1:  # pandas names a column 0 unless it has a name.
        cure = f"; if its first row names the columns, name the file {file.name}:header"
    raise FileError(path, f"has shape {b.shape}, but A has {rows} rows{cure}")


def read_weights(path: StrPath, shape: Sequence[int], *, column_major: bool = False) -> np.ndarray:
    """Non-negative weights of this shape, from such an array, or from a vector in either order."""
    weights, size = dense(path, _as_numbers(path, read_array(path))), math.prod(shape)
    if np.iscomplexobj(weights) or weights.min() < 0:
        raise FileError(path, "weights must be real and not negative")
    if weights.shape != tuple(shape) and not (weights.size == size and size in weights.shape):
        raise FileError(path, f"has shape {weights.shape}, but the prior needs {size} weights")
    return weights.reshape(shape, order="F" if column_major else "C")


def for_row_major(matrix: FileArray, shape: Sequence[int]) -> FileArray:
    """From a matrix that acts on ``x.ravel("F")`` to one that acts on ``x.ravel()``."""
    return matrix[:, np.arange(math.prod(shape)).reshape(shape, order="F").ravel()]


def _as_numbers(path: StrPath, array: FileArray) -> FileArray:
    if 0 in array.shape:
        raise FileError(path, f"holds an empty array, of shape {array.shape}")
    dtype = np.dtype(complex if array.dtype.kind == "c" else float)
    check_size(path, dense_bytes([array.size], dtype.itemsize))
    return finite(path, array.astype(dtype, copy=False))
