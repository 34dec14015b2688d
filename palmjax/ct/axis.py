"""Where the rotation axis is seen on the detector."""

import numpy as np
from scipy.ndimage import map_coordinates

_TRUNCATED = 0.1  # the most that the ends of a view may hold, as a fraction of its peak
_OPPOSITE = np.deg2rad(3)


def _by_centre_of_mass(sinogram: np.ndarray, angles: np.ndarray) -> float | None:
    """The centre of mass of a view is that of the object, which circles the axis: ``c + a·cos θ + b·sin θ``.

    That holds for any angles, however few, if every view shows the whole object.
    """
    count = sinogram.shape[1]
    rim, places = max(count // 50, 1), np.arange(count)
    left, right = sinogram[:, :rim].mean(1, keepdims=True), sinogram[:, -rim:].mean(1, keepdims=True)
    air = np.median(np.minimum(left, right))
    if np.maximum(left, right).max() - min(air, 0) > _TRUNCATED * sinogram.max():
        return None
    masses = sinogram - np.median(left) - np.median(right - left) * places / max(count - 1, 1)
    circle = np.stack([np.ones_like(angles), np.cos(angles), np.sin(angles)], axis=1)
    if masses.sum(1).min() <= 0 or np.linalg.matrix_rank(circle, rtol=0.02) < 3:
        return None
    return float(np.linalg.lstsq(circle, masses @ places / masses.sum(1))[0][0])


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

    coarse = min(np.arange(count / 5, 4 * count / 5, 0.5), key=difference)
    return float(min(coarse + np.arange(-0.5, 0.55, 0.05), key=difference))


def find_centre(sinogram: np.ndarray, angles: np.ndarray) -> float:
    """The detector position of the axis, from a sinogram of shape ``(views, detectors)``."""
    sinogram, angles = sinogram.astype(float), angles.astype(float)
    for method in (_by_centre_of_mass, _by_opposite_views):
        if (centre := method(sinogram, angles)) is not None and 0 <= centre <= sinogram.shape[1] - 1:
            return centre
    raise ValueError(
        "the rotation axis cannot be found: that needs the whole object in every view of a wide arc, or two "
        f"views half a turn apart; give centre= (the middle is {(sinogram.shape[1] - 1) / 2:g})"
    )
