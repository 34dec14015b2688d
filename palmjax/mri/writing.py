"""From images and coil maps to files, in the layout and with the geometry of the scan that they came from."""

import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from palmjax.core.types import Numbers
from palmjax.files.arrays import check_array_output, format_of, write_array
from palmjax.files.errors import FileError, StrPath
from palmjax.files.formats import nifti
from palmjax.files.kspace import BART_SETS, arrange_image, module_of, write_fastmri
from palmjax.files.names import files_of, split_name
from palmjax.files.results import side_by_side
from palmjax.mri.layout import Layout
from palmjax.mri.scan import Scan


def check_output(
    path: StrPath, *, like: Scan, maps: StrPath | None = None, inputs: Iterable[StrPath] = ()
) -> None:
    """Refuse, before a long solve, what `write` to ``path`` and `write_maps` to ``maps`` would refuse.

    Neither may replace a file of the scan, nor any of the other ``inputs``.
    """
    inputs = [*inputs, *like.origin.files]
    path = _image_name(path, like, like.sets or 1, inputs)
    if (
        maps is not None
        and files_of(_maps_name(maps, like, inputs))[0].resolve() == files_of(path)[0].resolve()
    ):
        raise FileError(maps, "is to hold the image; the coil maps need a file of their own")


def write(path: StrPath, image: Numbers, *, like: Scan) -> Path:
    """Write the result of `reconstruct` for the scan ``like``, and return the name of the file.

    A file of arrays gets the complex image, in BART's order for ``.cfl``. A picture gets its magnitude, with
    the brightest pixel white and slices side by side; NIfTI gets the magnitude with the scan's geometry.
    After a fastMRI file, HDF5 gets both. After one of BART's, a name with no suffix is BART's too.
    """
    layout, (files, convention, _) = like.image_layout, like.origin
    sets = _by_set(image, layout, "image")
    path = _image_name(path, like, len(sets), files)
    magnitudes, format, (file, name) = np.hypot.reduce(np.abs(sets)), module_of(path), split_name(path)
    if format == "nifti":
        _write_nifti(path, layout.gather(magnitudes)[:, :, :, 0], like)
    elif format == "picture":
        slices = layout.gather(magnitudes).reshape(-1, *layout.grid)
        if len(layout.grid) == 3:  # Cut a volume across its shortest axis.
            slices = np.concatenate(np.moveaxis(slices, 1 + int(np.argmin(layout.grid)), 1))
        write_array(path, side_by_side(slices) / (slices.max() or 1))
    elif format == "hdf5" and name is None and convention and convention.owner == "fastMRI":
        write_fastmri(file, np.asarray(image), magnitudes, split_name(files[0])[0])
    else:
        _write_sets(path, sets, like)
    return path


def write_maps(path: StrPath, maps: Numbers, *, like: Scan) -> Path:
    """Write the result of `coil_maps` so that `read` takes it back, and return the name of the file."""
    path = _maps_name(path, like, like.origin.files)
    _write_sets(path, _by_set(maps, like.layout, "maps", shared="set"), like)
    return path


def _by_set(array: Numbers, layout: Layout, name: str, shared: str = "") -> np.ndarray:
    """With a first axis of sets, even if there is only one."""
    array = np.asarray(array)
    sets = array if array.ndim > len(layout.shape) else array[None]
    if sets.ndim != 1 + len(layout.shape) or layout.arrange(sets[0], shared) is None:
        raise ValueError(f"{name} has shape {array.shape}, but this scan gives shape {layout.shape}")
    return sets


def _checked_name(name: StrPath, scan: Scan, inputs: Iterable[StrPath]) -> Path:
    path = Path(name)
    has_suffix = split_name(path)[0].suffix[1:2].isalpha()
    if (
        scan.origin.convention
        and scan.origin.convention.owner == "BART"
        and not (has_suffix or path.is_dir())
    ):
        path = Path(f"{path}.cfl")
    check_array_output(path, inputs)
    return path


def _image_name(name: StrPath, scan: Scan, sets: int, inputs: Iterable[StrPath]) -> Path:
    path, layout = _checked_name(name, scan, inputs), scan.image_layout
    if format_of(path).table and (layout.images * sets > 1 or len(layout.grid) > 2):
        raise FileError(path, "can hold only one slice; use .npy, .mat, .h5 or .cfl")
    if module_of(path) == "nifti":
        _geometry(scan)
    elif module_of(path) != "picture":
        shape = (layout.images * sets, math.prod(layout.grid))
        check_array_output(path, shape=shape, dtype=scan.stack.kspace.dtype)
    return path


def _maps_name(name: StrPath, scan: Scan, inputs: Iterable[StrPath]) -> Path:
    path = _checked_name(name, scan, inputs)
    if format_of(path).table or module_of(path) == "picture":
        raise FileError(path, "cannot hold coil maps, which are complex arrays; use .npy, .mat, .h5 or .cfl")
    return path


def _geometry(scan: Scan) -> nifti.Geometry | None:
    """That of the input, for the axes that `_write_nifti` writes."""
    files, _, raw = scan.origin
    if raw is not None:
        if (geometry := raw.geometry(scan.layout.grid)) is None:
            cause = "its slices lie on no single grid, so NIfTI cannot hold their places"
            raise FileError(files[0], f"{cause}; use .npy, .mat or .h5")
        return geometry
    if not files or module_of(files[0]) != "nifti" or scan.trajectory is not None:
        return None
    order = [at for kind in ("xyz", "s", "t") for at, letter in enumerate(scan.axes) if letter in kind]
    if len(scan.layout.grid) == 2 and "s" not in scan.axes:  # A lone slice keeps the file's third direction.
        order.insert(2, next((at for at in range(3) if at not in order[:2]), 2))
    return nifti.read_geometry(files[0]).transposed(order)


def _write_nifti(path: Path, magnitudes: np.ndarray, scan: Scan) -> None:
    """From ``(slices, echoes, frames, *grid)`` to space, with any slices as its third axis, then the rest."""
    space = list(range(3, magnitudes.ndim))[:: 1 if scan.origin.raw is None else -1]
    volume = magnitudes.transpose(*space, *((0, 2, 1) if len(space) == 2 else (2, 1, 0)))
    volume = volume.reshape(*volume.shape[:3], *(n for n in volume.shape[3:] if n > 1))
    nifti.write(path, volume.astype(np.float32), _geometry(scan))


def _write_sets(path: Path, sets: np.ndarray, scan: Scan) -> None:
    each = [arrange_image(path, one, scan.layout.axes, scan.origin.convention) for one in sets]
    if len(each) == 1:
        write_array(path, each[0].squeeze() if format_of(path).table else each[0])
    elif module_of(path) == "cfl":
        padded = [one.reshape(one.shape + (1,) * (BART_SETS + 1 - one.ndim)) for one in each]
        write_array(path, np.concatenate(padded, BART_SETS))
    else:
        write_array(path, np.stack(each))
