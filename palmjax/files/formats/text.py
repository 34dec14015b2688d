"""Tables of numbers as text, from programs and from spreadsheets in any locale: from lines to cells."""

import csv
import re
import sys
from collections import Counter
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

import numpy as np

from palmjax.files.atomic import atomic_write, has_content
from palmjax.files.errors import FileError
from palmjax.files.formats import octave
from palmjax.files.formats.decoding import open_text
from palmjax.files.formats.table import MISSING, Row, statements, to_array
from palmjax.files.limits import check_size, max_bytes
from palmjax.files.values import FileArray

Line = tuple[int, str]  # Its number, and its text.

_DELIMITERS = {".csv": ",", ".tsv": "\t"}
_HEAD = 2**17  # characters, from which the dialect is told
_STARTS_WITH_NUMBER = re.compile(r"""[\s,;|"'(]*[-+−]?(?:\.?\d|nan\b|inf\b)""", re.IGNORECASE)
_SPACED_COMPLEX = re.compile(r"(?<=[0-9.]) +([+-]) +(?=[0-9.,e+-]+[ij])", re.IGNORECASE)
# Signs that a row is not of the kind "1,5 2,5": two commas in a word, or a blank that may set off thousands.
_NO_DECIMAL_COMMA = re.compile(r",[^\s,]*,|(?<![,\d])\d{1,3} \d{3}(?!\d)")


def read(path: Path, name: str | None = None) -> FileArray:
    """Read a table as float64 or complex128, always with two axes; or a variable that Octave saved."""
    if octave.is_octave(path):
        return octave.read(path, name)
    stated = statements(path, name)
    with open_text(path) as file:
        head = _head(lines := _lines(path, file))
        declared = re.fullmatch(r'"?sep=(.)"?', head[0][1].strip(" \n"), re.IGNORECASE) if head else None
        head = head[bool(declared) :]
        delimiter = declared[1] if declared else _delimiter(head)
        if not declared and "values" not in stated:
            _check_commas(path, head, needs_a_sign=True)
        numeric = [text for _, text in head[1:] if _STARTS_WITH_NUMBER.match(text)]
        if numeric and all(re.fullmatch(r'"[^".,]*"[^"]+\d[^"]*', text) for text in numeric):
            stated.add("index")  # R quotes the labels of rows, and not the numbers.
        rows = _one_decimal_mark(path, _rows(chain(head, lines), delimiter), delimiter)
        return to_array(path, rows, stated, is_spaced=delimiter == " ")


def check_two_columns(path: Path) -> None:
    """Where one column is usual, rows such as 1,5 are in doubt even with no other sign of a decimal comma."""
    with open_text(path) as file:
        _check_commas(path, _head(_lines(path, file)), needs_a_sign=False)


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


def _lines(path: Path, file: TextIO) -> Iterator[Line]:
    """The lines that are neither empty rows nor comments."""
    limit = max_bytes(path)
    for number, text in enumerate(iter(lambda: file.readline(min(limit + 1, sys.maxsize)), ""), start=1):
        if len(text) > limit:
            check_size(path, len(text))
        if "\0" in text:
            raise FileError(path, f"is not text: line {number} has a zero byte")
        # A lone pair of quotes and a spreadsheet's #N/A are missing values. To skip them would lose a row.
        is_empty = not text.strip(' \t\n\xa0,;|"\x1a') and text.strip() != '""'
        comment = re.match(r"\s*([#%][^\s,;|]*)", text)
        if not is_empty and (not comment or MISSING.fullmatch(comment[1])):
            yield number, text.partition(" # ")[0]


def _head(lines: Iterator[Line]) -> list[Line]:
    head = list(islice(lines, 4))
    return [*head, *islice(lines, min(1000, _HEAD // max((len(text) + 1 for _, text in head), default=1)))]


def _delimiter(head: list[Line]) -> str:
    """Let the rows of numbers vote. `csv.Sniffer` is misled by titles, decimal commas and single columns."""

    def vote(text: str) -> str | None:
        text = _SPACED_COMPLEX.sub(r"\1", re.sub(r'"[^"]*"', "0", text)).strip(" \n")
        if found := re.search(r"[;|]", text) or re.search(r",(?=\s)|(?<=\s),", text) or re.search("\t", text):
            return found[0]
        if "," in text and (" " not in text or _NO_DECIMAL_COMMA.search(text)):
            return ","
        return " " if " " in text else None

    texts = [text for _, text in reversed(head)]
    votes = Counter(map(vote, list(filter(_STARTS_WITH_NUMBER.match, texts)) or texts))
    return next((delimiter for delimiter, _ in votes.most_common() if delimiter), ",")


def _rows(lines: Iterator[Line], delimiter: str) -> Iterator[Row]:
    number = 0

    def texts() -> Iterator[str]:
        nonlocal number
        for number, line in lines:  # noqa: B007 (it is read below)
            text = _SPACED_COMPLEX.sub(r"\1", line) if " " in line else line
            yield text.replace("\t", " ").strip() + "\n" if delimiter == " " else text

    for cells in csv.reader(texts(), delimiter=delimiter, skipinitialspace=True):
        yield Row(number, [cell.strip().strip("'") for cell in cells] or [""])


def _one_decimal_mark(path: Path, rows: Iterator[Row], delimiter: str) -> Iterator[Row]:
    """Pass the rows on, and refuse them if a point or a comma in a number may set off thousands.

    The mark that usually goes with the delimiter is trusted: a comma with semicolons, a point otherwise. The
    other is in doubt until some value, like 0,5, cannot be thousands.
    """
    unusual = "." if delimiter == ";" else ","
    first_use: dict[str, int] = {}
    doubt, is_settled = "", False
    for row in rows:
        yield row
        text = "".join(row.cells)
        news = [mark for mark in ".," if mark in text and mark not in first_use]
        if not news and (is_settled or unusual not in text):
            continue
        for cell in filter(re.compile(r"[-+−(]*\d*[.,]\d[-+\d.,edij)]*", re.IGNORECASE).fullmatch, row.cells):
            first_use.setdefault("." if "." in cell else ",", row.line)
            if unusual in cell and re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell):
                meanings = f"{cell.replace(',', '.')} or {cell.replace(unusual, '')}"
                doubt = doubt or f"line {row.line}: {cell!r} may mean {meanings}"
            elif unusual in cell:
                is_settled = True
    cure = "save it with one decimal mark, no thousands separators, and at best commas between columns"
    if len(first_use) == 2:
        cause = f"line {first_use['.']} has a point in a number and line {first_use[',']} a comma"
        raise FileError(path, f"{cause}; {cure}")
    if doubt and not is_settled:
        raise FileError(path, f"{doubt}; {cure}")


def _check_commas(path: Path, head: list[Line], needs_a_sign: bool) -> None:
    """Rows such as 1,5 are two whole numbers, or one with a decimal comma."""
    rows = [(number, text.strip()) for number, text in head if _STARTS_WITH_NUMBER.match(text)]
    names = [text for _, text in head if not _STARTS_WITH_NUMBER.match(text)]
    if not all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", text) for _, text in rows):
        return
    pairs = [(number, text) for number, text in rows if "," in text]
    if not pairs or (names and "," in names[-1]):
        return
    has_zeros = any(re.search(r"^-0,|,0\d", text) for _, text in pairs)
    if names or has_zeros or all(re.search(r",\d{4}", text) for _, text in pairs) or not needs_a_sign:
        doubt = f"line {pairs[0][0]}: {pairs[0][1]!r} may be two numbers or one with a decimal comma"
        raise FileError(path, f"{doubt}; add a first line sep=, for two columns or sep=; for one")
