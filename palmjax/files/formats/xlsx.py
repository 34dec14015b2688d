"""Excel workbooks, through openpyxl. A sheet is laid out as a text table is, and is read as one."""

import io
import re
import zipfile
from pathlib import Path

import numpy as np
import openpyxl

from palmjax.files.atomic import has_content, write_bytes
from palmjax.files.errors import FileError, reading
from palmjax.files.formats.table import MISSING, STATEMENTS, Row, to_array
from palmjax.files.limits import check_size
from palmjax.files.names import choose
from palmjax.files.values import FileArray

_LARGEST_SHEET = (2**20, 2**14)


def read(path: Path, name: str | None = None) -> FileArray:
    """``name`` is that of a sheet, a statement about its header and index, or both with a comma between."""
    with zipfile.ZipFile(path) as archive:
        check_size(path, sum(member.file_size for member in archive.infolist()))
    with path.open("rb") as file:
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets if any(map(_is_filled, sheet.values))}
        words = [] if name is None else [name] if name in sheets else name.split(",")
        statement = [word for word in words if word in STATEMENTS and word not in sheets]
        sheet = sheets[
            choose(path, sheets, ",".join(word for word in words if word not in statement) or None)
        ]
        rows = (
            Row(line, list(map(_cell, row))) for line, row in enumerate(sheet.values, 1) if _is_filled(row)
        )
        return to_array(path, (row for row in rows if not _is_comment(row.cells[0])), set(statement))


def _is_comment(cell: str) -> bool:
    return cell.startswith(("#", "%")) and not MISSING.fullmatch(cell)


def _is_filled(row: tuple[object, ...]) -> bool:
    return any(cell is not None for cell in row)


def _cell(value: object) -> str:
    """A comma in a cell of text may set off thousands, so it must not pass for a decimal mark."""
    text = "" if value is None else str(int(value) if isinstance(value, bool) else value).strip()
    return f"'{text}" if re.fullmatch(r"[-+]?[1-9]\d{0,2},\d{3}", text) else text


def check(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
    if dtype.kind == "c" or any(np.greater(shape, _LARGEST_SHEET)):
        raise FileError(
            path, "a sheet holds real numbers, in up to 1,048,576 × 16,384 cells; use .csv or .npy"
        )
    if has_content(path):
        with reading(path, "an Excel workbook"), path.open("rb") as file:
            sheets = openpyxl.load_workbook(file, read_only=True).sheetnames
        if len(sheets) > 1:  # openpyxl cannot carry over all that a workbook may hold.
            raise FileError(path, f"has {len(sheets)} sheets, which would be lost; choose another file")


def write(path: Path, table: np.ndarray) -> None:
    if not np.isfinite(table).all():
        raise FileError(path, "a sheet cannot hold NaN or infinity; use .csv or .npy")
    book, encoded = openpyxl.Workbook(write_only=True), io.BytesIO()
    sheet = book.create_sheet()
    for row in table.astype(float):
        sheet.append(row.tolist())
    book.save(encoded)
    write_bytes(path, encoded.getbuffer())
