"""Reading and writing images: float32 arrays of shape (height, width) or (height, width, 3)."""

from typing import Any

import numpy as np

from palmjax.files.arrays import PICTURE, format_of, read_array, write_array
from palmjax.files.errors import FileError, StrPath, reading
from palmjax.files.names import split_name
from palmjax.files.values import as_image, unit_range


def read_image(path: StrPath) -> np.ndarray:
    """Read an image as a viewer shows it, as float32 of shape (height, width) or (height, width, 3).

    Integer samples are scaled to [0, 1]; a float TIFF keeps its values. Palettes and CMYK become colours,
    transparent pixels are laid over white, and the EXIF orientation is applied. A warning reports any depth
    or transparency that is lost. A file of arrays will do too, if its array has the shape of an image.
    ``stack.tif:3`` is the third page of a stack.

    Raises:
        FileError: The file is missing, damaged, beyond the size limit, or holds no single real image.
    """
    file, page = split_name(path)
    if file.suffix.lower() in PICTURE.suffixes:
        with reading(file, PICTURE.kind):
            return as_image(path, PICTURE.load().read(file, page, stack=False))
    image = as_image(path, read_array(path))
    return image if image.dtype == np.float32 else unit_range(image)


def write_image(path: StrPath, image: Any, *, bits: int | None = None) -> None:
    """Write an image of floats in [0, 1], or of uint8 or uint16, in the format that the suffix names.

    Args:
        path: A picture; or a file of arrays, which stores the values as they are.
        image: An array of shape (height, width) or (height, width, 3).
        bits: 8 or 16 for integer samples, clipped to [0, 1] and rounded; 32 for floats, kept as they are.
            By default a TIFF keeps the image's own depth, as does a PNG for grey uint16, and the rest get 8.

    Raises:
        FileError: The format cannot hold the image, or the file cannot be written.
    """
    file, name = split_name(path)
    if format_of(file) is PICTURE and name is None:
        PICTURE.load().write(file, image, bits)
    elif bits is None:
        write_array(path, as_image(file, image))
    else:
        raise FileError(file, "stores values as they are; a number of bits applies only to pictures")
