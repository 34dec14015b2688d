"""From the files and options of ``palmjax solve`` to an operator, data and a prior; and back to a file."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pywt

import palmjax as pj
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.tasks.pictures import check_image_output, holds_only_fractions, save_image
from palmjax.core.types import Shape
from palmjax.files.arrays import PICTURE, format_named, read_array, write_array
from palmjax.files.errors import FileError
from palmjax.files.images import read_numbers
from palmjax.files.limits import check_size, dense_bytes
from palmjax.files.names import split_name
from palmjax.files.values import FileArray, dense, finite, is_sparse
from palmjax.ops.analysis import domain_dtype
from palmjax.ops.base import Operator
from palmjax.priors.base import Prior

_TRANSFORMS: dict[str, Callable[..., Operator]] = {
    "dct": pj.ops.DCT,
    "fft": pj.ops.FFT,
    "hadamard": pj.ops.Hadamard,
}


@dataclass(frozen=True)
class SignalOptions:
    """The options that describe ``x``."""

    prior: str
    weights: Path | None
    basis: str | None
    nonneg: bool
    bounds: tuple[float, float] | None
    shape: Shape | None
    column_major: bool

    @property
    def basis_is_named(self) -> bool:
        return self.basis in (*_TRANSFORMS, *pywt.wavelist(kind="discrete"))

    @property
    def files(self) -> list[Path]:
        basis = None if self.basis is None or self.basis_is_named else Path(self.basis)
        return [path for path in (self.weights, basis) if path is not None]


@dataclass(frozen=True)
class System:
    """A problem as the solver takes it. A column-major ``x`` is solved for with its axes reversed."""

    A: Operator
    b: np.ndarray  # Always with a column for each right-hand side.
    prior: Prior
    basis: Operator | None
    joint: bool
    column_major: bool
    column_values: int  # The working memory of one column. A batch shares the matrix.

    @property
    def count(self) -> int:
        return self.b.shape[1]

    @property
    def shape(self) -> Shape:
        """Of the result, as it is written."""
        one = self.A.in_shape[::-1] if self.column_major else self.A.in_shape
        return (*one, self.count) if self.count > 1 else one

    def arrange(self, xs: list[np.ndarray]) -> np.ndarray:
        """The result in the user's layout, from one array for each solve."""
        x = xs[0] if self.joint else np.stack(xs, axis=-1)
        if self.column_major:
            x = np.moveaxis(x.T, 0, -1)
        return x.reshape(self.shape)


def read_system(matrix: Path, data: Path, model: SignalOptions) -> System:
    entries = _as_matrix(matrix, read_numbers(matrix))
    rows, unknowns = entries.shape
    b = _as_columns(data, read_numbers(data), rows)
    shape = model.shape or (unknowns,)
    if math.prod(shape) != unknowns:
        raise FileError(matrix, f"has {unknowns} columns, but --shape has {math.prod(shape)} entries")
    check_size(data, dense_bytes([unknowns, b.shape[1]], b.itemsize))
    colour = (0 if model.column_major else 2) if shape[2:] == (3,) else None
    shape = shape[::-1] if model.column_major else shape
    A = pj.ops.as_operator(entries)
    A = A if len(shape) == 1 else A @ pj.ops.Reshape(shape, unknowns)
    basis, joint = _basis(model, shape, colour), model.prior == "group" and b.shape[1] > 1
    prior = _prior(model, shape, colour, basis, joint)
    terms = entries.nnz if is_sparse(entries) else 0  # A sparse product holds one for each non-zero.
    return System(A, b, prior, basis, joint, model.column_major, rows + unknowns + terms)


def check_solution_output(path: Path, inputs: list[Path], system: System) -> None:
    """Refuse a format that cannot hold the result."""
    if format_named(path) is PICTURE and system.count > 1:
        raise FileError(path, "a picture needs one right-hand side; use .npy")
    if format_named(path) is PICTURE and len(system.shape) == 1:
        raise FileError(path, "a picture needs --shape HxW or HxWx3; or use .npy")
    check_image_output(path, inputs, system.shape, domain_dtype(system.A, system.b.dtype))


def write_x(path: Path, x: np.ndarray) -> None:
    (save_image if holds_only_fractions(path) else write_array)(path, x)


