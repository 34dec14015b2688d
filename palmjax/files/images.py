"""Reading and writing images: float32 arrays of shape (height, width) or (height, width, 3)."""

from typing import Any, NamedTuple

import numpy as np

from palmjax.files.arrays import PICTURE, format_of, read_array, write_array
from palmjax.files.errors import FileError, StrPath, reading
from palmjax.files.formats import nifti
from palmjax.files.formats.raster import PixelSize, Stored
from palmjax.files.names import split_name
from palmjax.files.values import FileArray, as_image, dense, finite, is_stack


class ImageInfo(NamedTuple):
    """How a picture was stored, so that what is made from it, or compared with it, can be stored alike."""

    white: int = 255
    """The stored value that is read as 1. It is 1 for floats."""
    is_counts: bool = False
    """Whether the stored values are a detector's counts, and not fractions of white."""
    pixel: PixelSize | None = None
    """The height, width, unit and any depth of a pixel."""
    geometry: nifti.Geometry | None = None
    """Where the voxels of a NIfTI file lie."""

    def binned(self, factor: int, axes: int = 2) -> "ImageInfo":
        """For the means of blocks of ``factor`` samples along each of two ``axes``, or three."""
        pixel, geometry = self.pixel, self.geometry
        return self._replace(
            pixel=pixel and pixel.binned(factor, axes), geometry=geometry and geometry.binned(factor, axes)
        )

    @property
    def voxel(self) -> tuple[float, ...] | None:
        """The distance between samples along each axis of a volume, if its file gives all three."""
        if self.geometry is not None:
            return self.geometry.steps[:3] if min(self.geometry.steps[:3]) > 0 else None
        return (self.pixel.depth, *self.pixel[:2]) if self.pixel and self.pixel.depth else None

    @property
    def bits(self) -> int:
        return 32 if self.white == 1 else self.white.bit_length()


def read_image(path: StrPath) -> np.ndarray:
    """Read an image as a viewer shows it, as float32 of shape (height, width) or (height, width, 3).

    Integer samples are scaled to [0, 1]; a float TIFF keeps its values. Palettes and CMYK become colours,
    transparent pixels are laid over white, with a warning, and the EXIF orientation is applied. A file of
    arrays will do too, if its array has the shape of an image. ``stack.tif:3`` is the third page of a stack,
    and ``cells.tif:z3c2`` the third slice of a hyperstack's second channel.

    Raises:
        FileError: The file is missing, damaged, beyond the size limit, or holds no single real image.
    """
    return _as_float32(path, read_stored(path, stack=False, over_white=True))


def read_finite_image(path: StrPath, *, volume: bool = False) -> tuple[np.ndarray, ImageInfo]:
    """An image to compute with, and how it was stored, for `write_result`.

    It is as `read_image`, but refuses NaN and infinity. If a ``volume`` is allowed, a grey TIFF stack or a
    3-D array gives ``(slices, height, width)``.
    """
    stored, file = read_stored(path, stack=volume, over_white=True), split_name(path)[0]
    image = finite(path, _as_float32(path, stored, volume))
    geometry = nifti.read_geometry(file) if format_of(file).module == "nifti" else None
    return image, ImageInfo(stored.white, stored.white > 1 or bool((image > 2).any()), stored.pixel, geometry)


def _as_float32(path: StrPath, stored: Stored, may_be_volume: bool = False) -> np.ndarray:
    values = stored.fractions()
    is_volume = may_be_volume and is_stack(values.shape) and values.size and np.isrealobj(values)
    with np.errstate(over="ignore"):
        return (values if is_volume else as_image(path, values)).astype(np.float32, copy=False)


def read_numbers(path: StrPath) -> FileArray:
    """As `read_array`, but a picture's integers are not scaled, so that counts are the same in any format."""
    return (
        read_stored(path).values
        if split_name(path)[0].suffix.lower() in PICTURE.suffixes
        else read_array(path)
    )


def read_stored(path: StrPath, *, stack: bool = True, over_white: bool = False) -> Stored:
    """The numbers in a picture or a file of arrays. Transparency is refused, or laid ``over_white``."""
    file, page = split_name(path)
    if file.suffix.lower() in PICTURE.suffixes:
        with reading(file, PICTURE.kind):
            return PICTURE.load().read_stored(file, page, stack=stack, over_white=over_white)
    values = dense(path, read_array(path))
    # Wider integers are NumPy's default, not a pixel format.
    is_pixel_format = values.dtype.kind in "iu" and values.itemsize <= 2
    return Stored(values, np.iinfo(values.dtype).max if is_pixel_format else 1)


def write_image(path: StrPath, image: Any, *, bits: int | None = None) -> None:
    """Write an image of floats in [0, 1], or of uint8 or uint16, in the format that the suffix names.

    Args:
        path: A picture; or a file of arrays, which stores the values as they are.
        image: An array of shape (height, width) or (height, width, 3).
        bits: 8 or 16 for integer samples, clipped to [0, 1] and rounded; 32 for floats, kept as they are.
            By default a TIFF keeps the image's own depth, as do PNG, PGM and PPM for uint16; the rest get 8.

    Raises:
        FileError: The format cannot hold the image or its range, or the file cannot be written.
    """
    file, name = split_name(path)
    if format_of(file) is PICTURE and name is None:
        PICTURE.load().write(file, image, bits)
    elif bits is None:
        write_array(path, as_image(file, image))
    else:
        raise FileError(file, "stores values as they are; a number of bits applies only to pictures")
