"""From the cells of a text table or a sheet to an array: what is clear is read, and the rest refused."""

import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmjax.files.errors import FileError
from palmjax.files.limits import check_size

STATEMENTS = ("header", "index", "values")
"""After a colon, these say that the first row holds names, that the first column does, or neither."""

MISSING = re.compile(r"n/?a|null|none|missing|[-?.–—]+|#(?:n/a|[a-z/0]+[!?])", re.IGNORECASE)
_INDEX_NAME = re.compile(
    r"|(?:\w+[ _])?id|index|idx|rows?(?:[ _.]?names?)?|n[or]\.?|unnamed: 0", re.IGNORECASE
)
_THOUSANDS = re.compile(r"\d[.,'\s]\d{3}[.,'\s]\d|\d['\s]\d{3}")
_HEAD = 100  # rows, within which the values must start


class Row(NamedTuple):
    line: int
    cells: list[str]

    @property
    def width(self) -> int:
        """Without the empty cells that a delimiter at the end of a line makes."""
        return next((end for end in range(len(self.cells), 0, -1) if self.cells[end - 1]), 0)


def statements(path: Path, name: str | None) -> set[str]:
    if not (words := set(name.lower().split(",") if name else ())) <= set(STATEMENTS):
        cure = "after the colon, say header, index or values"
        raise FileError(path, f"is one table, so it has no array {name!r}; {cure}")
    return words


