"""A decoded picture, with the numbers that its file stores."""

from typing import NamedTuple

import numpy as np

_MILLIMETRES = {"m": 1e3, "inch": 25.4, "cm": 10, "mm": 1, "um": 1e-3, "micron": 1e-3, "nm": 1e-6}


class PixelSize(NamedTuple):
    height: float
    width: float
    unit: str  # Empty if the file names none.
    depth: float | None = None  # From one slice of a stack to the next.

    def binned(self, factor: float, axes: int = 2) -> "PixelSize":
        depth = factor * self.depth if axes == 3 and self.depth else self.depth
        return PixelSize(factor * self.height, factor * self.width, self.unit, depth)

    def millimetres(self) -> tuple[float, float] | None:
        """The height and the width, if the unit is a known length."""
        unit = _MILLIMETRES.get(self.unit)
        return None if unit is None else (self.height * unit, self.width * unit)


class Raster(NamedTuple):
    """One page, in the form that all decoders give."""

    colours: np.ndarray  # As stored, of shape (height, width, 1 or 3).
    white: int  # The sample that stands for white; 1 for floats.
    alpha: np.ndarray | None = None  # (height, width, 1), on the scale of the colours.
    orientation: int = 1  # As EXIF numbers it; 1 is upright.
    pixel: PixelSize | None = None


class Stored(NamedTuple):
    """A file's numbers, unscaled, so that counts are the same counts in every format."""

    values: np.ndarray
    white: int  # The value that stands for white if they are a picture; 1 for floats.
    axes: str = ""  # A picture's: those of any stack, then "YX" for grey or "YXS" for colour.
    pixel: PixelSize | None = None

    def fractions(self) -> np.ndarray:
        """The values with white at 1, as float32 unless that would round them."""
        dtype = np.result_type(self.values, np.float32)
        return self.values.astype(dtype) / dtype.type(self.white)


def grey_if_neutral(colours: np.ndarray) -> np.ndarray:
    """For palettes and WebP, which store grey in the same way as colour."""
    return colours[..., :1] if (colours == colours[..., :1]).all() else colours
