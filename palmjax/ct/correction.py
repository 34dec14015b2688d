"""From counts to line integrals, and which of them to trust.

It is all written against an array namespace, so that the same values are left out under ``jit`` as outside.
"""

from typing import NamedTuple

import jax
import numpy as np

from palmjax.core.checks import array_namespace, is_concrete
from palmjax.core.types import AnyArray
from palmjax.imaging.binning import binned

_DEAD = 0.05  # of the median response to the open beam
_BLOCKED = 0.05  # of the light that the clear part of a view usually gets
_LEVEL = 0.02  # how much the counts of air may vary, beyond their noise
_STRIPE, _ERRATIC = 0.1, 0.01  # of the range of the line integrals
_FOLLOWS = 0.25  # of its neighbours' variation from view to view, which a working detector exceeds
_NEIGHBOURS = 2  # on each side, with whose median a detector is compared


class Sinograms(NamedTuple):
    """Arrays of shape ``(slices, views, detectors)``, or those of one slice."""

    values: AnyArray
    """Line integrals. Those that are not sound are filled in from their neighbours."""
    sound: AnyArray
    """Whether a working pixel gave the value."""


def from_counts(counts: AnyArray, white: AnyArray, dark: AnyArray | None) -> Sinograms:
    """``−log((counts − dark)/(white − dark))``, which is not sound where a pixel is dead or saw no light.

    Nor is it in a view that was blocked, and holds only the noise of the dark level.
    The frames of ``white`` and ``dark`` lie along their second axis. Their median ignores a stray hit.
    """
    xp = array_namespace(counts, white, dark)
    floor = 0 if dark is None else xp.median(dark, axis=1, keepdims=True)
    beam, signal = xp.median(white, axis=1, keepdims=True) - floor, counts - floor
    usual = xp.nanmedian(beam)
    if is_concrete(usual) and not usual > 0:
        raise ValueError("the white frames are no brighter than the dark ones; are the two exchanged?")
    sound = (beam > _DEAD * usual) & xp.isfinite(beam) & (signal > 0) & xp.isfinite(signal)
    passed = xp.where(sound, signal, 1) / xp.where(sound, beam, 1)
    clearest = xp.percentile(passed * sound, 90, axis=2, keepdims=True)
    sound &= clearest > _BLOCKED * xp.percentile(clearest, 90, axis=1, keepdims=True)
    return Sinograms(-xp.log(passed), sound)


