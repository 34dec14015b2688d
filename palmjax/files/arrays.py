"""Reading and writing arrays: the choice of a format, and what holds for all of them."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from palmjax.files.atomic import check_writable, has_content
from palmjax.files.errors import FileError, StrPath, reading
from palmjax.files.extras import optional_library
from palmjax.files.names import DEFAULT_NAME, files_of, parts_of, split_name
from palmjax.files.values import FileArray, dense, is_numeric, is_sparse, native


@dataclass(frozen=True)
class Format:
    """A module of `palmjax.files.formats`, with its ``read(path)`` and ``write(path, array)``.

    If there are arrays that it cannot hold, its ``check(path, shape, dtype)`` refuses them. A format of named
    arrays also has ``check_existing(path, name, inputs)``, which refuses a file that adding would harm.
    """

    module: str
    kind: str
    suffixes: tuple[str, ...]
    named: bool = False  # Holds arrays by name, which read, check and write take as a last argument.
    sparse: bool = False  # Can store a sparse matrix as such.
    table: bool = False  # Has only rows and columns.
    needs: str | None = None  # A library that may not be installed.

    def load(self) -> ModuleType:
        """Import the module only now, so that nobody waits for the libraries of formats they do not use."""
        return import_module(f"palmjax.files.formats.{self.module}")


PICTURE = Format(
    "picture", "an image", (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".pgm", ".ppm", ".webp")
)
FORMATS = (
    Format("npy", "a NumPy file", (".npy",)),
    Format("npz", "a NumPy archive", (".npz",), named=True, sparse=True),
    Format("mat", "a MATLAB file", (".mat",), named=True, sparse=True),
    Format("hdf5", "an HDF5 file", (".h5", ".hdf5", ".hdf"), named=True),
    Format("cfl", "a BART file", (".cfl", ".hdr")),
    Format("nifti", "a NIfTI file", (".nii", ".nii.gz"), needs="nibabel"),
    Format("mtx", "a Matrix Market file", (".mtx",), sparse=True, table=True),
    Format("text", "a table of numbers", (".csv", ".tsv", ".txt", ".dat"), table=True),
    Format("xlsx", "an Excel workbook", (".xlsx",), table=True),
    PICTURE,
)


def read_array(path: StrPath) -> FileArray:
    """Read a NumPy array in native byte order, or a SciPy CSR array if the file holds a sparse matrix.

    ``file.mat:name`` picks one of several arrays in a ``.mat``, ``.npz`` or HDF5 file, and ``name`` may lead
    into a struct or a group, as in ``scan.mat:data.kspace``. Without a name the file must hold one array of
    numbers, or be an HDF5 file with fastMRI's ``kspace``. A picture is read as by `read_image`, and a TIFF
    stack with its pages first, unless ``stack.tif:3`` picks the third. After a table, ``:header``,
    ``:index`` or ``:header,index`` leaves out a first row or column of numbers, and ``:values`` keeps both.

    Raises:
        FileError: The file is missing, damaged, ambiguous or beyond the size limit.
    """
    file, name = split_name(path)
    with reading(file, "a file of arrays"):
        format = format_of(file)
    with reading(file, format.kind):
        module = format.load()
        return native(module.read(file) if name is None and not format.named else module.read(file, name))


def write_array(path: StrPath, array: Any) -> None:
    """Write a dense or SciPy sparse array, in the format that the suffix of ``path`` names.

    ``file.mat:name`` names the array in a ``.mat``, ``.npz`` or HDF5 file; the default is ``x``. It is added
    to what such a file already holds, and replaces only an array of its name. The file changes only once the
    new one is complete.

    Raises:
        FileError: The format cannot hold the array, or cannot keep the rest of the file whole, or the file
            cannot be written.
    """
    file, name = split_name(path)
    format = format_of(file)
    if not (format.sparse and is_sparse(array)):
        array = dense(file, array)
    # A sparse matrix does not take the room that its shape suggests.
    _check_format(file, name, (1, 1) if is_sparse(array) else array.shape, array.dtype, [])
    if format.named:
        format.load().write(file, array, name or DEFAULT_NAME)
    else:
        format.load().write(file, array.reshape(-1, 1) if format.table and array.ndim < 2 else array)


def check_array_output(
    path: StrPath, inputs: Iterable[StrPath] = (), *, shape: Sequence[int] = (1, 1), dtype: Any = float
) -> None:
    """Refuse, before any work, an output that would replace an input or that `write_array` would refuse.

    Give the ``shape`` and ``dtype`` of the coming array once they are known. The output may share a file with
    inputs if all are named, as in ``problem.mat:x`` and ``problem.mat:A``.
    """
    file, name = split_name(path)
    neighbours, others = [], []
    for source in inputs:
        source_file, source_name = split_name(source)
        is_shared = has_content(file) and has_content(source_file) and file.samefile(source_file)
        if is_shared and name and source_name and parts_of(name) != parts_of(source_name):
            neighbours.append(source_name)
        else:
            others.append(source)
    for each in files_of(path):
        check_writable(each, others)
    _check_format(file, name, tuple(shape), np.dtype(dtype), neighbours)


def _check_format(
    file: Path, name: str | None, shape: tuple[int, ...], dtype: np.dtype, inputs: list[str]
) -> None:
    """``inputs`` are the names of the arrays in the same file that must stay as they are."""
    format = format_of(file)
    if format.needs:
        optional_library(format.needs, file)
    if not is_numeric(dtype):
        raise FileError(file, f"cannot be written: the array holds {dtype} values, not numbers")
    if name is not None and not format.named:
        raise FileError(
            file, f"is written as one array, which cannot be named {name!r}; use .mat, .npz or .h5"
        )
    if format.table and (len(shape) > 2 or 0 in shape):
        raise FileError(file, f"a table cannot hold an array of shape {shape}; use .npy or .mat")
    module = format.load()
    if format.named:
        module.check(file, shape, dtype, name or DEFAULT_NAME)
        if has_content(file):
            with reading(file, f"{format.kind}, so it cannot be added to"):
                module.check_existing(file, name, inputs)
    elif hasattr(module, "check"):
        module.check(file, (*shape, 1, 1)[:2] if format.table else shape, dtype)


def format_of(path: StrPath) -> Format:
    """The format that a name's suffix stands for. The name may pick an array, as ``results.mat:x`` does.

    >>> format_of("results.mat:x").module, format_of("b.csv").table
    ('mat', True)
    """
    path = split_name(path)[0]
    for format in FORMATS:
        if path.suffix and path.name.lower().endswith(format.suffixes):
            return format
    problem = f"has the unknown suffix {path.suffix}" if path.suffix else "has no suffix to tell its format"
    known = " ".join(suffix for format in FORMATS for suffix in format.suffixes)
    raise FileError(path, f"{problem}; use one of {known}")
