"""ISMRMRD raw data: which of its readouts make the image, and what its header says of them."""

import re
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from palmjax.files.errors import FileError, StrPath, reading, warn
from palmjax.files.extras import optional_library
from palmjax.files.formats.nifti import Geometry
from palmjax.files.limits import check_size
from palmjax.files.names import split_name
from palmjax.files.placement import Placement
from palmjax.files.readouts import COUNTERS, Readout, Space, along_trajectory, enclosing, on_grid

_FOR_BOTH = "PARALLEL_CALIBRATION_AND_IMAGING"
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
    placement: Placement

    def geometry(self, grid: Sequence[int]) -> Geometry | None:
        """Of the image that is solved on this ``grid``. A Cartesian one is then cropped to `shape`."""
        solved, shape = (np.array([1, *sizes][-3:]) for sizes in (grid, self.shape))
        if self.trajectory is None:
            voxel, centre = np.array(self.voxel), solved // 2 - (solved - shape) // 2
        else:
            voxel, centre = self.voxel * shape / solved, solved // 2
        return self.placement.geometry(voxel[::-1], centre[::-1], is_volume=len(grid) == 3)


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


def _line(one: Any, encoding: Any) -> list[int]:
    """A readout's steps along z and y, from the centre of k-space."""
    limits, matrix = encoding.encodingLimits, encoding.encodedSpace.matrixSize

    def from_centre(step: int, limit: Any, size: int) -> int:
        is_set = limit and (limit.center or 0 < limit.maximum <= size // 2)  # 0 suits only half of k-space.
        return step - (limit.center if is_set else size // 2) if size > 1 else 0

    return [
        from_centre(one.idx.kspace_encode_step_2, limits.kspace_encoding_step_2, matrix.z),
        from_centre(one.idx.kspace_encode_step_1, limits.kspace_encoding_step_1, matrix.y),
    ]


def _echo_centres(acquisitions: Sequence[Any]) -> Callable[[Any], int]:
    """Which sample of a readout lies at the centre of k-space, once the readout runs forwards.

    The specification counts ``center_sample`` as the samples are stored. But Siemens gives a reversed readout
    the same number as a forward one, and simulators leave it at 0, where a half echo would have its peak.
    """
    forward = {one.center_sample for one in acquisitions if not _flagged(one, "REVERSE")}
    at_zero = [one.data for one in acquisitions if one.center_sample == 0 and one.data.size]
    peak = np.abs(max(at_zero, key=lambda data: np.abs(data).max(), default=np.ones((1, 1)))).sum(0)
    is_unset = 0.25 < peak.argmax() / peak.size < 0.75

    def centre(one: Any) -> int:
        if one.center_sample == 0 and is_unset:
            return int(one.number_of_samples) // 2
        is_mirrored = _flagged(one, "REVERSE") and one.center_sample not in forward
        return int(one.number_of_samples - 1 - one.center_sample if is_mirrored else one.center_sample)

    return centre


def _user_counters(acquisitions: Sequence[Any]) -> np.ndarray:
    """Which of ``idx.user`` tell images apart. Sequences also use them to number shots or lines."""
    names = (*COUNTERS, "kspace_encode_step_1", "kspace_encode_step_2", "average", "segment")
    repeats = defaultdict(list)
    for one in acquisitions:
        key = (
            _flagged(one, "PARALLEL_CALIBRATION"),
            *(getattr(one.idx, name) for name in names if name != "user"),
        )
        repeats[key].append(one.idx.user[:])
    return np.any([np.ptp(users, axis=0) for users in repeats.values()], axis=0)


def _readouts(acquisitions: Sequence[Any], encodings: Sequence[Any], slices: list[int]) -> list[Readout]:
    """``slices`` are the counters of the slices, in their order."""
    centre, users, readouts = _echo_centres(acquisitions), _user_counters(acquisitions), []
    for one in acquisitions:
        kept = slice(one.discard_pre, one.number_of_samples - one.discard_post)
        first, step = (one.discard_post, -1) if _flagged(one, "REVERSE") else (one.discard_pre, 1)
        counters = {name: getattr(one.idx, name) for name in COUNTERS}
        counters |= {"slice": slices.index(one.idx.slice), "user": tuple(np.compress(users, one.idx.user[:]))}
        z, y = _line(one, encodings[one.encoding_space_ref])
        data, points = one.data[:, kept][:, ::step], one.traj[kept][::step]
        readouts.append(Readout(data, points, tuple(counters.values()), (z, y, first - centre(one))))
    return readouts


def _choose_encoding(path: Path, acquisitions: Sequence[Any], chosen: int | None) -> tuple[int, list[Any]]:
    """The encoding to reconstruct, and the acquisitions without those of other encodings' images."""
    imaged = {
        one.encoding_space_ref
        for one in acquisitions
        if not _flagged(one, "NOISE_MEASUREMENT", *_NOT_IMAGING)
        and not (one.encoding_space_ref and _flagged(one, "PARALLEL_CALIBRATION", _FOR_BOTH))
    } or {0}
    if chosen is None and len(imaged) == 1:
        chosen = min(imaged)
    if chosen is None or chosen not in imaged:
        found = f"encoding{'s' * (len(imaged) > 1)} {', '.join(map(str, sorted(imaged)))}"
        raise FileError(path, f"holds images in {found}; choose one with encoding=")
    others = imaged - {chosen}
    return chosen, [
        one
        for one in acquisitions
        if one.encoding_space_ref not in others or _flagged(one, "NOISE_MEASUREMENT")
    ]


def _by_purpose(
    path: Path, encodings: Sequence[Any], acquisitions: Sequence[Any], chosen: int
) -> tuple[list[Any], ...]:
    """The acquisitions of the image, of a separate scan for the coil maps, and of noise."""
    mode = encodings[chosen].parallelImaging and encodings[chosen].parallelImaging.calibrationMode
    # A separate calibration scan has its own contrast, so it may serve the maps but not the image.
    is_separate = bool(mode) and mode.value in ("separate", "external")
    noise = [one for one in acquisitions if _flagged(one, "NOISE_MEASUREMENT")]
    scans = [one for one in acquisitions if not _flagged(one, "NOISE_MEASUREMENT", *_NOT_IMAGING)]

    def is_apart(one: Any) -> bool:
        is_only_for_maps = _flagged(one, "PARALLEL_CALIBRATION") and not _flagged(one, _FOR_BOTH)
        return one.encoding_space_ref != chosen or (is_separate and is_only_for_maps)

    imaging = [one for one in scans if not is_apart(one)]
    calibration = [one for one in scans if is_apart(one)]
    if not imaging:
        raise FileError(path, "holds no imaging readouts" + ", only noise" * bool(noise))
    if len(coils := {len(one.data) for one in imaging + calibration}) > 1:
        raise FileError(path, f"its readouts differ in their number of coils: {sorted(coils)}")
    own, *others = (
        _space(encodings[index].encodedSpace).millimetres
        for index in (chosen, *{one.encoding_space_ref for one in calibration})
    )
    if not all(np.allclose(other[1:], own[1:], rtol=0.01) for other in others):
        warn(path, "its calibration scan has another field of view, so it cannot give the coil maps")
        calibration = []
    if any(one.encoding_space_ref == chosen for one in calibration):
        calibration += [one for one in imaging if _flagged(one, _FOR_BOTH)]
    slices = {one.idx.slice for one in imaging}
    calibration = [one for one in calibration if one.idx.slice in slices]
    return imaging, calibration, [one for one in noise if len(one.data) in coils]


def _check_supported(path: Path, header: Any, chosen: int) -> None:
    encoding = header.encoding[chosen]
    described = encoding.trajectoryDescription and encoding.trajectoryDescription.identifier
    if encoding.trajectory.value == "epi" or re.search(r"EPI|(?<![a-zA-Z])epi", described or ""):
        cause = "whose ghosts and ramp sampling palmjax does not correct"
        raise FileError(path, f"is an echo-planar (EPI) scan, {cause}")
    multiband = getattr(encoding.parallelImaging, "multiband", None)
    factors = [multiband.multiband_factor] if multiband else []
    for each in header.userParameters.userParameterLong if header.userParameters else ():
        factors += [each.value] * (each.name.lower().replace("_", "") == "multibandfactor")
    if max(factors, default=1) > 1:
        raise FileError(path, "is a multiband scan, whose simultaneous slices palmjax does not separate")


def _assemble(
    path: Path, header: Any, acquisitions: Sequence[Any], units: str | None, chosen: int | None
) -> RawScan:
    chosen, acquisitions = _choose_encoding(path, acquisitions, chosen)
    _check_supported(path, header, chosen)
    encodings = header.encoding
    *scans, noise = _by_purpose(path, encodings, acquisitions, chosen)
    encoding, placement = encodings[chosen], Placement.of(scans[0])
    imaging, apart = (each and _readouts(each, encodings, placement.order) for each in scans)
    encoded, image, calibration, points = (
        _space(encoding.encodedSpace),
        _space(encoding.reconSpace),
        None,
        None,
    )
    if (kind := encoding.trajectory.value) == "cartesian":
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
        if kind in ("radial", "goldenangle"):  # Its y counts spokes, and its resolution is that of x.
            encoded = Space(*(np.array([each[0], each[2], each[2]]) for each in encoded))
        kspace, mask, points, image = along_trajectory(path, imaging, encoded, image, units)
        shape, voxel = image.matrix, image.voxel

    axes = "".join(COUNTERS.values()) + ("czyx" if points is None else "ckk")
    single = tuple(axis for axis, n in enumerate(kspace.shape) if n == 1 and axes[axis] in "setz")
    first = int(encoded.matrix[0] == 1)
    return RawScan(
        kspace.squeeze(single),
        "".join(letter for axis, letter in enumerate(axes) if axis not in single),
        mask.squeeze(single),
        None if calibration is None else calibration.squeeze(single),
        np.concatenate(
            [one.data[:, one.discard_pre : one.number_of_samples - one.discard_post] for one in noise], 1
        )
        if noise
        else None,
        None if points is None else points.squeeze(single)[..., first:],
        tuple(map(int, shape[first:])),
        tuple(float(size) or 1.0 for size in voxel),
        placement,
    )


def read_ismrmrd(path: StrPath, units: str | None = None, encoding: int | None = None) -> RawScan:
    """Read a file for which `is_ismrmrd` holds.

    ``units`` are its trajectory's. ``encoding`` counts from 0, and is needed if several hold images.
    """
    file = split_name(path)[0]
    ismrmrd = optional_library("ismrmrd", file)
    with reading(file, "an ISMRMRD file"), ismrmrd.File(str(file), "r") as content:
        check_size(file, file.stat().st_size)
        dataset = content[_group(path)]
        return _assemble(file, dataset.header, dataset.acquisitions[:], units, encoding)
