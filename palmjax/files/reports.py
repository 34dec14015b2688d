"""Reports with one row for each file processed, as CSV for a spreadsheet or JSON for a program."""

import csv
import json
import math
import os
from collections.abc import Iterable, Mapping
from typing import Any, TextIO

from palmjax.files.atomic import atomic_write
from palmjax.files.errors import StrPath
from palmjax.files.outputs import checked_suffix

Row = Mapping[str, Any]


def write_report(path: StrPath, rows: Iterable[Row]) -> None:
    """Write rows of text, paths, numbers and None as ``.csv`` or ``.json``. Rows may differ in keys.

    A value that is itself a mapping goes only into JSON.
    """
    is_csv = checked_suffix(path, "report") == ".csv"
    # A file name need not be valid UTF-8, and must not cost the user the whole report.
    with (
        atomic_write(path) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        if is_csv:
            _write_csv(file, list(rows))
        else:
            file.write(json.dumps(_strict(list(rows)), indent=2, ensure_ascii=False) + "\n")


def as_json(value: object) -> str:
    """Strict JSON in ASCII, of mappings and lists with any paths and arrays. NaN and infinity are null."""
    return json.dumps(_strict(value), indent=2)


def _plain(value: object) -> object:
    """Turn paths, and the scalars of NumPy and JAX, into Python's own types."""
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value.tolist() if hasattr(value, "tolist") else value


def _write_csv(file: TextIO, rows: Iterable[Row]) -> None:
    rows = [{key: value for key, value in row.items() if not isinstance(value, Mapping)} for row in rows]
    columns = list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.writer(file)
    writer.writerow(map(_inert, columns))
    writer.writerows([_inert(_plain(row.get(column))) for column in columns] for row in rows)


def _inert(value: object) -> object:
    """Mark text that a spreadsheet would run as a formula. Numbers keep their sign.

    >>> _inert("=1+1.png"), _inert("photo.png"), _inert(-1.5)
    ("'=1+1.png", 'photo.png', -1.5)
    """
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value


def _strict(value: object) -> object:
    """JSON has no infinity, which is the PSNR of a perfect image, and no NaN."""
    value = _plain(value)
    if isinstance(value, Mapping):
        return {key: _strict(each) for key, each in value.items()}
    if isinstance(value, list | tuple):
        return [_strict(each) for each in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
