"""BART's pair of files: a ``.hdr`` with the shape, and a ``.cfl`` of complex64 in column-major order."""

import re
from pathlib import Path

import numpy as np

from palmjax.files.atomic import atomic_write, write_bytes
from palmjax.files.errors import FileError, reading
from palmjax.files.formats.decoding import open_text
from palmjax.files.limits import check_size, dense_bytes
from palmjax.files.names import files_of

_SAMPLE = np.dtype("<c8")
_AXES = 16
_LONGEST_HEADER = 2**16
_DIMENSIONS = re.compile(r"^[ \t]*#[ \t]*Dimensions[ \t]*\n([^#]*)", re.MULTILINE)


def read(path: Path) -> np.ndarray:
    """Read the pair that ``path`` is either half of. Every axis keeps its place, which is its meaning."""
    data, header = files_of(path)
    for half in (data, header):
        if not half.exists():
            raise FileError(path, f"is one of a pair, and {half.name} is not beside it")
    with reading(header, "a BART header"):
        shape = _read_shape(header)
    size = dense_bytes(shape, _SAMPLE.itemsize)
    check_size(path, size)
    with reading(data, "a BART file"):
        if (found := data.stat().st_size) != size:
            raise FileError(data, f"has {found} bytes, but the shape {shape} in {header.name} needs {size}")
        return np.fromfile(data, _SAMPLE).reshape(shape, order="F")


def check(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if len(shape) > _AXES or 0 in shape:
        raise FileError(path, f"BART's format cannot hold an array of shape {shape}")


def write(path: Path, array: np.ndarray) -> None:
    """Write both files in full before either takes its name, so that only two renames lie between them."""
    shape = array.shape + (1,) * (_AXES - array.ndim)
    data, header = files_of(path)
    with atomic_write(header) as new_header:
        new_header.write_bytes(f"# Dimensions\n{' '.join(map(str, shape))}\n".encode())
        write_bytes(data, _single_precision(path, array).ravel(order="F").data)


def _read_shape(header: Path) -> tuple[int, ...]:
    """Read the lengths of the axes, less the trailing ones with which BART pads every shape."""
    with open_text(header) as file:
        sections = _DIMENSIONS.findall(file.read(_LONGEST_HEADER))
    if len(sections) != 1:
        raise FileError(header, "is not a BART header, which has one line '# Dimensions' and then the shape")
    words = sections[0].split()
    if not words or not all(re.fullmatch(r"[1-9][0-9]{0,30}", word) for word in words):
        raise FileError(header, f"its dimensions {' '.join(words)[:80]!r} are not positive whole numbers")
    shape = [int(word) for word in words]
    while len(shape) > 1 and shape[-1] == 1:
        shape.pop()
    return tuple(shape)


def _single_precision(path: Path, array: np.ndarray) -> np.ndarray:
    try:
        with np.errstate(over="raise"):
            return np.asfortranarray(array, _SAMPLE)
    except FloatingPointError:
        raise FileError(path, "the values are too large for BART's single precision; use .npy") from None
