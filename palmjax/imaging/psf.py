"""From a point spread function, as the user has it, to the kernel of a convolution."""

import numpy as np

from palmjax.core.checks import array_namespace, is_concrete
from palmjax.core.types import AnyArray, Flag, Shape
from palmjax.imaging.binning import binned
from palmjax.solver.measurements import is_picture

_TINT = 0.01  # Rounding to 8 bits makes the colours of one kernel differ by this much of its peak.
_NO_LIGHT = "psf is no point spread function: its values do not add up to more than zero"


def spatial_shape(shape: Shape) -> Shape:
    """Without the axis of colour."""
    return shape[:2] if is_picture(shape) else shape


def as_kernel(psf: AnyArray, picture_shape: Shape) -> AnyArray:
    """An array with the picture's spatial axes, and a last one of colour only if the channels need it."""
    sizes = spatial_shape(picture_shape)
    is_colour = len(sizes) == 2 and psf.shape[2:] == (3,)
    if psf.ndim != len(sizes) and not is_colour:
        raise ValueError(
            f"psf has shape {psf.shape}, but a picture of shape {picture_shape} needs one of {len(sizes)} "
            "axes" + "; for a stack of frames, use palmjax.map" * (psf.ndim < len(sizes))
        )
    taps = psf.shape[: len(sizes)]
    if np.greater(taps, sizes).any():
        ours, theirs = (" × ".join(map(str, shape)) for shape in (taps, sizes))
        raise ValueError(f"the psf, {ours}, is larger than the picture, {theirs}; are the two exchanged?")
    return _from_colour(psf, is_for_grey=len(picture_shape) == 2) if is_colour else psf


def binned_kernel(kernel: AnyArray, factor: int, axes: Shape) -> AnyArray:
    """In bins that are laid out from its centre, and reach all of it.

    Bins that began at its first entry would shift the result by up to half a bin, and drop its last entries.
    """
    xp = array_namespace(kernel)
    for axis in axes if factor > 1 else ():
        size, centre = kernel.shape[axis], kernel.shape[axis] // 2
        bins_on_each_side = (2 * centre + factor) // (2 * factor)
        length = (2 * bins_on_each_side + 1) * factor
        placings = []
        for middle in ((length - 1) // 2, length // 2):  # Bins of an even width have two middle entries.
            padding = [(0, 0)] * kernel.ndim
            padding[axis] = (middle - centre, length - size - (middle - centre))
            placings.append(xp.pad(kernel, padding))
        kernel = binned((placings[0] + placings[1]) / 2, factor, [axis])
    return kernel


def with_unit_sum(kernel: AnyArray, axes: Shape) -> AnyArray:
    """Scaled so that the blur keeps the brightness of each channel."""
    total = kernel.sum(axes, keepdims=True)
    return kernel / _checked(total, (total > 0).all(), _NO_LIGHT)


def _from_colour(psf: AnyArray, *, is_for_grey: bool) -> AnyArray:
    """One kernel if the colours only tint it, as in a photograph of a laser spot; else one for each."""
    xp = array_namespace(psf)
    is_lit = psf.any((0, 1), keepdims=True)
    # A black channel has no shape of its own, so it takes that of the others.
    shapes = with_unit_sum(xp.where(is_lit, psf, psf.sum(2, keepdims=True)), (0, 1))
    is_tinted, grey = xp.ptp(shapes, axis=2).max() <= _TINT * shapes.max(), psf.mean(2)
    if is_for_grey:
        fault = "the picture is grey, but the psf differs between colours; give the psf in grey"
        return _checked(grey, is_tinted, fault)
    if is_concrete(psf) and is_tinted:
        return grey  # The same blur as below, with a third of the kernel's FFTs.
    fault = "psf differs between two colours and is black in the third; give it in grey"
    return _checked(xp.where(is_tinted, grey[..., None], psf), is_tinted | is_lit.all(), fault)


def _checked(array: AnyArray, is_valid: Flag | np.bool_, fault: str) -> AnyArray:
    """``array``, if it is valid. A trace cannot raise on values, so there a NaN fails the solve instead."""
    if not is_concrete(is_valid):
        return array_namespace(is_valid).where(is_valid, array, np.nan)
    if not is_valid:
        raise ValueError(fault)
    return array