def _as_numbers(path: Path, array: FileArray) -> FileArray:
    """A finite array in double precision; a sparse one stays sparse."""
    if 0 in array.shape:
        raise FileError(path, f"holds an empty array, of shape {array.shape}")
    dtype = np.dtype(complex if array.dtype.kind == "c" else float)
    check_size(path, dense_bytes([array.size], dtype.itemsize))
    return finite(path, array.astype(dtype, copy=False))


def _as_matrix(path: Path, array: FileArray) -> FileArray:
    matrix = _as_numbers(path, array)
    if matrix.ndim != 2:
        raise FileError(path, f"must hold a matrix, but its array has shape {matrix.shape}")
    return matrix


def _as_columns(path: Path, array: FileArray, rows: int) -> np.ndarray:
    b = dense(path, _as_numbers(path, array))
    if b.shape[1:] == (2,) and format_named(path).module == "text" and split_name(path)[1] is None:
        format_named(path).load().check_two_columns(path)
    if b.size == rows and (rows in b.shape or b.ndim == 0):
        return b.reshape(rows, 1)
    if b.ndim == 2 and len(b) == rows:
        return b
    cure = "; transpose it, so that each right-hand side is a column" if b.shape[1:] == (rows,) else ""
    if format_named(path).table and len(b) == rows + 1:  # pandas names a column 0 unless it has a name.
        cure = f"; if its first row names the columns, name the file {path.name}:header"
    raise FileError(path, f"has shape {b.shape}, but A has {rows} rows{cure}")


def _basis(model: SignalOptions, shape: Shape, colour: int | None) -> Operator | None:
    if model.basis is None:
        return None
    axes = tuple(axis for axis in range(len(shape)) if axis != colour)
    if model.basis_is_named:
        named = _TRANSFORMS.get(model.basis)
        return pj.ops.Wavelet(shape, model.basis, axes=axes) if named is None else named(shape, axes=axes)
    if not split_name(model.basis)[0].suffix:
        known = f"{', '.join(_TRANSFORMS)}, a wavelet such as haar, db4 or sym8, or a file"
        raise UsageError(f"--basis {model.basis} is unknown; use {known}")
    W = _as_matrix(Path(model.basis), read_numbers(model.basis))
    if W.shape[1] != math.prod(shape):
        raise FileError(model.basis, f"has {W.shape[1]} columns, but x has {math.prod(shape)} entries")
    operator = pj.ops.as_operator(W)
    return operator if len(shape) == 1 else operator @ pj.ops.Reshape(shape, W.shape[1])


def _prior(
    model: SignalOptions, shape: Shape, colour: int | None, basis: Operator | None, joint: bool
) -> Prior:
    def weights(shape: Shape, shared_axis: int | None = None) -> np.ndarray | None:
        kept = tuple(size for axis, size in enumerate(shape) if axis != shared_axis)
        return None if model.weights is None else _read_weights(model.weights, kept, model.column_major)

    if model.prior == "tv":
        bounds = (0, None) if model.nonneg else model.bounds
        return pj.TV(bounds, channel_axis=colour, weights=weights(shape, colour))
    coefficients = shape if basis is None else basis.out_shape
    if model.prior == "l1":
        return pj.L1(weights(coefficients), model.nonneg, basis)
    if joint:
        groups = pj.GroupL1(-1, weights(coefficients))
    elif len(coefficients) > 1:
        axis = 0 if model.column_major else len(coefficients) - 1
        groups = pj.GroupL1(axis, weights(coefficients, axis))
    else:
        raise UsageError("--prior group needs several columns in b, or a --shape whose rows are the groups")
    return groups if basis is None else groups @ basis


def _read_weights(path: Path, shape: Shape, column_major: bool) -> np.ndarray:
    """A vector is in the order of the columns of A; an array is in the user's shape."""
    weights = dense(path, _as_numbers(path, read_array(path)))
    if np.iscomplexobj(weights) or weights.min() < 0:
        raise FileError(path, "weights must be real and not negative")
    size, wanted = math.prod(shape), shape[::-1] if column_major else shape
    if weights.shape == wanted:
        return weights.T if column_major else weights
    if weights.size == size and size in weights.shape:
        return weights.reshape(shape)
    raise FileError(path, f"has shape {weights.shape}, but the prior needs {size} weights")
