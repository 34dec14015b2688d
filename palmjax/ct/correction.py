"""From counts to line integrals, and which of them to trust.

It is all written against an array namespace, so that the same values are left out under ``jit`` as outside.
"""

from typing import NamedTuple

import jax
import numpy as np

from palmjax.core.checks import array_namespace, is_concrete
from palmjax.core.types import AnyArray

_DEAD = 0.05  # of the median response to the open beam
_STRIPE = 0.1  # of the range of the line integrals
_NEIGHBOURS = 2  # on each side, with whose median a detector is compared


class Sinograms(NamedTuple):
    """Arrays of shape ``(slices, views, detectors)``, or those of one slice."""

    values: AnyArray
    """Line integrals. Those that are not sound are filled in from their neighbours."""
    sound: AnyArray
    """Whether a working pixel gave the value."""


def from_counts(counts: AnyArray, white: AnyArray, dark: AnyArray | None) -> Sinograms:
    """``−log((counts − dark)/(white − dark))``, which is not sound where a pixel is dead or saw no light.

    The frames of ``white`` and ``dark`` lie along their second axis. Their median ignores a stray hit.
    """
    xp = array_namespace(counts, white, dark)
    floor = 0 if dark is None else xp.median(dark, axis=1, keepdims=True)
    beam, signal = xp.median(white, axis=1, keepdims=True) - floor, counts - floor
    usual = xp.nanmedian(beam)
    if is_concrete(usual) and not usual > 0:
        raise ValueError("the white frames are no brighter than the dark ones; are the two exchanged?")
    sound = (beam > _DEAD * usual) & xp.isfinite(beam) & (signal > 0) & xp.isfinite(signal)
    return Sinograms(-xp.log(xp.where(sound, signal, 1) / xp.where(sound, beam, 1)), sound)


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
    sound = sound & ~_stripes(_filled(sinogram, sound))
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


def _stripes(sinogram: AnyArray) -> AnyArray:
    """The detectors that stand far out from their neighbours in most views: stuck ones, which draw rings."""
    xp, count = array_namespace(sinogram), sinogram.shape[1]
    padded = xp.pad(sinogram, [(0, 0), (_NEIGHBOURS, _NEIGHBOURS)], mode="reflect")
    windows = xp.stack([padded[:, shift : shift + count] for shift in range(2 * _NEIGHBOURS + 1)], axis=-1)
    deviation = xp.median(abs(sinogram - xp.sort(windows)[..., _NEIGHBOURS]), axis=0, keepdims=True)
    low, high = xp.percentile(sinogram, xp.asarray([1.0, 99.0]))
    return deviation > xp.maximum(_STRIPE * (high - low), 10 * xp.median(deviation))
