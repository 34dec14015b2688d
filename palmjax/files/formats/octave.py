"""Octave's own text format, which its ``save`` writes by default under any suffix."""

import itertools
import math
import re
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmjax.files.errors import FileError
from palmjax.files.formats.decoding import open_text
from palmjax.files.limits import check_size, dense_bytes, sparse_bytes
from palmjax.files.names import choose
from palmjax.files.values import FileArray, checked_csr

_VARIABLE = re.compile(r"^[#%] name: (.*)\n[#%] type: (?:global )?(.*)\n", re.MULTILINE)
_FIELD = re.compile(r"^[#%] (\w+): *(\S+).*$", re.MULTILINE)
_NUMERIC = re.compile(
    r"(double_)?range|bool|"
    r"((sparse|float|complex|bool|diagonal|permutation|u?int(8|16|32|64)) )*(scalar|matrix)"
)
_LONGEST_PREAMBLE = 2**12


class _Variable(NamedTuple):
    kind: str
    text: str

    @property
    def fields(self) -> dict[str, str]:
        return dict(_FIELD.findall(self.text))

    @property
    def words(self) -> list[str]:
        """Its numbers, with a complex one as two."""
        return re.sub(r"^[#%].*|[(),]", " ", self.text, flags=re.MULTILINE).replace("NA", "nan").split()


def is_octave(path: Path) -> bool:
    with open_text(path) as file:
        return _VARIABLE.search(file.read(_LONGEST_PREAMBLE)) is not None


def _arrays(
    name: str, variable: _Variable, rest: Iterator[tuple[str, _Variable]]
) -> list[tuple[str, _Variable]]:
    """The arrays of numbers in a variable, by dotted names. A container's members follow in ``rest``."""
    if variable.kind not in ("scalar struct", "struct", "cell"):
        return [(name, variable)] if _NUMERIC.fullmatch(variable.kind) else []
    count = math.prod(_shape(variable)[0]) if variable.kind == "cell" else int(variable.fields["length"])
    members = [
        found
        for key, member in itertools.islice(rest, count)
        for found in _arrays(f"{name}.{key}", member, rest)
    ]
    return members if variable.kind == "scalar struct" else []


def _shape(variable: _Variable) -> tuple[tuple[int, ...], list[str]]:
    """And the words that follow it."""
    fields, words = variable.fields, variable.words
    if "ndims" in fields:
        return tuple(map(int, words[: int(fields["ndims"])])), words[int(fields["ndims"]) :]
    return (
        int(fields.get("rows", fields.get("size", 1))),
        int(fields.get("columns", fields.get("size", 1))),
    ), words


def as_class(values: FileArray, kind: str) -> FileArray:
    """In the type that Octave shows."""
    if "bool" in kind:
        return values.astype(bool)
    return values.astype(np.complex64 if "complex" in kind else np.float32) if "float" in kind else values


def as_range(path: Path, base: float, limit: float, step: float) -> np.ndarray:
    """A step of zero stands for a constant row, whose length is in the place of the limit."""
    count = max(math.floor((limit - base) / step * (1 + 1e-15) + 1e-12) + 1, 0) if step else int(limit)
    check_size(path, dense_bytes([count], 8))
    return base + step * np.arange(count, dtype=float)[None]


def _array(path: Path, variable: _Variable) -> FileArray:
    from scipy.sparse import coo_array

    kind, (shape, words) = variable.kind, _shape(variable)
    whole = re.match(r"u?int\d+", kind)
    numbers = np.array(list(map(int, words)), whole[0]) if whole else np.array(words, float)

    def values(numbers: np.ndarray) -> np.ndarray:
        return np.ascontiguousarray(numbers).ravel().view(complex) if "complex" in kind else numbers.ravel()

    if "range" in kind:
        return as_range(path, *numbers[:3])
    if "sparse" in kind:
        entries = numbers.reshape(int(variable.fields["nnz"]), 3 + ("complex" in kind))
        check_size(path, sparse_bytes(shape, len(entries)))
        return checked_csr(coo_array((values(entries[:, 2:]), _indices(entries[:, :2]).T), shape))
    check_size(path, dense_bytes(shape, 16 if "complex" in kind else 8))
    if "permutation" in kind:
        matrix = np.eye(shape[0])[_indices(numbers).reshape(shape[0])]
        return matrix.T if variable.fields["orient"] == "c" else matrix
    if "diagonal" in kind:
        matrix = np.zeros(shape, values(numbers).dtype)
        matrix[np.diag_indices(min(shape))] = values(numbers).reshape(min(shape))
        return matrix
    return values(numbers).reshape(shape, order="F" if "ndims" in variable.fields else "C")


def _indices(numbers: np.ndarray) -> np.ndarray:
    if not ((numbers >= 1) & (numbers < 2**62) & (numbers == numbers.round())).all():
        raise ValueError("an index is not a positive whole number")
    return numbers.astype(np.int64) - 1


def read(path: Path, name: str | None) -> FileArray:
    check_size(path, path.stat().st_size)
    with open_text(path) as file:
        _, *parts = _VARIABLE.split(file.read())
    entries = zip(parts[::3], map(_Variable, map(str.strip, parts[1::3]), parts[2::3]), strict=True)
    variables = dict(found for key, variable in entries for found in _arrays(key, variable, entries))
    key = choose(path, variables, name)
    try:
        return as_class(_array(path, variables[key]), variables[key].kind)
    except (ValueError, KeyError) as error:
        if isinstance(error, FileError):
            raise
        raise FileError(path, f"its {variables[key].kind} {key} is damaged or cut short ({error})") from error
