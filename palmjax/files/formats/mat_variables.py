"""Splitting a version 5 to 7 ``.mat`` file into its variables, so that SciPy can take them one at a time.

After the header, each variable is one element: a tag, which gives its type and length, and then its bytes,
perhaps compressed. So it can be copied without being understood, which keeps MATLAB's objects whole.
"""

import io
import struct
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import IO, NamedTuple

import scipy.io

from palmjax.files.limits import check_size

HEADER = 128
_MATRIX, _COMPRESSED, _OBJECT_CLASS = 14, 15, 17
_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, 16, 17, 18}


class Variable(NamedTuple):
    name: str
    kind: str  # Its class, as SciPy's whosmat names it.
    start: int
    length: int  # In the file.
    size: int  # Once unpacked.


def variables(path: Path) -> Iterator[Variable]:
    with path.open("rb") as file:
        header, start = file.read(HEADER), HEADER
        while tag := file.read(8):
            length = 8 + struct.unpack(f"{_order(header)}4xI", tag)[0]
            if start + length > path.stat().st_size:
                raise ValueError("it ends in the middle of a variable")
            head = _unpack(header, tag + file.read(min(length - 8, 2**12)), 2**10)
            size, flags = struct.unpack_from(f"{_order(header)}4xI8xI", head)
            if flags & 0xFF == _OBJECT_CLASS:  # A string, a table or the like, on which whosmat fails.
                name, kind = str(next(_elements(header, head[24:])), "latin-1"), "object"
            else:
                name, _, kind = scipy.io.whosmat(io.BytesIO(header + head))[0]
            yield Variable(name, kind, start, length, size)
            start = file.seek(start + length)


def alone(path: Path, variable: Variable) -> IO[bytes]:
    """The variable as a file of its own, if it is within the size limit."""
    check_size(path, max(variable.size, variable.length))
    with path.open("rb") as file:
        header = file.read(HEADER)
        file.seek(variable.start)
        content = _unpack(header, file.read(variable.length), variable.size + 2**10, whole=True)
    for _ in _elements(header, content):
        pass  # SciPy trusts every tag, and one of an unknown type crashes the interpreter.
    return io.BytesIO(header + content)


def _order(header: bytes) -> str:
    return "<" if header.endswith(b"IM") else ">"


def _unpack(header: bytes, element: bytes, most: int, whole: bool = False) -> bytes:
    if struct.unpack_from(f"{_order(header)}I", element)[0] != _COMPRESSED:
        return element
    content = (inflater := zlib.decompressobj()).decompress(element[8:], most)
    if whole and not inflater.eof:  # The checksum comes at the end.
        raise ValueError("a compressed variable does not end where it should")
    return content


def _elements(header: bytes, content: bytes) -> Iterator[memoryview]:
    """The data of each element. That of a matrix is the elements that follow it."""
    position = 0
    while position + 8 <= len(content):
        word, length = struct.unpack_from(f"{_order(header)}II", content, position)
        short, kind = divmod(word, 2**16)  # Up to four bytes of data are packed into the tag.
        if kind not in _TYPES or short > 4:
            raise ValueError(f"an element has the unknown type {word}")
        start, length = (position + 4, short) if short else (position + 8, 0 if kind == _MATRIX else length)
        yield memoryview(content)[start : start + length]
        position = start + length + -(start + length) % 8
