"""The order in which MRI files keep their axes.

Axes are named by letters: ``c`` for coils, ``s`` for slices, ``e`` for echoes, ``t`` for frames, and ``x``,
``y`` and ``z`` for k-space.
"""

import itertools
import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from palmjax.files.arrays import format_of
from palmjax.files.errors import FileError, StrPath, warn
from palmjax.files.images import read_numbers
from palmjax.files.names import DEFAULT_NAME, split_name
from palmjax.files.values import dense

BART_SETS = 4
"""The axis on which BART counts sets of maps, and their images."""

_BART_AXES = "xyzcsessssttssss"
_BART_PLACES = {"c": 3, "e": 5, "t": 10, "s": 13}
_FASTMRI = {3: "syx", 4: "scyx"}
_FASTMRI_TARGETS = ("reconstruction_rss", "reconstruction_esc")


class Convention(NamedTuple):
    """Whose it is, and the letters that it gives to the axes of an array."""

    owner: str
    axes: str


def module_of(path: StrPath) -> str:
    """The name of the format that a path's suffix stands for."""
    return format_of(path).module


def bart_name(path: StrPath) -> Path:
    """``path``, or the pair of BART's files that it names without their suffix, as in ``scan.v2``."""
    pair = f"{path}.cfl"
    return Path(pair if not os.path.isfile(path) and os.path.isfile(pair) else path)  # noqa: PTH113


def _is_fastmri(path: StrPath) -> bool:
    import h5py

    file, name = split_name(path)
    with h5py.File(file, "r", locking="best-effort") as content:
        node = content.get("kspace")
        is_plain = isinstance(node, h5py.Dataset) and "MATLAB_class" not in node.attrs
    return is_plain and (name or "kspace").strip("/") == "kspace"


def read_dense(path: StrPath) -> np.ndarray:
    return dense(split_name(path)[0], read_numbers(path))


def read_kspace(path: StrPath) -> tuple[np.ndarray, Convention | None]:
    """Read k-space, and the meaning of its axes if the kind of file fixes that."""
    kspace = read_dense(path)
    if not np.iscomplexobj(kspace):
        if kspace.ndim > 2 and kspace.shape[-1] == 2:
            raise FileError(path, "holds real numbers in pairs; join them into complex k-space first")
        if kspace.size and kspace.min() >= 0:
            raise FileError(
                path, "holds magnitudes, as an image does, but k-space is complex; save it with its phase"
            )
    if module_of(path) == "cfl":
        return kspace, Convention("BART", _BART_AXES.ljust(kspace.ndim, "s")[: kspace.ndim])
    if module_of(path) == "hdf5" and kspace.ndim in _FASTMRI and _is_fastmri(path):
        return kspace, Convention("fastMRI", _FASTMRI[kspace.ndim])
    return kspace, None


def _fit(
    array: np.ndarray, axes: str, shape: tuple[int, ...], shared: str, *, is_bart: bool
) -> np.ndarray | None:
    """``array`` with these axes, of which the ``shared`` ones may have length 1; None if it does not fit."""
    padded = array.shape + (1,) * (len(shape) - array.ndim)
    in_place = all(
        n == size or (n == 1 and a in shared) for n, size, a in zip(padded, shape, axes, strict=False)
    )
    if is_bart and axes == _BART_AXES[: len(padded)] and len(padded) == len(shape) and in_place:
        return array.reshape(padded)
    series, coils, grid = ([i for i, a in enumerate(axes) if a in kind] for kind in ("set", "c", "xyzk"))
    own, bart = list(range(len(axes))), grid + coils + sorted(series, key=lambda i: _BART_PLACES[axes[i]])
    orders = [bart, own] if is_bart and array.ndim > _BART_PLACES["c"] else [own, bart]
    found = [n for n in array.shape if n > 1]
    for order in (*orders, series + coils + grid, series + grid + coils):
        for count in range(len(shared) + 1):
            for letters in itertools.combinations(shared, count):
                sizes = [1 if axes[i] in letters else shape[i] for i in order]
                if [n for n in sizes if n > 1] == found:
                    return array.reshape(sizes).transpose(np.argsort(order))
    return None


