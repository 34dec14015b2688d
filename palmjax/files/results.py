"""Writing a reconstruction, whatever its shape and its scale, to a format that may hold only integers."""

import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from palmjax.files.arrays import PICTURE, check_array_output, format_of, write_array
from palmjax.files.atomic import write_bytes
from palmjax.files.errors import FileError, StrPath, warn
from palmjax.files.formats import nifti, picture
from palmjax.files.images import ImageInfo
from palmjax.files.values import is_stack

_HALF_A_LEVEL = 0.5 / 255
_NEARLY_BLACK = 32 / 255
_CURE = "a .tif or .npy would keep the values"


def check_result_output(
    path: StrPath, inputs: Iterable[StrPath] = (), *, shape: Sequence[int] = (1, 1), dtype: Any = float
) -> None:
    """Refuse, before the solve, an output that would replace an input or that `write_result` would refuse."""
    shape = tuple(shape)
    if format_of(path) is PICTURE:
        if len(shape) not in (2, 3):
            raise FileError(path, f"a picture cannot hold a result of shape {shape}; use .npy, .mat or .h5")
        if is_stack(shape):
            rows, columns = _grid(shape[0]) if _has_no_floats(path) else (1, 1)
            shape = (rows * shape[1], columns * shape[2])
    check_array_output(path, inputs, shape=shape, dtype=np.float32 if _has_no_floats(path) else dtype)


def write_result(
    path: StrPath,
    x: Any,
    *,
    like: ImageInfo | None = None,
    bounds: tuple[Any, Any] | None = None,
    stretch: bool = False,
) -> None:
    """Write a signal, an image or a volume of any scale, in the format that the suffix names.

    Files of arrays and TIFFs keep the values; a TIFF has a page for each slice of a volume. Other pictures
    hold integers for [0, 1], with slices side by side. A wider range is scaled to fit and never clipped, as
    is an image that would be nearly black, and a `FileWarning` gives the values of black and white.

    Args:
        like: From `read_finite_image`. Its depth and its pixel size are kept, as far as the format allows.
        bounds: The range that the true image is known to lie in. For integers, overshoot is clipped to it.
        stretch: The units are arbitrary, so in 8 bits the brightest value is white.
    """
    x, like = np.asarray(x), like or ImageInfo()
    check_result_output(path, shape=x.shape, dtype=x.dtype)
    if _has_no_floats(path):
        bits = 8 if like.bits <= 8 else max(picture.depths(Path(path)))
        x = _fitted(path, x, bounds, stretch and bits == 8, bits)
        picture.write(Path(path), side_by_side(x) if is_stack(x.shape) else x, bits, like.pixel)
    elif format_of(path) is PICTURE and is_stack(x.shape):
        from palmjax.files.formats import tiff

        write_bytes(path, tiff.encode(x.astype(np.float32), like.pixel, is_stack=True))
    elif format_of(path) is PICTURE:
        picture.write(Path(path), x, None, like.pixel)
    elif format_of(path).module == "nifti":
        nifti.write(Path(path), x, like.geometry)
    else:
        write_array(path, x)


def side_by_side(slices: Any) -> np.ndarray:
    """A stack of grey slices as one picture, in a nearly square grid.

    >>> side_by_side(np.ones((5, 10, 10))).shape
    (20, 30)
    """
    from skimage.util import montage

    return montage(np.asarray(slices), fill=0, grid_shape=_grid(len(slices)))


def _grid(count: int) -> tuple[int, int]:
    across = math.ceil(count**0.5)
    return math.ceil(count / across), across


def _has_no_floats(path: StrPath) -> bool:
    return Path(path).suffix.lower() in PICTURE.suffixes and 32 not in picture.depths(Path(path))


def _fitted(
    path: StrPath, x: np.ndarray, bounds: tuple[Any, Any] | None, stretch: bool, bits: int
) -> np.ndarray:
    """Real, and within [0, 1]; with a warning of whatever that changed."""
    if np.iscomplexobj(x):
        warn(path, "shows the magnitude of a complex image; a .npy or .mat would keep the phase")
        x = np.abs(x)
    x = x if bounds is None else np.clip(x, *bounds)
    peak = float(x.max())
    black, white = min(float(x.min()), 0.0), max(peak, 1.0)
    if stretch and black < peak <= 0.25:
        white = peak
    if black < -_HALF_A_LEVEL or abs(white - 1) > _HALF_A_LEVEL:
        warn(path, f"shows {black:.4g} as black and {white:.4g} as white; {_CURE}")
        return (x - black) / (white - black)
    if bits == 8 and 0 < peak < _NEARLY_BLACK:
        warn(path, f"would be nearly black, so its brightest value, {peak:.3g}, is white; {_CURE}")
        return x / peak
    return x
