"""From files to a `Scan`."""

import os
from pathlib import Path
from typing import Literal

import jax
import numpy as np

from palmjax.core.types import Numbers
from palmjax.ct.scan import Scan, evident_units
from palmjax.files.errors import FileError, StrPath
from palmjax.files.tomography import read_frames, read_projections, read_real
from palmjax.files.values import finite
from palmjax.ops.physics.radon import looks_like_degrees


def read(
    path: StrPath,
    *,
    angles: StrPath | Numbers | None = None,
    units: Literal["degrees", "radians"] | None = None,
    white: StrPath | Numbers | None = None,
    dark: StrPath | Numbers | None = None,
    slices: tuple[int, int] | None = None,
) -> Scan:
    """Read a scan, with its data in the shape ``(views, slices, detectors)`` and its angles in radians.

    Args:
        path: A Data Exchange HDF5 file, or an array or a TIFF stack of ``(views, [slices,] detectors)``.
        angles: A file or an array with the angle of each view, in the place of the scan's own. Two
            numbers are the first and the last of even steps.
        units: Those of the angles. By default the file's, or as the numbers show.
        white: A file or an array with frames of the open beam, in the place of the scan's own.
        dark: The same, for frames without the beam.
        slices: ``(start, stop)`` keeps only those slices, from 0 and without ``stop``.

    Raises:
        FileError: A file is missing or damaged, the files do not suit each other, or the units are unclear.
    """
    if units not in (None, "degrees", "radians"):
        raise ValueError(f"units must be 'degrees' or 'radians', not {units!r}")
    stored = read_projections(Path(path))
    if isinstance(angles, str | os.PathLike):
        radians = _in_radians(angles, read_real(angles).squeeze(), units)
    elif angles is not None:
        radians = _in_radians(path, np.asarray(angles, float), units, views=len(stored.data))
    elif stored.angles is not None:
        radians = _in_radians(path, stored.angles, units, stored.units)
    else:
        raise FileError(path, "holds no angles; give them with angles=")
    white, dark = _frames(white, stored.white), _frames(dark, stored.dark)
    try:
        scan = Scan(stored.data, radians, white, dark, stored.pixel)
    except ValueError as error:
        raise FileError(path, str(error)) from None
    if slices is None:
        return scan

    (start, stop), count = slices, scan.data.shape[1]
    if not 0 <= start < stop <= count:
        raise FileError(path, f"has {count} slices, so slices= cannot run from {start} to {stop}")
    frames = {"data": scan.data, "white": scan.white, "dark": scan.dark}
    return scan.replace(**jax.tree.map(lambda each: each[:, start:stop].copy(), frames))


def _frames(given: StrPath | Numbers | None, own: np.ndarray | None) -> Numbers | None:
    """The rows of a table may be the frames of one slice or the slices of one frame; `Scan` tells which."""
    if given is not None and not isinstance(given, str | os.PathLike):
        return given
    frames = own if given is None else read_frames(given).data
    return frames[:, 0] if frames is not None and frames.shape[1] == 1 else frames


def _in_radians(
    path: StrPath, angles: np.ndarray, given: str | None, stored: str | None = None, views: int = 2
) -> np.ndarray:
    """From the units that are ``given``, else those ``stored`` in the file, else the evident ones."""
    if angles.ndim != 1 or not angles.size:
        raise FileError(path, f"must hold a list of angles, but they have shape {angles.shape}")
    finite(path, angles)
    angles = angles.astype(float)
    units, largest, span = given or stored or evident_units(angles), np.abs(angles).max(), np.ptp(angles)
    if units is None:
        raise FileError(path, f"its angles reach {largest:.4g}, in degrees or radians; give units=")
    if units == "radians" and looks_like_degrees(angles):
        raise FileError(
            path, f"its angles reach {largest:.4g}, which looks like degrees; give units='degrees'"
        )
    if units == "degrees" and span < 2.001 * np.pi and given is None:
        raise FileError(
            path, f"its angles span only {span:.3g} degrees, which looks like radians; give units="
        )
    angles = np.linspace(angles[0], angles[1], views) if len(angles) == 2 else angles
    return (np.deg2rad(angles) if units == "degrees" else angles) % (2 * np.pi)
