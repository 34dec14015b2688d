"""ISMRMRD raw data: which of its readouts make the image, and what its header says of them."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from palmjax.files.errors import FileError, StrPath, reading, warn
from palmjax.files.extras import optional_library
from palmjax.files.limits import check_size
from palmjax.files.names import split_name
from palmjax.files.readouts import COUNTERS, Readout, Space, along_trajectory, enclosing, on_grid

_NOT_IMAGING = (
    "NAVIGATION_DATA",
    "PHASECORR_DATA",
    "HPFEEDBACK_DATA",
    "DUMMYSCAN_DATA",
    "RTFEEDBACK_DATA",
    "SURFACECOILCORRECTIONSCAN_DATA",
    "PHASE_STABILIZATION",
    "PHASE_STABILIZATION_REFERENCE",
)


class RawScan(NamedTuple):
    """Sizes are in the order of the image's axes: z if it is a volume, then y and x."""

    kspace: np.ndarray
    axes: str
    mask: np.ndarray
    """In the shape of k-space, with one coil."""
    calibration: np.ndarray | None
    """k-space of a separate scan for the coil maps, with the same axes but one echo and frame."""
    noise: np.ndarray | None
    """Of shape ``(coils, samples)``."""
    trajectory: np.ndarray | None
    """In cycles per field of view."""
    shape: tuple[int, ...]
    """That of the image, without the oversampled margins of a Cartesian scan."""
    voxel: tuple[float, ...]
    """In millimetres, and always for three axes."""


def _group(path: StrPath) -> str | None:
    """The group that holds raw data: the one that is named, or else the first."""
    import h5py

    file, name = split_name(path)
    with h5py.File(file, "r", locking="best-effort") as content:
        nodes = {key: content.get(key) for key in ([name] if name else ["dataset", *content])}
        return next(
            (
                key
                for key, node in nodes.items()
                if isinstance(node, h5py.Group) and {"xml", "data"} <= set(node)
            ),
            None,
        )


def is_ismrmrd(path: StrPath) -> bool:
    file = split_name(path)[0]
    if file.suffix.lower() not in (".h5", ".hdf5", ".hdf", ".mrd"):
        return False
    with reading(file, "an HDF5 file"):
        return _group(path) is not None


def _flagged(acquisition: Any, *names: str) -> bool:
    import ismrmrd

    return any(acquisition.is_flag_set(getattr(ismrmrd, f"ACQ_IS_{name}")) for name in names)


def _space(space: Any) -> Space:
    return Space(
        *(np.array([sizes.z, sizes.y, sizes.x]) for sizes in (space.matrixSize, space.fieldOfView_mm))
    )


def _readout(one: Any, encoding: Any) -> Readout:
    limits, matrix = encoding.encodingLimits, encoding.encodedSpace.matrixSize
    steps = [
        (one.idx.kspace_encode_step_2, limits.kspace_encoding_step_2, matrix.z),
        (one.idx.kspace_encode_step_1, limits.kspace_encoding_step_1, matrix.y),
    ]
    # A centre of 0 was left unset.
    z, y = (step - ((limit and limit.center) or n // 2) if n > 1 else 0 for step, limit, n in steps)
    kept, is_reversed = (
        slice(one.discard_pre, one.number_of_samples - one.discard_post),
        _flagged(one, "REVERSE"),
    )
    x = (one.discard_post if is_reversed else one.discard_pre) - (
        one.center_sample or one.number_of_samples // 2
    )
    order = slice(None, None, -1 if is_reversed else 1)
    return Readout(
        one.data[:, kept][:, order],
        one.traj[kept][order],
        tuple(getattr(one.idx, name) for name in COUNTERS),
        (z, y, x),
    )


def _by_purpose(path: Path, encoding: Any, acquisitions: Sequence[Any]) -> tuple[list[Readout], ...]:
    """The readouts of the image, of a separate scan for the coil maps, and of noise."""
    mode = encoding.parallelImaging and encoding.parallelImaging.calibrationMode
    # A separate calibration scan has its own contrast, so it may serve the maps but not the image.
    is_separate = bool(mode) and mode.value in ("separate", "external")
    imaging: list[Readout] = []
    calibration: list[Readout] = []
    noise: list[Readout] = []
    if any(one.encoding_space_ref for one in acquisitions):
        warn(path, "holds several encodings; only the first is reconstructed")
    for one in acquisitions:
        if _flagged(one, "NOISE_MEASUREMENT"):
            noise.append(_readout(one, encoding))
        elif not one.encoding_space_ref and not _flagged(one, *_NOT_IMAGING):
            purpose = calibration if is_separate and _flagged(one, "PARALLEL_CALIBRATION") else imaging
            purpose.append(_readout(one, encoding))
    if not imaging:
        raise FileError(path, "holds no imaging readouts" + ", only noise" * bool(noise))
    if len(coils := {len(one.data) for one in imaging + calibration}) > 1:
        raise FileError(path, f"its readouts differ in their number of coils: {sorted(coils)}")
    return imaging, calibration, [one for one in noise if len(one.data) in coils]


def _assemble(path: Path, encoding: Any, acquisitions: Sequence[Any]) -> RawScan:
    if (kind := encoding.trajectory.value) == "epi":
        raise FileError(
            path, "is an echo-planar scan, whose ghosts and ramp sampling palmjax does not correct"
        )
    imaging, apart, noise = _by_purpose(path, encoding, acquisitions)
    encoded, image, calibration, points = (
        _space(encoding.encodedSpace),
        _space(encoding.reconSpace),
        None,
        None,
    )
    if kind == "cartesian":
        encoded = encoded._replace(matrix=enclosing(imaging + apart, encoded.matrix))
        kspace, mask = on_grid(path, imaging, encoded.matrix)
        if apart:  # Only its slices count.
            apart = [one._replace(image=(one.image[0], *(0,) * (len(COUNTERS) - 1))) for one in apart]
            calibration, _ = on_grid(path, apart, encoded.matrix)
        wanted = [
            round(size / voxel) if size and voxel else np.inf
            for size, voxel in zip(image.millimetres, encoded.voxel, strict=True)
        ]
        shape, voxel = np.clip(wanted, 1, encoded.matrix), encoded.voxel
    else:
        kspace, mask, points, image = along_trajectory(path, imaging, encoded, image)
        shape, voxel = image.matrix, image.voxel

    axes = "".join(COUNTERS.values()) + ("czyx" if points is None else "ckk")
    single = tuple(axis for axis, n in enumerate(kspace.shape) if n == 1 and axes[axis] in "setz")
    first = int(encoded.matrix[0] == 1)
    return RawScan(
        kspace.squeeze(single),
        "".join(letter for axis, letter in enumerate(axes) if axis not in single),
        mask.squeeze(single),
        None if calibration is None else calibration.squeeze(single),
        np.concatenate([one.data for one in noise], 1) if noise else None,
        None if points is None else points.squeeze(single)[..., first:],
        tuple(map(int, shape[first:])),
        tuple(float(size) or 1.0 for size in voxel),
    )


def read_ismrmrd(path: StrPath) -> RawScan:
    """Read the first encoding of a file for which `is_ismrmrd` holds."""
    file = split_name(path)[0]
    ismrmrd = optional_library("ismrmrd", file)
    with reading(file, "an ISMRMRD file"), ismrmrd.File(str(file), "r") as content:
        check_size(file, file.stat().st_size)
        dataset = content[_group(path)]
        return _assemble(file, dataset.header.encoding[0], dataset.acquisitions[:])
