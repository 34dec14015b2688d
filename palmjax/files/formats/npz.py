"""NumPy's ``.npz``, a zip archive of ``.npy`` files, and the sparse matrices that SciPy saves in one."""

import copy
import io
import shutil
from collections.abc import Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any
from zipfile import ZipFile, ZipInfo

import numpy as np

from palmjax.files.atomic import atomic_update, atomic_write
from palmjax.files.errors import FileError, StrPath, reading
from palmjax.files.formats import npy
from palmjax.files.limits import check_size, sparse_bytes
from palmjax.files.names import DEFAULT_NAME, choose
from palmjax.files.values import FileArray, checked_csr, is_numeric, is_sparse, native

_SPARSE_MEMBERS = {"format.npy", "shape.npy", "data.npy"}
_SPARSE_INDICES = {
    f"{key}.npy" for key in ("indptr", "indices", "row", "col", "coords", "offsets", "_is_array")
}


def read(path: Path, name: str | None) -> FileArray:
    with ZipFile(path) as archive:
        headers = _headers(archive)
        if name is None and _is_sparse(archive):
            return _read_sparse(path)
        arrays = [key for key, header in headers.items() if is_numeric(header.dtype)]
        pickled = [key for key, header in headers.items() if header.dtype.hasobject]
        # A pickled member is chosen only to be refused for what it is, when nothing else can be meant.
        key = name if name in pickled else choose(path, arrays or pickled[:1], name)
        return _read_member(path, archive, key, headers[key])


def check(path: Path, shape: tuple[int, ...], dtype: np.dtype, name: str) -> None:
    if not name.isprintable():
        raise FileError(path, f"{name!r} cannot name an array")


def check_existing(path: Path, name: str | None, inputs: list[str]) -> None:
    with ZipFile(path) as archive:
        if _is_sparse(archive) and (name or _others(archive, DEFAULT_NAME)):
            raise FileError(path, "holds a sparse matrix, which needs a .npz to itself; choose another file")
        name = name or DEFAULT_NAME
        if (header := _headers(archive).get(name)) and not is_numeric(header.dtype):
            raise FileError(
                path, f"its {name!r} is no array of numbers and would be lost; choose another name"
            )


def write(path: Path, array: FileArray, name: str) -> None:
    """The other members are copied without being parsed, each with its own compression."""
    with atomic_update(path) as (temporary, exists), ExitStack() as stack:
        earlier = stack.enter_context(ZipFile(path)) if exists else ZipFile(io.BytesIO(), "w")
        if is_sparse(array):
            from scipy.sparse import save_npz

            if _others(earlier, name):
                raise FileError(path, "holds other arrays, but a sparse matrix needs a .npz to itself")
            save_npz(stack.enter_context(temporary.open("wb")), array.tocsr())
            return
        with ZipFile(temporary, "w") as archive:
            archive.comment = earlier.comment
            for member in _others(earlier, name):
                with earlier.open(member) as source, archive.open(copy.copy(member), "w") as target:
                    shutil.copyfileobj(source, target)
            _write_member(archive, name, array)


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
            _write_member(archive, key, array)


def _write_member(archive: ZipFile, key: str, array: np.ndarray) -> None:
    with archive.open(f"{key}.npy", "w", force_zip64=True) as stream:
        np.lib.format.write_array(stream, array, allow_pickle=False)


def _is_sparse(archive: ZipFile) -> bool:
    names = set(archive.namelist())
    return names >= _SPARSE_MEMBERS and bool(names & _SPARSE_INDICES)


def _others(archive: ZipFile, name: str) -> list[ZipInfo]:
    """The members that writing ``name`` must keep. A sparse matrix, which has no name, is replaced."""
    replaced = _SPARSE_MEMBERS | _SPARSE_INDICES if _is_sparse(archive) else {f"{name}.npy"}
    return [member for member in archive.infolist() if member.filename not in replaced]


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
