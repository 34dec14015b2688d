"""Images on their way in and out of the commands: checking, scoring, and fitting them into integers."""

import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jax import Array

from palmjax.core.types import AnyArray
from palmjax.files.arrays import PICTURE, check_array_output, format_named, write_array
from palmjax.files.errors import FileError, StrPath, warn
from palmjax.files.formats import nifti, picture
from palmjax.files.images import Look, read_picture
from palmjax.imaging.metrics import psnr, rmse, ssim

_HALF_A_LEVEL = 0.5 / 255
_FEW_LEVELS = 32
_EIGHT_BITS = Look()
_DEPTHS = {2**16 - 1: (8, 10, 12, 14), 2**31 - 1: (8, 10, 12, 14, 16), 2**32 - 1: (8, 10, 12, 14, 16)}


def read_finite_image(path: Path) -> np.ndarray:
    return read_finite_picture(path)[0]


def read_finite_picture(path: Path) -> tuple[np.ndarray, Look]:
    image, look = read_picture(path)
    if not np.isfinite(image).all():
        row, column = np.argwhere(~np.isfinite(image))[0][:2]
        raise FileError(path, f"holds NaN or infinity, first in row {row + 1}, column {column + 1}")
    return image, look


def to_grey(image: np.ndarray) -> np.ndarray:
    if image.ndim == 2:
        return image
    from skimage.color import rgb2gray

    return rgb2gray(image)


def describe_shape(shape: tuple[int, ...]) -> str:
    """
    >>> describe_shape((480, 640, 3))
    '480 × 640 colour'
    """
    return f"{shape[0]} × {shape[1]} {'colour' if len(shape) == 3 else 'grey'}"


def black_and_white(image: AnyArray) -> tuple[float, float]:
    """[0, 1], widened to hold the image, or its magnitude if it is complex."""
    image = np.abs(image) if np.iscomplexobj(image) else image
    return min(float(image.min()), 0.0), max(float(image.max()), 1.0)


def used_depth(image: AnyArray) -> tuple[int, float] | None:
    """If an image is a camera's counts in a deeper integer type: their bits, and the value of their white."""
    peak = float(image.max())
    for full, depths in _DEPTHS.items():
        counts = np.asarray(image, float) * full
        bits = next((bits for bits in depths if 0 < peak * full < 2**bits - 0.5), None)
        # An 8-bit image is in multiples of 257 on the scale of 16 bits.
        if bits and abs(counts - counts.round()).max() < 0.01 and (counts.round() % 257).any():
            return bits, (2**bits - 1) / full
    return None


def scores(image: AnyArray, reference: AnyArray) -> dict[str, Any]:
    """PSNR, RMSE and SSIM, whose peak is the reference's `black_and_white`, or its `used_depth`."""
    black, white = black_and_white(reference)
    if depth := used_depth(reference):
        white = depth[1]
        warnings.warn(
            f"the reference uses only {depth[0]} bits, so scores take {white:.4g} as white", stacklevel=1
        )
    return {
        "psnr": float(psnr(image, reference, peak=white - black)),
        "rmse": float(rmse(image, reference)),
        "ssim": ssim(image, reference, peak=white - black),
    }


def is_dark(image: AnyArray) -> bool:
    return bool(0 < image.max() < _FEW_LEVELS / 255)


def holds_only_fractions(path: StrPath) -> bool:
    """Whether this is a picture format without floats, which holds only real values from 0 to 1."""
    return Path(path).suffix.lower() in PICTURE.suffixes and 32 not in picture.depths(Path(path))


def check_image_output(path: Path, inputs: Sequence[Path], shape: Sequence[int], dtype: Any) -> None:
    """Refuse, before the solve, what `save_image` would refuse after it."""
    check_array_output(path, inputs, shape=shape, dtype=np.float32 if holds_only_fractions(path) else dtype)


def save_image(
    path: StrPath,
    image: AnyArray,
    bounds: tuple[Array, Array] | None = None,
    *,
    stretch: bool = False,
    look: Look = _EIGHT_BITS,
) -> None:
    """Write an image. Where the format holds only [0, 1], fit the image into that, and say so.

    ``bounds`` is the range that the true image is known to lie in, so only overshoot lies beyond it. An
    image in arbitrary units is ``stretch``ed, so that its brightest value is white. ``look`` is the
    input's, whose depth and pixel size are kept as far as the format allows.
    """
    bits = None
    if holds_only_fractions(path):
        bits = 8 if look.bits <= 8 else max(picture.depths(Path(path)))
        cure = "a .tif or .npy would keep the values"
        if np.iscomplexobj(image):
            warn(path, "shows the magnitude of a complex image; a .npy or .mat would keep the phase")
            image = np.abs(image)
        image = image if bounds is None else np.clip(image, *bounds)
        black, white = black_and_white(image)
        if stretch and bits == 8 and image.max() > black and not 0.25 < image.max() <= 1:
            white = float(image.max())
        if black < -_HALF_A_LEVEL or abs(white - 1) > _HALF_A_LEVEL:
            warn(path, f"shows {black:.4g} as black and {white:.4g} as white; {cure}")
            image = (image - black) / (white - black)
        elif bits == 8 and is_dark(image):
            warn(path, f"would be nearly black, so its brightest value, {image.max():.3g}, is white; {cure}")
            image = image / image.max()
    if (format := format_named(path)) is PICTURE:
        picture.write(Path(path), np.asarray(image), bits, look.pixel)
    elif format.module == "nifti":
        nifti.write(Path(path), np.asarray(image), look.geometry)
    else:
        write_array(path, image)


def shown_range(image: np.ndarray) -> tuple[float, float]:
    """For a figure of an image in arbitrary units: from zero to nearly its brightest value."""
    black = min(float(image.min()), 0.0)
    white = float(np.percentile(image, 99.9))
    return black, white if white > black else max(float(image.max()), black + 1)


def binned(image: np.ndarray, factor: int, axes: Sequence[int] = (0, 1)) -> np.ndarray:
    """The means of blocks of ``factor`` samples along each of ``axes``. A remainder is dropped."""
    for axis in axes:
        count = max(image.shape[axis] // factor, 1)
        blocks = np.moveaxis(image, axis, 0)[: count * factor]
        image = np.moveaxis(blocks.reshape(count, -1, *blocks.shape[1:]).mean(1), 0, axis)
    return image


def side_by_side(slices: np.ndarray) -> np.ndarray:
    """A stack as one picture, in a nearly square grid."""
    from skimage.util import montage

    across = math.ceil(len(slices) ** 0.5)
    return montage(slices, fill=0, grid_shape=(-(-len(slices) // across), across))
