"""From counts to line integrals, and which of them to trust."""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import median_filter

_DEAD = 0.05  # of the median response to the open beam
_STRIPE = 0.1  # of the range of the line integrals


class Sinograms(NamedTuple):
    """Arrays of shape ``(slices, views, detectors)``."""

    values: np.ndarray
    """Line integrals. Those that are not sound are filled in from their neighbours."""
    sound: np.ndarray


def from_counts(counts: np.ndarray, white: np.ndarray, dark: np.ndarray | None) -> np.ndarray:
    """``−log((counts − dark)/(white − dark))``, and NaN where a pixel is dead or saw no light.

    The frames of ``white`` and ``dark`` lie along the first axis. Their median ignores a stray hit.
    """
    floor = 0 if dark is None else np.median(dark, axis=0).astype(np.float32)
    beam = np.median(white, axis=0).astype(np.float32) - floor
    if not np.nanmedian(beam) > 0:
        raise ValueError("the white frames are no brighter than the dark ones; are the two exchanged?")
    with np.errstate(all="ignore"):
        transmission = (counts.astype(np.float32) - floor) / beam
        return np.where(
            (beam > _DEAD * np.nanmedian(beam)) & (transmission > 0), -np.log(transmission), np.nan
        )


def _filled(sinogram: np.ndarray, sound: np.ndarray) -> np.ndarray:
    filled, places = np.where(sound, sinogram, 0), np.arange(sinogram.shape[1])
    for view in np.flatnonzero(sound.any(1) & ~sound.all(1)):
        filled[view] = np.interp(places, places[sound[view]], filled[view, sound[view]])
    return filled


def _stripes(sinogram: np.ndarray) -> np.ndarray:
    """The detectors that stand far out from their neighbours in most views: stuck ones, which draw rings."""
    deviation = np.median(np.abs(sinogram - median_filter(sinogram, (1, 5), mode="mirror")), axis=0)
    return deviation > max(_STRIPE * np.ptp(np.percentile(sinogram, [1, 99])), 10 * np.median(deviation))


def screened(integrals: np.ndarray) -> Sinograms:
    """From line integrals of shape ``(views, slices, detectors)``, leave out what no working pixel gave."""
    values = np.moveaxis(integrals, 1, 0).astype(np.float32)
    sound = np.isfinite(values)
    for index, (sinogram, good) in enumerate(zip(values, sound, strict=True)):
        good &= ~_stripes(_filled(sinogram, good))
        values[index] = _filled(sinogram, good)
    if not sound.any():
        raise ValueError("no detector gave a finite line integral")
    return Sinograms(values, sound)
