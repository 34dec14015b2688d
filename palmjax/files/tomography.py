"""Tomographic scans: Data Exchange HDF5, or a sinogram in any file of arrays."""

import io
from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmjax.files.arrays import format_of, read_array
from palmjax.files.atomic import write_bytes
from palmjax.files.errors import FileError, StrPath, reading
from palmjax.files.names import split_name
from palmjax.files.values import dense


class Projections(NamedTuple):
    """What a scan's file holds. The arrays of frames have shape ``(frames, slices, detectors)``."""

    data: np.ndarray
    white: np.ndarray | None = None
    dark: np.ndarray | None = None
    angles: np.ndarray | None = None
    units: str | None = None
    """Of the angles: ``"degrees"``, ``"radians"``, or None if the file does not say."""


def read_real(path: StrPath) -> np.ndarray:
    array = dense(path, read_array(path))
    if np.iscomplexobj(array) or array.size == 0:
        raise FileError(path, f"must hold real numbers, not {array.dtype} of shape {array.shape}")
    return array


def read_frames(path: StrPath) -> np.ndarray:
    """A table is one slice, with a frame in each row."""
    array = read_real(path)
    if array.ndim > 3:
        raise FileError(
            path, f"has shape {array.shape}; a scan is (views, detectors) or (views, slices, detectors)"
        )
    return array if array.ndim == 3 else np.atleast_2d(array)[:, None]


def _exchange_attributes(path: Path) -> dict[str, dict[str, str]]:
    """The text attributes of each dataset in a file's group ``exchange``; nothing for any other file."""
    file, name = split_name(path)
    with reading(file, "a scan"):
        if name is not None or format_of(file).module != "hdf5":
            return {}
        import h5py

        def text(value: object) -> str:
            first = np.ravel(np.asarray(value, object))[:1].tolist() or [""]
            return first[0].decode(errors="replace") if isinstance(first[0], bytes) else str(first[0])

        with h5py.File(file, "r", locking="best-effort") as opened:
            group = opened.get("exchange")
            if not isinstance(group, h5py.Group) or "data" not in group:
                return {}
            wanted = [name for name in ("data", "data_white", "data_dark", "theta") if name in group]
            return {name: {key: text(value) for key, value in group[name].attrs.items()} for name in wanted}


def read_projections(path: Path) -> Projections:
    if not (found := _exchange_attributes(path)):
        return Projections(read_frames(path))

    def frames(name: str) -> np.ndarray | None:
        if name not in found:
            return None
        array = read_real(f"{path}:exchange/{name}")
        if array.ndim == 2 and name != "data":  # one frame
            return array[None]
        array = read_frames(f"{path}:exchange/{name}") if array.ndim != 3 else array
        return array.swapaxes(0, 1) if found[name].get("axes", "").startswith("y:theta") else array

    data, white, dark = map(frames, ("data", "data_white", "data_dark"))
    assert data is not None
    if "theta" not in found:
        return Projections(data, white, dark)
    units = {"deg": "degrees", "rad": "radians"}.get(found["theta"].get("units", "").lower()[:3])
    return Projections(data, white, dark, read_real(f"{path}:exchange/theta").ravel(), units)


def write_stack(path: Path, slices: np.ndarray) -> None:
    """A TIFF with one page of floats for each slice."""
    import tifffile

    encoded = io.BytesIO()
    tifffile.imwrite(encoded, slices.astype(np.float32), photometric="minisblack")
    write_bytes(path, encoded.getbuffer())
