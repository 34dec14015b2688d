"""Finding the inputs in a folder, among whatever else an operating system has left there."""

import os
from pathlib import Path
from typing import NamedTuple

from palmjax.files.arrays import FORMATS, PICTURE
from palmjax.files.errors import FileError, StrPath, reading, system_cause


class Listing(NamedTuple):
    """A folder's images in order of name, and each other entry with the reason that it was skipped."""

    images: list[Path]
    skipped: dict[Path, str]


def pages_of(path: Path) -> list[Path]:
    """The name of each page of a TIFF stack; for anything else, none."""
    if path.suffix.lower() not in (".tif", ".tiff") or not os.path.isfile(path):  # noqa: PTH113 (long names raise)
        return []
    with reading(path, PICTURE.kind):
        names = PICTURE.load().page_names(path)
    return [Path(f"{path}:{name}") for name in names] if len(names) > 1 else []


def holds_several(path: Path) -> bool:
    """Whether it is a folder, or a stack that stands for the folder of its pages."""
    return path.is_dir() or bool(pages_of(path))


def list_images(folder: StrPath) -> Listing:
    """List the images directly in ``folder``, by their suffix in any case. Having none is an error.

    A TIFF stack in the place of the folder gives its pages.
    """
    if pages := pages_of(Path(folder)):
        return Listing(pages, {})
    return _list(folder, PICTURE.suffixes, "images", "not an image")


def list_measurements(folder: StrPath) -> tuple[list[Path], dict[Path, str]]:
    """As `list_images`, for measurement files."""
    return _list(folder, (".npz",), "measurement files", "not a measurement file")


def list_arrays(folder: StrPath) -> tuple[list[Path], dict[Path, str]]:
    """As `list_images`, for files of arrays and pictures. A BART pair counts once."""
    suffixes = tuple(suffix for format in FORMATS for suffix in format.suffixes if suffix != ".hdr")
    return _list(folder, suffixes, "files of arrays", "not a file of arrays")


def _list(folder: StrPath, suffixes: tuple[str, ...], kind: str, mismatch: str) -> Listing:
    try:
        paths = sorted(Path(folder).iterdir())
        reasons = {path: _reason_to_skip(path, suffixes, mismatch) for path in paths}
    except OSError as error:
        raise FileError(folder, f"cannot be listed as a folder: {system_cause(error)}") from error
    found = [path for path, reason in reasons.items() if reason is None]
    skipped = {path: reason for path, reason in reasons.items() if reason is not None}
    if not found:
        hint = "; folders inside it are not searched" if any(path.is_dir() for path in skipped) else ""
        raise FileError(folder, f"holds no {kind} ({' '.join(suffixes)}){hint}")
    return Listing(found, skipped)


def _reason_to_skip(path: Path, suffixes: tuple[str, ...], mismatch: str) -> str | None:
    if path.name.startswith("."):  # Such as ._photo.png, in which macOS keeps the attributes of photo.png.
        return "hidden"
    if path.is_dir():
        return "a folder"
    return None if path.suffix.lower() in suffixes else mismatch
