"""The files of a single-pixel camera: its patterns, and the count that each gave."""

import math

import numpy as np

from palmjax.files.errors import FileError, StrPath
from palmjax.files.images import read_numbers
from palmjax.files.matrices import for_row_major
from palmjax.files.values import FileArray, dense, finite


def read_counts(path: StrPath) -> np.ndarray:
    """One count for each pattern; for colour, of shape ``(patterns, 3)``."""
    counts = dense(path, _read_real(path)).squeeze()
    counts = counts.T if counts.ndim == 2 and len(counts) == 3 else counts
    if counts.ndim != 1 and counts.shape[1:] != (3,):
        cure = "give one count for each pattern, or three columns for colour"
        raise FileError(path, f"has shape {counts.shape}; {cure}")
    return counts


def read_patterns(
    path: StrPath, count: int, *, shape: tuple[int, int] | None = None, column_major: bool = False
) -> tuple[FileArray, tuple[int, ...]]:
    """A matrix with one of ``count`` patterns in each row, and the shape of a pattern.

    The file holds such a matrix, dense or sparse, or its transpose; or a stack, with the patterns first or
    last. The result acts on ``image.ravel()``, as ``Measurements(matrix, counts, shape)`` needs.

    Args:
        shape: That of a pattern in a matrix; by default, square.
        column_major: The file's matrix takes the pixels column by column, as MATLAB's ``x(:)``.
    """
    patterns = _read_real(path)
    if patterns.ndim not in (2, 3) or count not in (patterns.shape[0], patterns.shape[-1]):
        raise FileError(path, f"has shape {patterns.shape}, which is no pattern for each of {count} counts")
    if patterns.ndim == 3:
        is_first = patterns.shape[0] == count and shape in (None, patterns.shape[1:])
        stack = patterns if is_first else np.moveaxis(patterns, -1, 0)
        if len(stack) != count or shape not in (None, stack.shape[1:]):
            raise FileError(
                path, f"has shape {patterns.shape}, which is no stack of {count} of shape {shape}"
            )
        return stack.reshape(count, -1), stack.shape[1:]
    rows = patterns if patterns.shape[0] == count else patterns.T
    pixels = rows.shape[1]
    height, width = shape or (math.isqrt(pixels),) * 2
    if height * width != pixels:
        fault = f"shape= has {height * width}" if shape else "that is no square; give shape="
        raise FileError(path, f"has patterns of {pixels} pixels, but {fault}")
    return for_row_major(rows, (height, width)) if column_major else rows, (height, width)


def _read_real(path: StrPath) -> FileArray:
    array = read_numbers(path)
    if np.iscomplexobj(array):
        raise FileError(path, "holds complex numbers, but must hold real ones")
    return finite(path, array)
