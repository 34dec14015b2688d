"""From the files of a scan to a `Scan`."""

import dataclasses

import numpy as np

from palmjax.core.types import ShapeLike
from palmjax.files.errors import StrPath
from palmjax.files.kspace import Convention, bart_name, read_dense, read_kspace, read_maps, read_mask
from palmjax.files.raw import is_ismrmrd, read_ismrmrd
from palmjax.mri.evidence import behaves_as_coils, infer_axes, short_axis
from palmjax.mri.layout import Layout
from palmjax.mri.scan import Origin, Scan
from palmjax.mri.series import as_host_array
from palmjax.mri.trajectory import check_units


def read(
    path: StrPath,
    *,
    axes: str | None = None,
    mask: StrPath | None = None,
    centred: bool | None = None,
    trajectory: StrPath | None = None,
    shape: ShapeLike | None = None,
    units: str | None = None,
    maps: StrPath | None = None,
    sets: int | None = None,
    noise: StrPath | None = None,
    encoding: int | None = None,
    has_coils: bool = False,
) -> Scan:
    """Read and check a scan, for `reconstruct` and `coil_maps`.

    The arguments mean what they do for `reconstruct`, with the name of a file in the place of each array.
    They replace what a raw file holds.

    Args:
        path: An ISMRMRD file; or k-space in fastMRI's HDF5, BART's ``.cfl``, or any other file of arrays.
        encoding: Of an ISMRMRD file with images in several: which, from 0.
        has_coils: That one of three axes counts coils, as ``maps``, ``sets`` and ``noise`` imply.

    Raises:
        ValueError: If a file cannot be read, the files do not fit together, or the axes are in doubt.
    """
    check_units(units)
    path, centred = bart_name(path), None if centred is None else bool(centred)
    noise_file = None if noise in ("auto", "white") else noise
    others = maps, mask, trajectory, noise_file = [
        None if name is None else bart_name(name) for name in (maps, mask, trajectory, noise_file)
    ]
    points = None if trajectory is None else as_host_array(read_dense(trajectory), "the trajectory")
    raw = None
    if is_ismrmrd(path):
        # Beside another trajectory the file's own goes unused, and must not be refused for its units.
        raw = read_ismrmrd(path, units if points is None else "fov", encoding)
        if points is None and raw.trajectory is not None:
            points, shape, units = raw.trajectory, shape or raw.shape, "fov"
    elif encoding is not None:
        raise ValueError(f"encoding= is for ISMRMRD files, and {path} is none")
    kspace, convention = read_kspace(path) if raw is None else (raw.kspace, Convention("ISMRMRD", raw.axes))
    kspace, reason = as_host_array(kspace, "kspace"), None

    if axes is None:
        if convention is None:
            has_coils = has_coils or maps is not None or noise_file is not None or (sets or 1) > 1
            axes, reason = infer_axes(kspace, points, has_coils=has_coils, centred=centred)
        else:
            axes, reason = convention.axes, f"that is {convention.owner}'s convention"
        if points is None:
            _check_for_coils(kspace, axes, reason, centred)
    layout = Layout.checked(axes, kspace.shape, cartesian=points is None)
    scan = Scan(
        kspace,
        axes,
        sets=sets,
        mask=(raw and raw.mask) if mask is None else read_mask(mask, *layout),
        centred=centred,
        trajectory=points,
        shape=shape,
        units=units,
        noise=read_dense(noise_file) if noise_file else noise or (raw and raw.noise),
        calibration=raw and raw.calibration,
        reason=reason,
        origin=Origin((path, *filter(None, others)), convention, raw),
    )
    return scan if maps is None else dataclasses.replace(scan, maps=read_maps(maps, *scan.layout, sets or 1))


def _check_for_coils(kspace: np.ndarray, axes: str, reason: str, centred: bool | None) -> None:
    """Refuse a convention by which there is one coil, if the data belie it."""
    layout, axis = Layout.checked(axes, kspace.shape), short_axis(kspace.shape)
    if layout.coils == 1 and axis is not None and behaves_as_coils(kspace, axis, centred=centred):
        raise ValueError(
            f"k-space would be {layout}, since {reason}, yet axis {axis} behaves as coils do; "
            f"give axes='{axes[:axis]}c{axes[axis + 1 :]}' for coils, or else axes={axes!r}"
        )
