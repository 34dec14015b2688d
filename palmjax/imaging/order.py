"""Noticing that a matrix takes the pixels in another order than row by row."""

import numpy as np
from jax import Array

from palmjax.core.checks import is_concrete


def _roughness(image: np.ndarray) -> float:
    """Along the rougher axis: a wrong order keeps neighbours together along at most one."""
    return max(float(np.abs(np.diff(image, axis=axis)).mean()) for axis in (0, 1))


def order_hint(image: Array) -> str | None:
    """Advice, if a concrete image is clearly smoother when its pixels are read column by column.

    A square image gives no sign: in that order it is merely transposed.
    """
    height, width = image.shape[:2]
    if not is_concrete(image) or height == width or min(height, width) < 4:
        return None
    pixels = np.asarray(image)
    if _roughness(pixels.reshape(width, height, -1)) >= 0.9 * _roughness(pixels):
        return None
    return (
        "the image is smoother with its pixels in column order, as MATLAB's x(:) has them; if the operator takes "
        f"them so, give shape=({width}, {height}) and transpose the result, or use --column-major"
    )
