"""Matrix Market, in its sparse (coordinate) and dense (array) layouts."""

import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import scipy.io

from palmjax.files.atomic import atomic_write
from palmjax.files.errors import FileError
from palmjax.files.formats.decoding import open_text
from palmjax.files.limits import check_size, dense_bytes, sparse_bytes
from palmjax.files.values import FileArray, checked_csr, is_sparse

_INTEGER = rb"[-+]?\d++"
_REAL = rb"[-+]?(?:(?:\d++\.?\d*+|\.\d++)(?:e[+-]?\d++)?|nan|inf(?:inity)?)"
_VALUES = {"pattern": [], "integer": [_INTEGER], "unsigned-integer": [_INTEGER], "complex": [_REAL, _REAL]}
_PREAMBLE = rb"(?:[ \t]*+(?:%.*)?\n)*+.*\n"  # The banner and comments, then the line of sizes.
_LONGEST_HEADER = 2**20


class _Header(NamedTuple):
    rows: int
    columns: int
    entries: int
    layout: str
    field: str
    symmetry: str

    @property
    def size(self) -> int:
        shape = (self.rows, self.columns)
        if self.layout == "array":
            return dense_bytes(shape, 16 if self.field == "complex" else 8)
        return sparse_bytes(shape, self.entries if self.symmetry == "general" else 2 * self.entries)


def read(path: Path) -> FileArray:
    with open_text(path) as file:
        head = file.read(_LONGEST_HEADER).encode()
        header = _Header(*scipy.io.mminfo(io.BytesIO(head)))
        check_size(path, max(header.size, path.stat().st_size))
        text = head + file.read().encode() + b"\n"
    start = _end_of_match(_PREAMBLE, text, 0)
    _check_entries(path, header, text, start)
    if header.symmetry != "general":
        _check_triangle(path, header, text, start)
    unsigned = re.sub(rb"(?<![eE])\+", b"", text[start:])  # SciPy refuses a leading plus.
    matrix = scipy.io.mmread(io.BytesIO(text[:start] + unsigned), spmatrix=False)
    return checked_csr(matrix) if is_sparse(matrix) else matrix


def write(path: Path, array: FileArray) -> None:
    table = array
    table = table.astype(
        np.int64 if np.can_cast(table.dtype, np.int64) else np.result_type(table.dtype, float)
    )
    with atomic_write(path) as temporary, temporary.open("wb") as file:
        scipy.io.mmwrite(file, table, symmetry="general")


def _check_entries(path: Path, header: _Header, text: bytes, start: int) -> None:
    """SciPy stops at the first character that it does not expect, so it would read both 1,5 and 1D3 as 1."""
    numbers = [_INTEGER] * (2 if header.layout == "coordinate" else 0) + _VALUES.get(header.field, [_REAL])
    end = _end_of_match(rb"(?:\s*+%b[ \t]*+\n)*+\s*+" % rb"[ \t]++".join(numbers), text, start)
    if end < len(text):
        number = text.count(b"\n", 0, end) + 1
        line = text[end : end + 60].partition(b"\n")[0].decode(errors="replace")
        raise FileError(path, f"line {number}: {line!r} is not an entry of this {header.field} matrix")


def _check_triangle(path: Path, header: _Header, text: bytes, start: int) -> None:
    """SciPy counts the entries of every layout but a dense triangle, which it would fill up with zeros."""
    if header.rows != header.columns:
        raise FileError(path, f"says that it is {header.symmetry}, but is {header.rows} by {header.columns}")
    if header.layout == "array":
        side = header.rows - (header.symmetry == "skew-symmetric")
        found, needed = sum(1 for _ in re.finditer(rb"\S.*", text[start:])), side * (side + 1) // 2
        if found != needed:
            raise FileError(path, f"has {found} entries, but its {header.symmetry} matrix needs {needed}")
        return
    places = re.findall(rb"^\s*(\S+)\s+(\S+)", text[start:], re.MULTILINE)
    pairs = {(int(row), int(column)) for row, column in places}
    if twice := min((pair for pair in pairs if pair[0] < pair[1] and pair[::-1] in pairs), default=None):
        raise FileError(
            path,
            f"says that it is {header.symmetry}, but holds both entries {twice} and {twice[::-1]}, which "
            f"would be added; keep one triangle, or change {header.symmetry} to general in its first line",
        )


def _end_of_match(pattern: bytes, text: bytes, start: int) -> int:
    match = re.compile(pattern, re.IGNORECASE).match(text, start)
    return match.end() if match else start