def to_array(path: Path, rows: Iterator[Row], stated: set[str], *, is_spaced: bool = False) -> np.ndarray:
    """The values below any titles, names and units, and beside any index, as float64 or complex128.

    In a table that ``is_spaced``, a title falls into cells too, so its words need not match the columns.
    """
    head = list(islice(rows, 4))
    head += islice(rows, min(_HEAD, 2**13 // max((len(row.cells) for row in head), default=1)))
    start = _first_row_of_values(path, head, stated)
    first, names = head[start], head[start - 1] if start else Row(0, [])
    has_index = "index" in stated or ("values" not in stated and _names_an_index(head, start, is_spaced))
    margin = 1 if has_index else next((at for at, cell in enumerate(first.cells) if cell), 0)
    if start:
        _check_names(path, names, first, has_index, margin, is_spaced)
    if margin >= first.width:
        raise FileError(path, f"line {first.line}, column {margin + 1} is empty")
    parsed = []
    for count, row in enumerate(chain(head[start:], rows), start=1):
        if not has_index and any(row.cells[:margin]):
            cure = "; " + _cure(path, stated, "header") if count == 2 else ""
            raise FileError(path, f"line {first.line}, column 1 is empty{cure}")
        parsed.append(_numbers(path, row, margin, first))
        if count & (count - 1) == 0 or count * parsed[0].size % 2**16 < parsed[0].size:
            check_size(
                path, count * parsed[-1].nbytes
            )  # Text has no header, so the limit applies as it grows.
    check_size(path, len(parsed) * max(each.nbytes for each in parsed))
    values = np.array(parsed)
    if "values" not in stated:
        if names.width < first.width - has_index and _may_count(values, first.cells[margin : first.width]):
            raise FileError(path, f"line {first.line} looks like names; {_cure(path, stated, 'header')}")
        labels = [row.cells[margin] for row in head[start:]]
        if not has_index and all(map(str.isdigit, labels)) and _may_count(values.T, labels):
            raise FileError(path, f"its first column looks like an index; {_cure(path, stated, 'index')}")
    return values


def _cure(path: Path, stated: set[str], word: str) -> str:
    so, otherwise = (",".join(sorted({*stated, each})) for each in (word, "values"))
    return f"to leave it out, name the file {path.name}:{so}, or to keep it, {path.name}:{otherwise}"


def _number(cell: str) -> float | complex | None:
    """Read a number as Python, MATLAB, Fortran or a typesetter writes it; None if the cell is not one.

    >>> [_number(cell) for cell in ("(1+2j)", "1-2i", "1.5D3", "−0,5", "1_000", "(5)")]
    [(1+2j), (1-2j), 1500.0, -0.5, None, None]
    """
    text = cell.lower().translate(str.maketrans("−,d_", "-.e?")).replace("+-", "-")
    with suppress(ValueError):
        return (
            complex(re.sub("i(?!n)", "j", text))
            if re.search(r"(\d\.?|inf|nan)[ij]\)?$", text)
            else float(text)
        )
    return None


def _numbers(path: Path, row: Row, margin: int, first: Row) -> np.ndarray:
    if len(row.cells) < first.width or row.width > first.width:
        found = sum(map(bool, row.cells[margin:]))
        cause = f"has {found} value{'s' * (found != 1)}, but line {first.line} has {first.width - margin}"
        cure = "; if the commas are decimal marks, add a first line sep=;" * ({found, first.width} == {1, 2})
        raise FileError(path, f"line {row.line} {cause}{cure}")
    cells = row.cells[margin : first.width]
    if "_" not in "".join(cells):
        with suppress(ValueError):
            return np.array(cells, float)
    if None in (values := list(map(_number, cells))):
        cell = cells[values.index(None)]
        fault = f": {cell[:40]!r} is not a number" if cell else " is empty"
        cure = "; save it with no thousands separators" if _THOUSANDS.search(cell) else ""
        raise FileError(path, f"line {row.line}, column {margin + values.index(None) + 1}{fault}{cure}")
    return np.array(values)


def _is_word(cell: str) -> bool:
    """Whether a cell is a name or a title, and not a value, even a mistyped or a missing one.

    >>> [_is_word(cell) for cell in ("1.5", "1.5.2", "$3", "NA", "x1", "2nd run")]
    [False, False, False, False, True, True]
    """
    if not cell or MISSING.fullmatch(cell) or _number(cell) is not None:
        return False
    return not re.search(r"\d", cell) or bool(re.search(r"^[^\W\d]|[^\W\d]{2}", cell))


def _first_row_of_values(path: Path, head: list[Row], stated: set[str]) -> int:
    """Skip only what cannot be a row of the table, so that a faulty first row is reported and not lost."""
    has_names = False
    for position, row in enumerate(head):
        cells = [cell for cell in row.cells if cell and not MISSING.fullmatch(cell)]
        fits = row.width == head[-1].width
        is_title = bool(cells) and (all(map(_is_word, cells)) or (_is_word(cells[0]) and not fits))
        is_units = has_names and bool(row.cells[0]) and not "".join(row.cells).strip("-–—")
        is_header = not has_names and ("header" in stated or _has_corner(row, head[position + 1 :]))
        if not (is_title or is_units or is_header):
            return position
        has_names |= fits or not is_title
    raise FileError(path, "has no row of numbers" + (f" down to line {head[-1].line}" if head else ""))


def _has_corner(row: Row, below: list[Row]) -> bool:
    """Whether a row of numbers is a header, since its first cell is the empty or named top of an index."""
    corner, *names = row.cells[: row.width] or [""]
    labels = [each.cells[0] for each in below]
    if not (names and labels and all(labels) and _INDEX_NAME.fullmatch(corner)):
        return False
    is_index = len(set(labels)) == len(labels) > 2 and all(
        each.isdigit() or _is_word(each) for each in labels
    )
    is_rising = not all(map(str.isdecimal, labels)) or labels == sorted(labels, key=int)
    return bool(corner) or names == [str(at) for at in range(len(names))] or (is_index and is_rising)


def _names_an_index(head: list[Row], start: int, is_spaced: bool) -> bool:
    """Whether the first column holds words, or has an index's name, or none, as pandas and R write it."""
    width, labels = head[start].width, [row.cells[0] for row in head[start:]]
    if not start or width < 2 or not labels[0]:
        return False
    if names := next((row for row in head[:start] if row.width == width and not is_spaced), None):
        return bool(_INDEX_NAME.fullmatch(names.cells[0])) or all(map(_is_word, labels))
    names = head[start - 1]
    if names.width == width:
        return bool(_INDEX_NAME.fullmatch(names.cells[0]))
    is_header = re.fullmatch(r"[VX]1|x", names.cells[0]) or (names.width > 1 and not is_spaced)
    counts = labels == [str(at + 1) for at in range(len(labels))]
    return bool(is_header) and names.width == width - 1 and counts


def _check_names(path: Path, names: Row, first: Row, has_index: bool, margin: int, is_spaced: bool) -> None:
    """A header that does not fit the rows shows that a column is missing or is not what it seems."""
    cure = "if it is a title, put # before it"
    if names.width not in (1, first.width, first.width - has_index) and not is_spaced:
        cause = f"names {names.width} columns, but line {first.line} fills {first.width}"
        raise FileError(path, f"line {names.line} {cause}; {cure}")
    if margin and not has_index and names.width == first.width and names.cells[0]:
        raise FileError(path, f"line {first.line}, column 1 is empty")
    text = " ".join(names.cells).strip()
    if first.width == 1 and re.search(r"\d[.,]\d", text) and _number(text) is None:
        raise FileError(path, f"line {names.line}: {text[:40]!r} is not a number; {cure}")


def _may_count(values: np.ndarray, spelled: Iterable[str]) -> bool:
    """Whether the first row rises as counters and wavelengths do, and is unlike the rows below it."""
    edge, rest = values[0].real, values[1:]
    steps, size = np.diff(edge), len(edge)
    if size < 2 or not rest.size or not (steps > 0).all():
        return False
    is_whole, is_from_zero = all(map(str.isdigit, spelled)), np.array_equal(edge, np.arange(size))
    is_fraction = np.isfinite(rest) & (rest != rest.round())
    if size == 2:
        return is_whole and is_from_zero and bool(is_fraction.all())
    if is_whole and is_fraction.any():  # But people do type matrices that start with 1, 2, 3.
        return size >= 5 or bool(edge[0] != 1 and np.ptp(steps) == 0)
    return (size >= 8 or (is_whole and is_from_zero)) and not (np.diff(rest[0].real) > 0).all()