def open_beam(counts: np.ndarray) -> np.ndarray | None:
    """The counts of the air at the ends of the detector, for each slice; None if neither sees air.

    Air is as bright as anything in the scan, and level along the detector.
    """
    rim = max(counts.shape[2] // 40, 2)
    brightest, air = np.nanpercentile(counts[:: max(len(counts) // 8, 1)], 95), []
    for end in (counts[..., : 2 * rim], counts[..., : -2 * rim - 1 : -1]):
        outer, inner = (np.nanmedian(half, axis=(0, 2)) for half in (end[..., :rim], end[..., -rim:]))
        rises = np.nanmedian(end, axis=(0, 1))
        noise = 3 * np.median(abs(np.diff(rises, 2))) / rim**0.5
        is_level = abs(np.nanmedian(outer - inner)) < _LEVEL * brightest + noise
        if is_level and np.nanpercentile(inner, 25) > 0.8 * brightest:
            air.append(end)
    return np.nanmedian(np.concatenate(air, 2), axis=(1, 2), keepdims=True) if air else None


def binned_along(sinograms: Sinograms, factor: int, axis: int) -> Sinograms:
    """The means of neighbouring views or detectors. One is sound if most of its parts are."""
    if factor == 1:
        return sinograms
    xp, (values, sound) = array_namespace(sinograms), sinograms
    share = binned(sound.astype(values.dtype), factor, [axis])
    # A detector that was filled in is nearly right, but a view that was is not.
    means = (
        binned(values, factor, [axis])
        if axis == 2
        else binned(values * sound, factor, [axis]) / xp.maximum(share, 0.5)
    )
    return Sinograms(means, share > 0.5)


def screened(sinograms: Sinograms) -> Sinograms:
    """With stuck detectors left out too, and every value that is left out filled in."""
    if not is_concrete(sinograms):
        return jax.vmap(_screened_slice)(*sinograms)
    values, sound = np.empty_like(sinograms.values, order="C"), np.empty(sinograms.sound.shape, bool)
    for index, one in enumerate(zip(*sinograms, strict=True)):  # One at a time, to bound memory.
        values[index], sound[index] = _screened_slice(*one)
    if not sound.any():
        raise ValueError("no detector gave a finite line integral")
    return Sinograms(values, sound)


def _screened_slice(sinogram: AnyArray, sound: AnyArray) -> Sinograms:
    sound = sound & ~_stripes(_filled(sinogram, sound), sound)
    return Sinograms(_filled(sinogram, sound), sound)


def _filled(sinogram: AnyArray, sound: AnyArray) -> AnyArray:
    """Interpolated along each view between the nearest sound detectors; zero in a view that has none."""
    xp, count = array_namespace(sinogram, sound), sinogram.shape[1]
    if xp is np and sound.all():
        return sinogram
    places = xp.arange(count)[None]
    left = xp.maximum.accumulate(xp.where(sound, places, -1), axis=1)
    right = xp.minimum.accumulate(xp.where(sound, places, count)[:, ::-1], axis=1)[:, ::-1]
    # Beyond the outermost sound detector of a view, its value goes on.
    left, right = xp.where(left < 0, right, left), xp.where(right == count, left, right)
    known = xp.where(sound, sinogram, 0)
    start, end = (xp.take_along_axis(known, side.clip(0, count - 1), axis=1) for side in (left, right))
    return start + (end - start) * ((places - left) / xp.maximum(right - left, 1)).astype(sinogram.dtype)


def _stripes(sinogram: AnyArray, sound: AnyArray) -> AnyArray:
    """The detectors that no constant would mend: those that are stuck, or that respond out of proportion.

    The first stand far out from their neighbours in most views. So does the wall of a centred tube, but it is
    beside a steeper edge, and varies from view to view as they do. The second stand out upward in many views
    and downward in many others, which no thin part of an object can. Seeing no light counts as upward.
    """
    xp, count = array_namespace(sinogram), sinogram.shape[1]

    def windows(values: AnyArray, reach: int) -> AnyArray:
        padded = xp.pad(values, [(0, 0), (reach, reach)], mode="reflect")
        return xp.stack([padded[:, shift : shift + count] for shift in range(2 * reach + 1)], axis=-1)

    smooth = xp.sort(windows(sinogram, _NEIGHBOURS))[..., _NEIGHBOURS]
    excess = sinogram - smooth
    deviation = xp.median(abs(excess), axis=0, keepdims=True)
    steepness = xp.ptp(windows(xp.median(smooth, axis=0, keepdims=True), 2 * _NEIGHBOURS), axis=-1)
    below, above = xp.percentile(excess, xp.asarray([20.0, 80.0]), axis=0, keepdims=True)
    low, high = xp.percentile(sinogram, xp.asarray([1.0, 99.0]))
    is_wall = (deviation < steepness) & (
        sinogram.std(0, keepdims=True) > _FOLLOWS * smooth.std(0, keepdims=True)
    )
    is_stuck = (deviation > xp.maximum(_STRIPE * (high - low), 10 * xp.median(deviation))) & ~is_wall
    usual = xp.percentile(above - below, 90)
    is_dark = ~sound & xp.roll(sound, 1, 1) & xp.roll(sound, -1, 1)
    above = xp.where(is_dark.mean(0, keepdims=True) > 0.1, high - low, above)
    return is_stuck | (xp.minimum(-below, above) > xp.maximum(_ERRATIC * (high - low), 4 * usual))
