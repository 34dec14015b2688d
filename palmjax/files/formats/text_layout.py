"""Working out from the first lines of a text table how it is laid out."""

import re
from collections import Counter
from itertools import zip_longest
from pathlib import Path
from typing import NamedTuple

from palmjax.files.errors import FileError, warn
from palmjax.files.formats.text_cells import QUOTED, is_missing, is_value, split

_STARTS_WITH_NUMBER = re.compile(r"""[\s,;|"'(]*[-+−]?(?:\.?\d|nan\b|inf\b)""", re.IGNORECASE)

# Signs that a row is not of the kind "1,5 2,5": two commas in a word, or a blank that may set off thousands.
_NO_DECIMAL_COMMA = re.compile(r",[^\s,]*,|(?<![,\d])\d{1,3} \d{3}(?!\d)")

_R_ROWS = 20  # to look at for row labels


class Line(NamedTuple):
    number: int
    text: str


class Layout(NamedTuple):
    delimiter: str
    first: int  # The number of the first line of values.
    margin: int  # How many cells come before the values of a row.
    width: int  # How many values a row has.
    labelled: bool  # Whether the margin holds row labels; otherwise it is empty.
    has_names: bool  # Whether the line above the values names each column.


def find_layout(path: Path, lines: list[Line]) -> Layout:
    """Find the delimiter, and the values below any titles and names and beside any row labels."""
    declared = re.fullmatch(r'"?sep=(.)"?', lines[0].text.strip(" \n"), re.IGNORECASE) if lines else None
    lines = lines[1:] if declared else lines
    delimiter = declared[1] if declared else _delimiter(lines)
    rows = [split(line.text, delimiter) for line in lines]
    start = _first_row_of_values(rows)
    if start is None:
        raise FileError(
            path, "has no row of numbers" + (f" down to line {lines[-1].number}" if lines else "")
        )
    names, row = _trimmed(rows[start - 1]) if start else [], _trimmed(rows[start])
    labelled = len(names) > 1 and not names[0] and bool(row[0])
    if not labelled and _has_labels_as_in_r(lines[start:], names, delimiter):
        labelled, names = True, ["", *names] if len(names) == len(row) - 1 else names
    margin = 1 if labelled else next(column for column, cell in enumerate(row) if cell)
    layout = Layout(
        delimiter, lines[start].number, margin, len(row) - margin, labelled, len(names) == len(row)
    )
    if start:
        _check_names(path, lines[start - 1], names, layout)
    if delimiter == "," and not declared and len(names) < 2:
        _check_commas_divide(path, lines[start:], has_one_name=len(names) == 1)
    if labelled:
        warn(path, "its first column has no name, so it is taken for row labels and left out")
    return layout


def _has_labels_as_in_r(lines: list[Line], names: list[str], delimiter: str) -> bool:
    """``write.table`` quotes the labels of rows but not the numbers, and gives the labels no name."""
    rows = [_trimmed(split(line.text, delimiter)) for line in lines[:_R_ROWS]]
    if min(map(len, rows)) < 2 or len(names) == len(rows[0]) or len({row[0] for row in rows}) < len(rows):
        return False
    if all(re.match(r'"[^".,]*"[^"]*$', line.text) for line in lines[:_R_ROWS]):
        return True
    # With no quotes, R's names must be told from a title that happens to have one word too few.
    is_header = all(re.fullmatch(r"[VX]\d+|x", name) for name in names) or (
        delimiter != " " and len(names) > 1
    )
    counts = [row[0] for row in rows] == [str(number + 1) for number in range(len(rows))]
    return len(names) == len(rows[0]) - 1 and is_header and counts


def _delimiter(lines: list[Line]) -> str:
    """Let the rows of numbers vote, since a title may have any punctuation and one row may be faulty."""
    rows = [line.text for line in lines if _STARTS_WITH_NUMBER.match(line.text)]
    votes = Counter(_delimiter_of(text) for text in reversed(rows or [line.text for line in lines]))
    return next((delimiter for delimiter, _ in votes.most_common() if delimiter), ",")


def _delimiter_of(text: str) -> str | None:
    text = QUOTED.sub("0", text.partition(" # ")[0]).strip(" \n")
    for delimiter in ";|":
        if delimiter in text:
            return delimiter
    if re.search(r",\s|\s,", text):
        return ","
    if "\t" in text:
        return "\t"
    has_blanks = len(split(text, " ")) > 1
    if "," in text and (not has_blanks or _NO_DECIMAL_COMMA.search(text)):
        return ","
    return " " if has_blanks else None


def _first_row_of_values(rows: list[list[str]]) -> int | None:
    """Skip only what cannot be a row of the table, so that a faulty first row is reported and not lost."""
    width = len(_trimmed(rows[-1])) if rows else 0
    for position, (row, following) in enumerate(zip_longest(rows, rows[1:], fillvalue=[""])):
        is_pandas_header = row == ["", *_counting(len(row) - 1)] and bool(following[0])
        if not (_is_heading(row, width) or is_pandas_header):
            return position
    return None


def _is_heading(row: list[str], width: int) -> bool:
    """Names and units have no number among them. A title may, but it starts with a word and fits no row."""
    cells = [cell for cell in row if cell and not is_missing(cell)]
    if not cells:
        return not any(row)
    return not any(map(is_value, cells)) or (not is_value(cells[0]) and len(_trimmed(row)) != width)


def _check_names(path: Path, line: Line, names: list[str], layout: Layout) -> None:
    """A header that does not fit the rows shows that a column is missing or is not what it seems."""
    if not names:
        raise FileError(path, f"line {line.number}, column 1 is empty")
    named, found = len(names), layout.margin + layout.width
    may_be_title = named == 1 or (layout.delimiter == " " and not line.text.startswith('"'))
    if named != found and not may_be_title:
        cause = f"line {line.number} names {named} columns, but line {layout.first} fills {found}"
        raise FileError(path, f"{cause}; if it is a title, put # before it")
    if layout.margin and named == found and names[0]:
        raise FileError(path, f"line {layout.first}, column 1 is empty")
    if found == 1 and re.search(r"\d[.,]\d", line.text):
        warn(path, f"line {line.number}, {line.text.strip()!r}, is taken for a title and not a value")


def _check_commas_divide(path: Path, lines: list[Line], has_one_name: bool) -> None:
    """Rows such as 1,5 are two whole numbers, or one with a decimal comma. Stop if anything hints at that."""
    texts = [line.text.strip() for line in lines]
    line = next((line for line in lines if "," in line.text), None)
    if line is None or not all(re.fullmatch(r"[-+]?\d+(,\d+)?([eE][-+]?\d+)?", text) for text in texts):
        return
    doubt = f"line {line.number}: {line.text.strip()!r} may be two numbers or one with a decimal comma"
    cure = "add a first line sep=, for two columns or sep=; for one"
    if has_one_name or any(re.search(r"^-0,|,0\d", text) for text in texts):
        raise FileError(path, f"{doubt}; {cure}")
    if all(re.search(r",\d{4}", text) for text in texts):
        warn(path, f"{doubt}, and is read as two; {cure}")


def _counting(length: int) -> list[str]:
    return [str(number) for number in range(length)]


def _trimmed(row: list[str]) -> list[str]:
    """Drop the empty cells that a delimiter at the end of a line makes."""
    return row[: max((column + 1 for column, cell in enumerate(row) if cell), default=0)]
