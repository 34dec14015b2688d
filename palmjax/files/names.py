"""What a name given by the user stands for: a file, a pair of files, or one array among several in a file."""

import functools
import hashlib
import itertools
import os
import re
from collections.abc import Collection
from pathlib import Path

from palmjax.files.errors import FileError, StrPath

DEFAULT_NAME = "x"
_NAMED = re.compile(
    r"(.+\.(?:mat|npz|h5|hdf5|hdf|mrd|csv|tsv|txt|dat|xlsx|tiff?)):(.+)", re.IGNORECASE | re.DOTALL
)
_MOST_LISTED = 40


def split_name(source: StrPath) -> tuple[Path, str | None]:
    """Split ``file.mat:name`` into the file and the name of an array in it.

    A colon counts only after the suffix of a format that has names, so drive letters and times of day are
    safe. BART's habit of leaving out the suffix is understood if the pair exists.

    >>> split_name("problem.mat:A")[1], split_name("scan 12:30.npy")[1]
    ('A', None)
    """
    text = os.fspath(source)
    if os.path.isfile(text):  # noqa: PTH113 (the method raises on a name that is too long)
        return Path(text), None
    if match := _NAMED.fullmatch(text):
        return Path(match[1]), match[2]
    if not Path(text).suffix and os.path.isfile(f"{text}.cfl"):  # noqa: PTH113
        return Path(f"{text}.cfl"), None
    return Path(text), None


def stem_of(source: Path) -> str:
    """What to name an output after: ``photo`` for ``photo.png``, and ``cells-07`` for ``cells.tif:07``."""
    file, name = split_name(source)
    return file.stem if name is None else f"{file.stem}-{name}"


def files_of(source: StrPath) -> tuple[Path, ...]:
    """The files on disk behind a name: the data and the header for BART's format, otherwise one."""
    path, _ = split_name(source)
    if path.suffix.lower() not in (".cfl", ".hdr"):
        return (path,)
    data, header = (".CFL", ".HDR") if path.suffix.isupper() else (".cfl", ".hdr")
    return path.with_suffix(data), path.with_suffix(header)


def fingerprint(source: StrPath) -> list[str | None]:
    """What identifies an input wherever it lies: the array that it picks, and the SHA-256 of each file."""
    found = {file: file.stat() for file in files_of(source) if file.is_file()}
    versions = ((file, (s.st_ino, s.st_size, s.st_ctime_ns, s.st_mtime_ns)) for file, s in found.items())
    return [split_name(source)[1], *itertools.starmap(_digest, versions)]


@functools.lru_cache(16)
def _digest(file: Path, _version: tuple[int, ...]) -> str:
    """Cached, as all the inputs of a folder share an instrument's files, and all pages their stack."""
    with file.open("rb") as opened:
        return hashlib.file_digest(opened, "sha256").hexdigest()


def choose(path: Path, arrays: Collection[str], name: str | None) -> str:
    """Pick ``name`` from a file's numeric ``arrays``, or the only one if no name was given.

    The last part of a nested name is enough, if no other array has it.
    """
    if not arrays:
        raise FileError(path, "holds no array of numbers")
    if name is None and len(arrays) == 1:
        return next(iter(arrays))
    listing = ", ".join(list(arrays)[:_MOST_LISTED]) + (", ..." if len(arrays) > _MOST_LISTED else "")
    if name is None:
        example = f"{path.name}:{next(iter(arrays))}"
        raise FileError(path, f"holds {len(arrays)} arrays ({listing}); pick one, as in {example}")
    if name in arrays:
        return name
    for candidate in arrays:
        if parts_of(candidate) == parts_of(name):
            return candidate
    if len(fields := [each for each in arrays if parts_of(each)[-1] == name]) == 1:
        return fields[0]
    raise FileError(path, f"has no array of numbers named {name!r}, only others ({listing})")


def parts_of(name: str) -> list[str]:
    """The steps to a nested array, which MATLAB separates by dots and HDF5 by slashes."""
    return re.split("[./]", name.strip("/"))
