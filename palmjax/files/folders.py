"""Finding the inputs in a folder, among whatever else lies there, and making a place for their outputs."""

import os
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple

from palmjax.files.arrays import FORMATS, PICTURE
from palmjax.files.errors import FileError, StrPath, reading, system_cause
from palmjax.files.names import stem_of

_ARRAY_SUFFIXES = tuple(suffix for format in FORMATS for suffix in format.suffixes if suffix != ".hdr")
_KINDS = {
    "images": (PICTURE.suffixes, "images", "not an image"),
    "measurements": ((".npz",), "measurement files", "not a measurement file"),
    "arrays": (_ARRAY_SUFFIXES, "files of arrays", "not a file of arrays"),
}


class Listing(NamedTuple):
    """A folder's inputs in order of name, and each other entry with the reason that it was skipped."""

    paths: list[Path]
    skipped: dict[Path, str]


def pages_of(path: StrPath) -> list[Path]:
    """The name of each page of a TIFF stack, such as ``cells.tif:3``; for anything else, none."""
    path = Path(path)
    if path.suffix.lower() not in (".tif", ".tiff") or not os.path.isfile(path):  # noqa: PTH113 (long names raise)
        return []
    with reading(path, PICTURE.kind):
        names = PICTURE.load().page_names(path)
    return [Path(f"{path}:{name}") for name in names] if len(names) > 1 else []


def list_folder(folder: StrPath, kind: Literal["images", "measurements", "arrays"] = "images") -> Listing:
    """The files of one ``kind`` directly in ``folder``, by their suffix in any case.

    For images, a TIFF stack in the place of the folder gives its pages. Arrays include pictures, and a BART
    pair counts once.

    Raises:
        FileError: The folder cannot be listed, or holds no such file.
    """
    if kind not in _KINDS:
        raise ValueError(f"kind must be one of {', '.join(_KINDS)}, not {kind!r}")
    if kind == "images" and (pages := pages_of(folder)):
        return Listing(pages, {})
    suffixes, plural, mismatch = _KINDS[kind]
    try:
        paths = sorted(Path(folder).iterdir())
        reasons = {path: _reason_to_skip(path, suffixes, mismatch) for path in paths}
    except OSError as error:
        raise FileError(folder, f"cannot be listed as a folder: {system_cause(error)}") from error
    found = [path for path, reason in reasons.items() if reason is None]
    skipped = {path: reason for path, reason in reasons.items() if reason is not None}
    if not found:
        hint = "; folders inside it are not searched" if any(path.is_dir() for path in skipped) else ""
        raise FileError(folder, f"holds no {plural} ({' '.join(suffixes)}){hint}")
    return Listing(found, skipped)


def _reason_to_skip(path: Path, suffixes: tuple[str, ...], mismatch: str) -> str | None:
    if path.name.startswith("."):  # Such as ._photo.png, in which macOS keeps the attributes of photo.png.
        return "hidden"
    if path.is_dir():
        return "a folder"
    return None if path.suffix.lower() in suffixes else mismatch


def output_names(sources: Sequence[Path], suffix: str | Callable[[Path], str]) -> dict[Path, str]:
    """A name for the output of each source. Those that differ only in their suffix keep it before the new.

    >>> list(output_names([Path("a.png"), Path("A.jpg"), Path("b.png"), Path("c.tif:07")], ".npz").values())
    ['a.png.npz', 'A.jpg.npz', 'b.npz', 'c-07.npz']
    """
    stems = Counter(stem_of(source).casefold() for source in sources)
    return {
        path: (stem_of(path) if stems[stem_of(path).casefold()] == 1 else path.name)
        + (suffix(path) if callable(suffix) else suffix)
        for path in sources
    }


@contextmanager
def output_folder(folder: StrPath) -> Iterator[None]:
    """Make a folder to write in, if need be, and take a new one away again if nothing was written."""
    folder, is_new = Path(folder), not os.path.lexists(folder)
    if not (is_new or folder.is_dir()):
        raise FileError(folder, "is a file; with several inputs, the output must be a folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise FileError(folder, f"cannot be made as a folder: {system_cause(error)}") from error
    if not os.access(folder, os.W_OK):
        raise FileError(folder, "cannot be written: the folder is read-only")
    try:
        yield
    finally:
        if is_new:
            with suppress(OSError):
                folder.rmdir()