def read_maps(path: StrPath, axes: str, shape: tuple[int, ...], sets: int = 1) -> np.ndarray:
    """Read coil maps, and arrange them like coil images of these axes and this shape.

    Coils may come before or after the axes of the image, and slices, echoes or frames may share the maps.
    Several ``sets`` are on BART's axis in a ``.cfl`` and on the first otherwise, as they are in the result.
    """
    maps, is_bart = read_dense(path), module_of(path) == "cfl"
    each = list(maps) if sets > 1 and not is_bart and maps.ndim else [maps]
    if is_bart and maps.shape != shape and maps.ndim > BART_SETS:
        each = np.split(maps, maps.shape[BART_SETS], BART_SETS)
    if len(each) < sets:
        raise FileError(path, f"holds maps of shape {maps.shape}, which are fewer than {sets} sets")
    if len(each) > sets == 1:
        warn(
            path,
            f"holds {len(each)} sets of maps; only the first is used, unless you give sets={len(each)}",
        )
    fitted = [
        found for one in each[:sets] if (found := _fit(one, axes, shape, "tes", is_bart=is_bart)) is not None
    ]
    if not fitted:
        raise FileError(
            path, f"holds maps of shape {maps.shape}, which do not fit coil images of shape {shape}"
        )
    # Echoes and frames stay shared, which spares a copy of the maps for each.
    wanted = [n if a in "et" else size for a, n, size in zip(axes, fitted[0].shape, shape, strict=True)]
    return np.broadcast_to(fitted[0], wanted) if sets == 1 else np.stack(fitted)


def read_mask(path: StrPath, axes: str, shape: tuple[int, ...]) -> np.ndarray:
    """Read a mask, and arrange it to broadcast against k-space of these axes and this shape."""
    mask, is_bart = read_dense(path), module_of(path) == "cfl"
    if not np.isin(mask, (0, 1)).all():
        raise FileError(path, "must hold only 0 and 1, or black and white, to be a mask")
    broadcasts = all(n in (1, size) for n, size in zip(mask.shape[::-1], shape[::-1], strict=False))
    # NumPy's rule lines up the last axes, which is only what was meant if those are k-space.
    if broadcasts and not is_bart and (mask.ndim == len(shape) or set(axes[-mask.ndim :]) <= set("xyzk")):
        return mask != 0
    if (fitted := _fit(mask != 0, axes, shape, "ctesxyz" if is_bart else "ctes", is_bart=is_bart)) is None:
        raise FileError(path, f"holds a mask of shape {mask.shape}, but k-space has shape {shape}")
    return fitted


def in_bart_order(array: np.ndarray, axes: str) -> np.ndarray:
    """An array with these axes, with each kind moved to the place that BART gives it."""
    groups = {letter: [i for i, a in enumerate(axes) if a == letter] for letter in _BART_PLACES}
    grid = [i for i, a in enumerate(axes) if a not in groups]
    shape = [array.shape[i] for i in grid] + [1] * (_BART_PLACES["s"] + 1 - len(grid))
    for letter, members in groups.items():
        shape[_BART_PLACES[letter]] = math.prod(array.shape[i] for i in members)
    return array.transpose([*grid, *itertools.chain(*groups.values())]).reshape(shape)


def arrange_image(path: StrPath, image: np.ndarray, axes: str, source: Convention | None) -> np.ndarray:
    """Give an image the shape that the readers of ``path`` expect.

    ``axes`` are those of its coil images. Maps have them all, and an image lacks the coils.
    """
    from_bart, lacks_coils = source == ("BART", axes), image.ndim < len(axes)
    if module_of(path) != "cfl":
        return image.squeeze() if from_bart else image
    if from_bart:
        return np.expand_dims(image, _BART_PLACES["c"]) if lacks_coils else image
    return in_bart_order(image, axes.replace("c", "") if lacks_coils else axes)


def middle(images: Any, sizes: tuple[int, ...]) -> Any:
    """The central part of the last axes, as fastMRI and ISMRMRD's own tools crop it."""
    pairs = zip(images.shape[images.ndim - len(sizes) :], sizes, strict=True)
    return images[..., *(slice(max(n - size, 0) // 2, (n + size) // 2) for n, size in pairs)]


def write_fastmri(path: Path, image: np.ndarray, magnitudes: np.ndarray, source: Path) -> None:
    """Write the complex image whole, and for fastMRI's evaluation its magnitudes, cropped to any target."""
    import h5py

    from palmjax.files.formats import hdf5

    with h5py.File(source, "r", locking="best-effort") as file:
        targets = [file[name] for name in _FASTMRI_TARGETS if isinstance(file.get(name), h5py.Dataset)]
        sizes = targets[0].shape[-2:] if targets else ()
    hdf5.write(path, image, DEFAULT_NAME, reconstruction=middle(magnitudes, sizes).astype(np.float32))
