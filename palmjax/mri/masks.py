"""Sampling patterns, for simulating a scan."""

import math
import numbers
from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from palmjax.core.checks import as_count, as_shape
from palmjax.core.types import Shape, ShapeLike
from palmjax.mri.calibration import block
from palmjax.ops.physics.coils import radius

Mask = NDArray[np.bool_]


def _first(scores: np.ndarray, centre: Mask, count: int) -> Mask:
    """The centre, and then the lowest scores."""
    chosen = np.zeros(centre.shape, bool)
    chosen.flat[np.argsort(np.where(centre, -np.inf, scores), axis=None, kind="stable")[:count]] = True
    return chosen


def _variable(centre: Mask, count: int, rng: np.random.Generator) -> Mask:
    return _first(rng.exponential(size=centre.shape) * (0.1 + radius(centre.shape)) ** 2, centre, count)


def _throw_darts(order: np.ndarray, spacing: np.ndarray, centre: Mask) -> Mask:
    """Take each point in turn, unless an earlier one lies within that one's spacing."""
    reach = min(math.ceil(spacing.max()), max(centre.shape))
    side = 2 * reach + 1
    distance = np.hypot(*np.ogrid[-reach : reach + 1, -reach : reach + 1])
    taken, blocked = centre.copy(), np.zeros(np.add(centre.shape, 2 * reach), bool)
    for row, column in order.tolist():
        if not blocked[row + reach, column + reach]:
            taken[row, column] = True
            blocked[row : row + side, column : column + side] |= distance < spacing[row, column]
    return taken


def _poisson(centre: Mask, count: int, rng: np.random.Generator) -> Mask:
    """Search for the widest spacing that gives enough samples, and drop the last few that are too many."""
    turns = rng.permutation(centre.size).reshape(centre.shape)
    order = np.transpose(np.unravel_index(np.argsort(turns, axis=None), centre.shape))
    # On a grid few distances occur, so the spacing is dithered to let the density fall smoothly.
    profile = (0.3 + radius(centre.shape)) * rng.uniform(0.85, 1.15, centre.shape)
    low, high, enough = 0.3, 2 * math.sqrt(centre.size / max(count - centre.sum(), 1)), np.ones_like(centre)
    for _ in range(10):
        scale = math.sqrt(low * high)
        taken = _throw_darts(order, scale * profile, centre)
        low, high, enough = (scale, high, taken) if taken.sum() >= count else (low, scale, enough)
    return _first(np.where(enough, turns, np.inf), centre, count)


def _spokes(shape: Shape, number: int) -> Mask:
    angles, along = np.arange(number) * np.pi / number, np.linspace(-1, 1, 2 * (max(shape) // 2) + 1)
    directions = np.stack([np.sin(angles), np.cos(angles)])
    directions /= np.abs(directions).max(0)
    drawn = np.zeros(shape, bool)
    ends = zip(directions, shape, strict=True)
    drawn[tuple((np.rint(np.outer(d, along) * (n // 2)).astype(int) + n // 2) % n for d, n in ends)] = True
    return drawn


def _radial(centre: Mask, count: int, _: np.random.Generator) -> Mask:
    number = max(1, (count - centre.sum()) // (max(centre.shape) + 1))
    while (drawn := _spokes(centre.shape, number) | centre).sum() < count:
        number += 1 + number // 100
    return drawn


_PATTERNS: dict[str, Callable[[Mask, int, np.random.Generator], Mask]] = {
    "variable": _variable,
    "poisson": _poisson,
    "lines": _variable,
    "radial": _radial,
}


def mask(
    shape: ShapeLike,
    ratio: float = 0.25,
    pattern: str = "variable",
    *,
    calibration: int | None = None,
    seed: int = 0,
) -> Mask:
    """Draw a sampling pattern for centred k-space, as a NumPy array.

    Args:
        shape: Two axes, or three, of which the last is the readout and is sampled in full.
        ratio: The share to sample, met to the nearest sample or line, or with the next spoke.
        pattern: One of

            - ``"variable"``: random points, whose density falls away from the centre.
            - ``"poisson"``: a Poisson disc; likewise, but the points keep their distance.
            - ``"lines"``: whole lines along the last axis, denser near the centre.
            - ``"radial"``: evenly turned spokes through the centre, rounded to the grid.
        calibration: The width of the fully sampled centre. By default 24, or what half the samples allow.
        seed: The same seed gives the same pattern, with the same version of NumPy.

    >>> import palmjax as pj
    >>> int(pj.mri.mask((64, 48), 0.25, "lines").all(axis=1).sum())
    16
    """
    shape = as_shape(shape)
    if len(shape) not in (2, 3):
        raise ValueError(f"shape must have two or three axes, not {shape}")
    if pattern not in _PATTERNS:
        raise ValueError(f"unknown pattern {pattern!r}; choose from {', '.join(_PATTERNS)}")
    if not (isinstance(ratio, numbers.Real) and 0 < float(ratio) <= 1):
        raise ValueError(f"ratio must be a number in (0, 1], such as 0.25 for 25 %, but got {ratio!r}")
    plane = shape[:-1] if pattern == "lines" else shape[:2]
    centre = np.zeros(plane, bool)
    count = max(1, round(ratio * centre.size))
    if calibration is None:
        calibration = min(24, max(1, int((count / 2) ** (1 / len(plane)))))
    centre[block(plane, (as_count(calibration, "calibration", least=0),) * len(plane))] = True
    if centre.sum() > count:
        raise ValueError(
            f"a calibration region of {calibration} alone samples {centre.mean():.3g} of k-space, "
            f"more than ratio={ratio:g}; make it smaller"
        )
    drawn = _PATTERNS[pattern](centre, count, np.random.default_rng(as_count(seed, "seed", least=0)))
    return np.broadcast_to(drawn.reshape(plane + (1,) * (len(shape) - len(plane))), shape).copy()
