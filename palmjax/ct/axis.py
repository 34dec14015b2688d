"""First estimates from a sinogram alone: where it shows the rotation axis, and how far the object reaches."""

import math

import numpy as np
from scipy.ndimage import map_coordinates, maximum_filter1d, median_filter, uniform_filter1d

from palmjax.ct.correction import Sinograms

_TRUNCATED = 0.1  # the most that the ends of a view may hold, as a fraction of its peak
_OBJECT = 0.05  # of the peak, from which a line integral is not of air
_FAINT = 0.002  # of the peak, below which a line integral adds nothing to a centre of mass
_BY_CHANCE = 2.5  # standard errors
_MARGIN, _WIDEST = 1.1, 2.0  # times the reach of the object, and of the detector
_OPPOSITE = np.deg2rad(3)


def _by_centre_of_mass(sinogram: np.ndarray, angles: np.ndarray) -> float | None:
    """The centre of mass of a view is that of the object, which circles the axis: ``c + a·cos θ + b·sin θ``.

    That holds for any angles, however few, if every view shows the whole object. The air beside the object
    gives each view its zero, as the beam may drift, and is left out, as its noise has the most leverage.
    """
    count, peak = sinogram.shape[1], sinogram.max()
    rim, places = max(count // 50, 1), np.arange(count)
    noise = np.median(abs(np.diff(sinogram, 2))) / 1.65 if count > 2 else 0  # as a standard deviation
    left, right = sinogram[:, :rim].mean(1, keepdims=True), sinogram[:, -rim:].mean(1, keepdims=True)
    air = np.median(np.minimum(left, right))
    if np.maximum(left, right).max() - min(air, 0) > _TRUNCATED * peak + 4 * noise / rim**0.5:
        return None
    level = sinogram - np.median(right - left) * places / max(count - 1, 1)
    smooth = uniform_filter1d(level, 4 * rim + 1)
    is_object = smooth - smooth[:, [0, -1]].min(1, keepdims=True) > max(2 * noise / rim**0.5, _FAINT * peak)
    is_object = maximum_filter1d(is_object, 2 * rim + 1)
    is_air = ~is_object | (places == 0) | (places == count - 1)
    masses = (level - np.nanmedian(np.where(is_air, level, np.nan), 1, keepdims=True)) * is_object
    circle = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    if masses.sum(1).min() <= 0 or np.linalg.matrix_rank(circle, rtol=0.02) < 3:
        return None
    centres, shares, middle = masses @ places / masses.sum(1), np.linalg.pinv(circle)[0], (count - 1) / 2
    errors = noise * np.linalg.norm(is_object * (places - centres[:, None]), axis=1) / masses.sum(1)
    # The middle is the scanner's description, which noise alone must not overturn.
    is_middle = abs(shares @ centres - middle) < _BY_CHANCE * np.linalg.norm(shares * errors)
    return middle if is_middle else float(shares @ centres)


def _by_opposite_views(sinogram: np.ndarray, angles: np.ndarray) -> float | None:
    """Views half a turn apart are mirror images about the axis, even if the object does not fit in them."""
    mismatch = np.abs((angles[:, None] - angles[None]) % (2 * np.pi) - np.pi)
    if mismatch.min() > _OPPOSITE:
        return None
    first, second = (index[:32] for index in np.nonzero(mismatch <= mismatch.min() + 1e-3))
    count = sinogram.shape[1]

    def difference(centre: float) -> float:
        reach = np.arange(-int(min(centre, count - 1 - centre)), int(min(centre, count - 1 - centre)) + 1)
        one, other = (
            map_coordinates(sinogram, np.meshgrid(views, centre + sign * reach, indexing="ij"), order=1)
            for views, sign in ((first, 1), (second, -1))
        )
        return float(np.mean((one - other) ** 2) / (np.var(one) + np.var(other) or 1))

    coarse = min(np.arange(round(count / 10), 0.9 * count - 1, 0.5), key=difference)
    return float(min(coarse + np.arange(-0.5, 0.55, 0.05), key=difference))


def mean_slice(sinograms: Sinograms) -> Sinograms:
    return Sinograms(np.asarray(sinograms.values.mean(0)), np.asarray(sinograms.sound.any(0)))


def classical_centre(one: Sinograms, angles: np.ndarray) -> float | None:
    """Where one slice shows the axis, if its views hold the whole object or face each other."""
    if not (used := one.sound.any(1)).any():
        return None
    sinogram, angles = np.asarray(one.values[used], float), angles[used].astype(float)
    for method in (_by_centre_of_mass, _by_opposite_views):
        if (centre := method(sinogram, angles)) is not None and 0 <= centre <= sinogram.shape[1] - 1:
            return centre
    return None


def size_holding(sinograms: Sinograms, centre: float, limit: float) -> int:
    """The side of a grid about the axis that holds the object, and is no narrower than the detector.

    An object that passes the detector's far end is taken for a disc, whose height there tells its radius.
    """
    profile = median_filter(sinograms.values, (1, 3, 3)).max((0, 1))
    count, peak = len(profile), profile.max()
    distances = np.abs(np.arange(count) - centre) + 0.5
    seen = profile > _OBJECT * peak
    if not seen.any():
        return count
    furthest = np.argmax(distances * seen)
    beyond = min(profile[furthest] / peak, 0.99) if furthest in (0, count - 1) else 0
    if (reach := distances[furthest] / math.sqrt(1 - beyond**2)) <= count / 2:
        return count
    side = min(2 * min(_MARGIN * reach, _WIDEST * distances.max()), limit)
    return count + 2 * max(int((side - count) / 2), 0)
