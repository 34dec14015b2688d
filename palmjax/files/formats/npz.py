"""NumPy's ``.npz``, a zip archive of ``.npy`` files, and the sparse matrices that SciPy saves in one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any
from zipfile import ZipFile

import numpy as np

from palmjax.files.atomic import atomic_write
from palmjax.files.errors import FileError, StrPath, reading
from palmjax.files.formats import npy
from palmjax.files.limits import check_size, sparse_bytes
from palmjax.files.names import choose
from palmjax.files.values import FileArray, checked_csr, is_numeric, is_sparse, native

_SPARSE_MEMBERS = {"format", "shape", "data"}
_SPARSE_INDICES = {"indptr", "row", "coords", "offsets"}


def read(path: Path, name: str | None) -> FileArray:
    with ZipFile(path) as archive:
        headers = _headers(archive)
        if name is None and headers.keys() >= _SPARSE_MEMBERS and headers.keys() & _SPARSE_INDICES:
            return _read_sparse(path)
        arrays = [key for key, header in headers.items() if is_numeric(header.dtype)]
        pickled = [key for key, header in headers.items() if header.dtype.hasobject]
        # A pickled member is chosen only to be refused for what it is, when nothing else can be meant.
        key = name if name in pickled else choose(path, arrays or pickled[:1], name)
        return _read_member(path, archive, key, headers[key])


def write(path: Path, array: FileArray, name: str) -> None:
    if not is_sparse(array):
        write_members(path, {name: array})
        return
    from scipy.sparse import save_npz

    with atomic_write(path) as temporary, temporary.open("wb") as file:
        save_npz(file, array.tocsr())


def read_members(path: StrPath) -> dict[str, np.ndarray]:
    """Read every array of an archive, text included. Their total size is limited and none is unpickled."""
    file = Path(path)
    with reading(file, "a NumPy archive"), ZipFile(file) as archive:
        headers = _headers(archive)
        check_size(file, sum(header.size for header in headers.values()))
        return {key: native(_read_member(file, archive, key, header)) for key, header in headers.items()}


def write_members(path: StrPath, members: Mapping[str, Any]) -> None:
    """Write an archive under exactly this path. Unlike with `numpy.savez`, any name can be a member's."""
    with atomic_write(path) as temporary, ZipFile(temporary, "w") as archive:
        for key, value in members.items():
            array = np.asarray(value)
            if array.dtype.hasobject:
                raise FileError(path, f"cannot be written: {key!r} holds Python objects, not numbers or text")
            with archive.open(f"{key}.npy", "w", force_zip64=True) as stream:
                np.lib.format.write_array(stream, array, allow_pickle=False)


def _headers(archive: ZipFile) -> dict[str, npy.Header]:
    headers = {}
    for member in archive.namelist():
        with archive.open(member) as stream:  # Opening shows up a damaged name, which would hide an array.
            if member.endswith(".npy"):
                headers[member.removesuffix(".npy")] = npy.read_header(stream)
    return headers


def _read_member(path: Path, archive: ZipFile, key: str, header: npy.Header) -> np.ndarray:
    member = archive.getinfo(f"{key}.npy")
    with archive.open(member) as stream:
        return npy.read_values(path, stream, header, member.file_size)


def _read_sparse(path: Path) -> FileArray:
    from scipy.sparse import load_npz

    members = read_members(path)
    check_size(path, sparse_bytes(members["shape"], members["data"].size))
    del members  # They were read to be checked; SciPy takes only a file.
    return checked_csr(load_npz(path))
