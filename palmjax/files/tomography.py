"""Tomographic scans: Data Exchange HDF5, or a sinogram in any file of arrays."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmjax.files.arrays import format_of
from palmjax.files.errors import FileError, StrPath, reading
from palmjax.files.formats.raster import PixelSize
from palmjax.files.images import read_stored
from palmjax.files.names import split_name


class Projections(NamedTuple):
    """What a scan's file holds. The arrays of frames have shape ``(frames, slices, detectors)``."""

    data: np.ndarray
    white: np.ndarray | None = None
    dark: np.ndarray | None = None
    angles: np.ndarray | None = None
    units: str | None = None
    """Of the angles: ``"degrees"``, ``"radians"``, or None if the file does not say."""
    pixel: PixelSize | None = None
    """Of the detector."""


def read_real(path: StrPath) -> np.ndarray:
    return _real(path, read_stored(path).values)


def _real(path: StrPath, array: np.ndarray) -> np.ndarray:
    if np.iscomplexobj(array) or array.size == 0:
        raise FileError(path, f"must hold real numbers, not {array.dtype} of shape {array.shape}")
    return array


def read_frames(path: StrPath) -> Projections:
    """Counts stay counts in every format. A table is one slice, with a frame in each row."""
    stored = read_stored(path)
    array = _real(path, stored.values)
    if stored.axes.endswith("S"):
        raise FileError(path, "is in colour, but a detector's frames are grey")
    if array.ndim > 3:
        raise FileError(
            path, f"has shape {array.shape}; a scan is (views, detectors) or (views, slices, detectors)"
        )
    return Projections(array if array.ndim == 3 else np.atleast_2d(array)[:, None], pixel=stored.pixel)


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
        return read_frames(path)
    data, white, dark = (
        _exchange_frames(path, name, found[name].get("axes")) if name in found else None
        for name in ("data", "data_white", "data_dark")
    )
    assert data is not None
    if "theta" not in found:  # The specification then spreads the views evenly from 0° to 180°.
        return Projections(data, white, dark, np.linspace(0, 180, len(data)), "degrees")
    units = {"deg": "degrees", "rad": "radians"}.get(found["theta"].get("units", "").lower()[:3])
    return Projections(data, white, dark, read_real(f"{path}:exchange/theta").ravel(), units)


def _exchange_frames(path: Path, name: str, axes: str | None) -> np.ndarray:
    """``axes`` lists a dataset's axes, as ``theta:y:x`` does. Any but y and x counts the frames."""
    array = read_real(f"{path}:exchange/{name}")
    order = [
        each if each in ("y", "x") else "frame" for each in (axes or "").lower().replace(" ", "").split(":")
    ]
    if not axes or len(order) > array.ndim:  # Writers leave the full list on a single frame or slice.
        order = ["frame", "x"] if array.ndim == 2 and name == "data" else ["frame", "y", "x"][-array.ndim :]
    if len(set(order)) != array.ndim or len(order) != array.ndim or "x" not in order:
        raise FileError(
            path, f"exchange/{name} has shape {array.shape} and axes {axes!r}, not theta, y and x"
        )
    order += [each for each in ("frame", "y") if each not in order]
    array = array.reshape(*array.shape, *[1] * (3 - array.ndim))
    return array.transpose([order.index(each) for each in ("frame", "y", "x")])
