"""Telling the numbers that count a table's rows or columns from its values.

pandas and R write such counters unless they are told not to. With no names above them, nothing in the file
says that they are not data, so what else is known of the table has to decide.
"""

import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmjax.files.errors import FileError, warn
from palmjax.files.values import FileArray

STATEMENTS = ("header", "index", "values")
_FEWEST = 3  # Shorter runs of whole numbers are common in data.
_LONG = 8


class Reading(NamedTuple):
    """Whether the first row and the first column are left out."""

    header: bool = False
    labels: bool = False


class Table(NamedTuple):
    """An array from a file, and which of its edges could be counters."""

    path: Path
    values: FileArray
    may_have: Reading = Reading()

    def cut(self, reading: Reading) -> FileArray:
        return self.values[int(reading.header) :, int(reading.labels) :] if any(reading) else self.values

    def readings(self) -> Iterator[Reading]:
        """From the one that leaves out least."""
        for index in range(1 + self.may_have.labels):
            for header in range(1 + self.may_have.header):
                yield Reading(bool(header), bool(index))

    def _stands_out(self, counter: np.ndarray) -> bool:
        """Whether it is unlike the values: they are not whole numbers, or are all far smaller."""
        rest = np.asarray(self.cut(self.may_have))
        if len(counter) < _FEWEST:
            return False
        return bool(
            (rest != rest.round()).any()
            or (len(counter) >= _LONG and abs(rest).max() < abs(counter).max() / 2)
        )

    @property
    def likely(self) -> Reading:
        """The edges that look like counters by themselves."""
        header, index = self.may_have
        return Reading(
            header and self._stands_out(self.values[0]), index and self._stands_out(self.values[:, 0])
        )

    def take(self, reading: Reading) -> FileArray:
        """The values, with a warning of what was left out, and of what looks like a counter but was not."""
        name = self.path.name
        edges = ("row", "numbers the columns", "header"), ("column", "numbers the rows", "index")
        for (edge, role, word), is_cut, is_likely in zip(edges, reading, self.likely, strict=True):
            if is_cut:
                warn(
                    self.path,
                    f"its first {edge} {role}, and is left out; to keep it, name the file {name}:values",
                )
            elif is_likely:
                warn(
                    self.path,
                    f"its first {edge} is read as values; if it {role}, name the file {name}:{word}, "
                    f"or if not, {name}:values",
                )
        return self.cut(reading)

    def plainly(self) -> FileArray:
        return self.take(Reading())

    def fitting(self, fits: Callable[[tuple[int, ...]], bool] = lambda _: True) -> FileArray:
        """For data that has no reason to count: the likely reading, unless only another ``fits`` in shape."""
        options = (self.likely, *self.readings())
        return self.take(next((each for each in options if fits(self.cut(each).shape)), Reading()))


def _counts(numbers: np.ndarray) -> bool:
    return any(np.array_equal(numbers, np.arange(len(numbers)) + start) for start in (0, 1))


def find_counters(
    path: Path, values: np.ndarray, cells: list[list[str]], *, has_names: bool, has_labels: bool
) -> Table:
    """``cells`` are the first rows as they are spelled. A counter has no decimal point, and no exponent."""

    def are_whole(words: list[str]) -> bool:
        return all(re.fullmatch(r"\d+", word) for word in words)

    rows, columns = values.shape
    header = (
        not has_names and rows > 1 and are_whole(cells[0]) and np.array_equal(values[0], np.arange(columns))
    )
    index = not has_labels and columns > 1 and rows > 1 and are_whole([row[0] for row in cells])
    if index and not _counts(first := values[:, 0]):  # A filter leaves gaps in pandas's index.
        index = (
            not has_names
            and rows >= _LONG
            and not first.imag.any()
            and bool((np.diff(first.real) >= 1).all() and (first == first.round()).all())
        )
    return Table(path, values, Reading(header, index))


def as_stated(path: Path, values: np.ndarray, statement: str, *, has_names: bool, has_labels: bool) -> Table:
    """Follow what comes after the colon of a name. What the reader has already skipped is not cut again."""
    words = statement.lower().split(",")
    if not set(words) <= set(STATEMENTS):
        raise FileError(
            path,
            f"is one table, so it has no array {statement!r}; after the colon, say header, index or values",
        )
    reading = Reading("header" in words and not has_names, "index" in words and not has_labels)
    if not (values := Table(path, values).cut(reading)).size:
        raise FileError(path, f"has no values besides its {statement}")
    return Table(path, values)
