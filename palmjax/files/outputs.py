"""The outputs that are not arrays: the suffixes of each kind, and the check to make before any work."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Literal

from palmjax.files.atomic import check_writable
from palmjax.files.errors import FileError, StrPath
from palmjax.files.names import files_of

Kind = Literal["measurement file", "model", "report", "figure"]

_SUFFIXES = {
    "measurement file": (".npz",),
    "model": (".safetensors",),
    "report": (".csv", ".json"),
    "figure": (".png", ".jpg", ".jpeg", ".pdf", ".svg"),
}


def check_output(
    path: StrPath, kind: Kind, inputs: Iterable[StrPath] = (), outputs: Iterable[StrPath] = ()
) -> None:
    """Refuse, before any work, a name that cannot be written or has no suffix of its ``kind``.

    It must also be none of the ``inputs`` and none of the other ``outputs``, under any name.
    """
    check_writable(path, inputs)
    checked_suffix(path, kind)
    if os.path.realpath(path) in {os.path.realpath(file) for each in outputs for file in files_of(each)}:
        raise FileError(path, f"is also the output; choose another name for the {kind}")


def checked_suffix(path: StrPath, kind: Kind) -> str:
    if kind not in _SUFFIXES:
        raise ValueError(f"kind must be one of {', '.join(map(repr, _SUFFIXES))}, not {kind!r}")
    if (suffix := Path(path).suffix.lower()) not in _SUFFIXES[kind]:
        raise FileError(path, f"a {kind} is written as {' or '.join(_SUFFIXES[kind])}")
    return suffix
