"""Tables of numbers as text, from programs and from spreadsheets in any locale.

The file is read in batches of lines. NumPy parses a batch of plain numbers; one that it rejects is gone
through cell by cell, which reads the rarer spellings and can say where a fault is.
"""

import itertools
import re
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from palmjax.files.atomic import atomic_write, has_content
from palmjax.files.errors import FileError
from palmjax.files.formats import octave
from palmjax.files.formats.counters import Table, as_stated, find_counters
from palmjax.files.formats.decoding import open_text
from palmjax.files.formats.text_cells import is_missing, parse, split
from palmjax.files.formats.text_layout import Layout, Line, find_layout
from palmjax.files.formats.text_marks import DecimalMarks
from palmjax.files.limits import check_size, max_bytes
from palmjax.files.values import FileArray

_BATCH_CHARACTERS = 2**18
_LAYOUT_LINES, _FEWEST_LAYOUT_LINES = 1000, 4
_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_THOUSANDS = re.compile(r"\d[.,'\s]\d{3}[.,'\s]\d|\d['\s]\d{3}")


def read(path: Path, name: str | None = None) -> FileArray:
    """Read a table as float64 or complex128, always with two axes; or a variable that Octave saved."""
    return read_table(path, name).plainly()


def read_table(path: Path, name: str | None) -> Table:
    if octave.is_octave(path):
        return Table(path, octave.read(path, name))
    with open_text(path) as file:
        return parse_table(path, file, name)


def parse_table(path: Path, file: TextIO, statement: str | None, first_line: int = 1) -> Table:
    lines = _lines(path, file, first_line)
    head = list(itertools.islice(lines, _FEWEST_LAYOUT_LINES))
    head += next(_batches(itertools.islice(lines, _LAYOUT_LINES)), [])
    layout = find_layout(path, head)
    first = [line for line in head if line.number >= layout.first]
    values = np.concatenate(list(_blocks(path, itertools.chain(first, lines), layout)))
    if statement is not None:
        return as_stated(path, values, statement, has_names=layout.has_names, has_labels=layout.labelled)
    cells = [split(line.text, layout.delimiter)[layout.margin :][: layout.width] for line in first[:3]]
    return find_counters(path, values, cells, has_names=layout.has_names, has_labels=layout.labelled)


def check(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if has_content(path) and octave.is_octave(path):
        raise FileError(path, "holds Octave's variables, which would be lost; choose another file")


def write(path: Path, array: np.ndarray) -> None:
    """Write each number with the fewest digits that read back as the same value."""
    table = array
    table = table.astype(np.uint8) if table.dtype == bool else table
    delimiter = _DELIMITERS.get(path.suffix.lower(), " ")
    spell = "{0.real}{0.imag:+}j".format if table.dtype.kind == "c" else str
    with atomic_write(path) as temporary, temporary.open("w", encoding="ascii") as file:
        file.writelines(delimiter.join(map(spell, row.tolist())) + "\n" for row in table)


def _lines(path: Path, file: TextIO, first: int) -> Iterator[Line]:
    """Yield the lines that are neither empty rows nor comments."""
    limit = max_bytes(path)
    longest = min(limit + 1, sys.maxsize)
    for number, text in enumerate(iter(lambda: file.readline(longest), ""), start=first):
        if len(text) > limit:
            check_size(path, len(text))
        if "\0" in text:
            raise FileError(path, f"is not text: line {number} has a zero byte")
        if text[0].isdigit() or not (_is_empty_row(text) or _is_comment(text)):
            yield Line(number, text)


def _is_empty_row(text: str) -> bool:
    """A lone pair of quotes is not one: it is how a missing value is written in a single column."""
    return not text.strip(' \t\n\xa0,;|"\x1a') and text.strip() != '""'


def _is_comment(text: str) -> bool:
    """A spreadsheet's #N/A begins like a comment, but skipping it would lose a row."""
    text = text.lstrip()
    return text.startswith(("#", "%")) and not is_missing(re.split(r"[\s,;|]", text, maxsplit=1)[0])


def _batches(lines: Iterator[Line]) -> Iterator[list[Line]]:
    batch, size = [], 0
    for line in lines:
        batch.append(line)
        size += len(line.text)
        if size >= _BATCH_CHARACTERS:
            yield batch
            batch, size = [], 0
    if batch:
        yield batch


def _blocks(path: Path, rows: Iterator[Line], layout: Layout) -> Iterator[np.ndarray]:
    marks = DecimalMarks(path, layout)
    count, itemsize = 0, 8
    for batch in _batches(rows):
        count += len(batch) * layout.width
        check_size(path, count * itemsize)  # Text has no header to go by, so the limit applies as it grows.
        block = _parse_plain(batch, layout)
        if block is None:
            block = np.array([_parse_row(path, line, layout) for line in batch])
        itemsize = max(itemsize, block.itemsize)
        marks.observe(batch)
        yield block
    check_size(path, count * itemsize)
    marks.check_settled()


def _parse_plain(batch: list[Line], layout: Layout) -> np.ndarray | None:
    texts = [line.text if layout.delimiter == "," else line.text.replace(",", ".") for line in batch]
    if layout.margin or not all(map(str.isascii, texts)):
        return None
    try:
        delimiter = None if layout.delimiter == " " else layout.delimiter
        block = np.loadtxt(texts, delimiter=delimiter, comments=None, quotechar='"', ndmin=2)
    except ValueError:
        return None
    return block if block.shape == (len(batch), layout.width) else None


def _parse_row(path: Path, line: Line, layout: Layout) -> list[float | complex]:
    cells = split(line.text, layout.delimiter)
    end = layout.margin + layout.width
    if not layout.labelled and any(cells[: layout.margin]):
        raise FileError(path, f"line {layout.first}, column 1 is empty")
    if len(cells) < end or any(cells[end:]):
        found = sum(map(bool, cells[layout.margin :]))
        cause = f"has {found} value{'' if found == 1 else 's'}, but line {layout.first} has {layout.width}"
        if layout.delimiter == "," and {found, layout.width} == {1, 2}:
            cause += "; if the commas are decimal marks, add a first line sep=;"
        raise FileError(path, f"line {line.number} {cause}")
    values = []
    for column, cell in enumerate(cells[layout.margin : end], start=layout.margin + 1):
        if (value := parse(cell)) is None:
            fault = f": {cell[:40]!r} is not a number" if cell else " is empty"
            cure = "; save it with no thousands separators" if _THOUSANDS.search(cell) else ""
            raise FileError(path, f"line {line.number}, column {column}{fault}{cure}")
        values.append(value)
    return values
