"""From the images and maps of ``palmjax mri`` to files."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.tasks.kspace import Loaded
from palmjax.cli.tasks.pictures import side_by_side
from palmjax.files.arrays import check_array_output, format_named, write_array
from palmjax.files.errors import FileError
from palmjax.files.formats import nifti
from palmjax.files.kspace import (
    BART_SETS,
    arrange_image,
    module_of,
)
from palmjax.files.names import files_of, split_name
from palmjax.mri.layout import Layout
from palmjax.mri.scan import scatter_sets


def checked_names(
    output: Path, maps: Path | None, source: Path, others: list[Path | None]
) -> tuple[Path, Path | None]:
    """The names of the image and the maps. After an input of BART's, one with no suffix is BART's too."""

    def checked(path: Path) -> Path:
        has_suffix = split_name(path)[0].suffix[1:2].isalpha()
        if source.suffix.lower() in (".cfl", ".hdr") and not has_suffix and not path.is_dir():
            path = Path(f"{path}.cfl")
        check_array_output(path, [source, *filter(None, others)])
        return path

    output, maps = checked(output), maps and checked(maps)
    if maps and (
        files_of(maps)[0].resolve() == files_of(output)[0].resolve()
        or format_named(maps).table
        or module_of(maps) == "picture"
    ):
        raise UsageError(
            "--save-maps needs a file of its own that holds complex arrays, such as .npy or .cfl"
        )
    return output, maps


def check_fits(output: Path, scan: Loaded, sets: int) -> None:
    """Refuse, before the solve, what `write_images` would refuse or lose."""
    if format_named(output).table and (scan.layout.images * sets > 1 or len(scan.layout.grid) > 2):
        raise UsageError(f"{output} can hold only one slice; use .npy, .mat, .h5 or .cfl")
    if module_of(output) == "nifti":
        _geometry(scan)
    elif module_of(output) != "picture":
        shape = (scan.layout.images * sets, math.prod(scan.layout.grid))
        check_array_output(output, shape=shape, dtype=scan.stack.kspace.dtype)


def _geometry(scan: Loaded) -> nifti.Geometry | None:
    """That of the input, for the axes that `_write_nifti` writes."""
    if scan.raw is not None:
        if (geometry := scan.raw.geometry(scan.layout.grid)) is None:
            cause = (
                "its slices lie on no single grid, so NIfTI cannot hold their places; use .npy, .mat or .h5"
            )
            raise FileError(scan.source, cause)
        return geometry
    if module_of(scan.source) != "nifti" or scan.stack.points is not None:
        return None
    order = [at for kind in ("xyz", "s", "t") for at, letter in enumerate(scan.axes) if letter in kind]
    if len(scan.layout.grid) == 2 and "s" not in scan.axes:  # A lone slice keeps the file's third direction.
        order.insert(2, next((at for at in range(3) if at not in order[:2]), 2))
    return nifti.read_geometry(scan.source).transposed(order)


def _write_sets(output: Path, gathered: np.ndarray, layout: Layout, scan: Loaded) -> None:
    each = [
        arrange_image(output, layout.scatter(one), scan.axes, scan.convention)
        for one in np.moveaxis(gathered, 3, 0)
    ]
    if len(each) == 1:
        write_array(output, each[0].squeeze() if format_named(output).table else each[0])
    elif module_of(output) == "cfl":
        write_array(
            output,
            np.concatenate(
                [one.reshape(one.shape + (1,) * (BART_SETS + 1 - one.ndim)) for one in each], BART_SETS
            ),
        )
    else:
        write_array(output, np.stack(each))


def write_maps(output: Path, scan: Loaded) -> None:
    maps, layout = scan.stack.maps, scan.layout
    if maps.shape[2] == 1 and (maps == maps[:, :1]).all():
        maps, layout = maps[:, :1], layout.shared_by("et")
    _write_sets(
        output, np.broadcast_to(maps, (*maps.shape[:2], layout.frames, *maps.shape[3:])), layout, scan
    )


def _write_nifti(output: Path, magnitudes: np.ndarray, scan: Loaded) -> None:
    """Space comes first, with any slices as its third axis; then frames, echoes and volumes."""
    space = list(range(3, magnitudes.ndim))[:: 1 if scan.raw is None else -1]
    volume = magnitudes.transpose(*space, *((0, 2, 1) if len(space) == 2 else (2, 1, 0)))
    volume = volume.reshape(*volume.shape[:3], *(n for n in volume.shape[3:] if n > 1))
    nifti.write(output, volume.astype(np.float32), _geometry(scan))


def write_images(output: Path, images: Any, scan: Loaded) -> None:
    """``images`` has shape ``(slices, echoes, frames, sets, *grid)``."""
    layout, images, format = scan.layout.without_coils, np.asarray(images), module_of(output)
    if scan.raw is not None and scan.raw.trajectory is None:
        from palmjax.files.fastmri import middle

        images = middle(images, scan.raw.shape)
        layout = layout.on_grid(images.shape[4:])
    magnitudes, (file, name) = np.hypot.reduce(np.abs(images), 3), split_name(output)
    if format == "nifti":
        _write_nifti(output, magnitudes, scan)
    elif format == "picture":
        magnitudes = magnitudes.reshape(-1, *layout.grid)
        if len(layout.grid) == 3:  # Cut a volume across its shortest axis.
            magnitudes = np.concatenate(np.moveaxis(magnitudes, 1 + int(np.argmin(layout.grid)), 1))
        write_array(output, side_by_side(magnitudes) / (magnitudes.max() or 1))
    elif format == "hdf5" and name is None and scan.convention and scan.convention.owner == "fastMRI":
        from palmjax.files.fastmri import write_fastmri

        write_fastmri(
            file, scatter_sets(images, layout), layout.scatter(magnitudes), split_name(scan.source)[0]
        )
    else:
        _write_sets(output, images, layout, scan)
