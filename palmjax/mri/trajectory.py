"""A user's trajectory: how it lines up with the samples, its units, and the size of image that it implies."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from palmjax.core.checks import array_namespace, as_shape, is_concrete
from palmjax.core.types import Shape, ShapeLike
from palmjax.mri.layout import Layout
from palmjax.ops.physics.nufft import check_within
from palmjax.solver.report import Doubt

UNITS = {"fov": "cycles per field of view", "pixel": "cycles per pixel", "radians": "radians per pixel"}
_EDGES = {"pixel": 0.5, "radians": math.pi}
_LEAST_REACH = 4  # in cycles per field of view; a smaller one could be in any units
_OVERSHOOT = 0.4  # cells by which a measured trajectory may pass the edge of its image's k-space
_ROUND = 0.85  # axes that reach this share of the furthest get the same number of pixels


def _readings(trajectory: Any) -> Iterator[Any]:
    """The ways to see it with its coordinates on the first axis, the likeliest first."""
    xp = array_namespace(trajectory)
    is_complex = xp.iscomplexobj(trajectory)
    if is_complex and not (is_concrete(trajectory) and not trajectory.imag.any()):
        yield xp.stack([trajectory.real, trajectory.imag])
    elif trajectory.ndim > 1:  # BART stores real coordinates as complex numbers, on the first axis
        axes = (0, -1) if is_complex else (-1, 0)
        yield from (xp.moveaxis(trajectory.real, a, 0) for a in axes if trajectory.shape[a] in (2, 3))


def _long(shape: Shape) -> Shape:
    return tuple(n for n in shape if n > 1)


def infer_sample_axes(shape: Shape, trajectory: Any) -> str | None:
    """The letters for samples that have the trajectory's shape, with or without an axis of coils."""
    for points in _readings(trajectory):
        if _long(points.shape[1:]) == _long(shape):
            return "k" * len(shape)
        for axis in (0, *reversed(range(len(shape)))):
            if _long(points.shape[1:]) == _long(shape[:axis] + shape[axis + 1 :]):
                return "k" * axis + "c" + "k" * (len(shape) - axis - 1)
    return None


def mismatch(trajectory: Any, shape: Shape) -> ValueError:
    return ValueError(
        f"the trajectory, of shape {trajectory.shape}, does not match the samples, of shape {shape}: it must "
        "have their shape without the coils, and hold kx + i·ky or have one more axis, first or last, of "
        "2 or 3 coordinates. If the samples have axes of slices, echoes or frames, name all their axes"
    )


def line_up(trajectory: Any, layout: Layout) -> Any:
    """The points, of shape ``(slices, echoes, frames, *samples, coordinates)``."""
    xp, target = array_namespace(trajectory), layout.without_coils
    for points in _readings(trajectory):
        for shared in ("", "s", "e", "t", "se", "st", "et", "set"):
            if _long(points.shape[1:]) == _long(shape := target.shared_by(shared).shape):
                each = (target.gather(xp.broadcast_to(p.reshape(shape), target.shape)) for p in points)
                return xp.stack([coordinate[:, :, :, 0] for coordinate in each], -1)
    raise mismatch(trajectory, layout.shape)


def check_units(units: str | None) -> None:
    if units is not None and units not in UNITS:
        raise ValueError(f"units must be one of {', '.join(UNITS)}, not {units!r}")


def _infer_units(reach: float) -> str:
    for units, edge in _EDGES.items():
        if 0.8 * edge < reach < 1.02 * edge:
            return units
    if reach > _LEAST_REACH:
        return "fov"
    raise ValueError(
        f"the units of the trajectory are ambiguous: it reaches {reach:.3g}, where the edge of k-space is "
        "0.5 in cycles per pixel, π in radians, and half the image's size in cycles per field of view; "
        "state them with units=, as pixel, radians or fov"
    )


def _lines(points: np.ndarray, axis: int) -> tuple[np.ndarray, np.ndarray]:
    lines = np.moveaxis(points, axis, -2).reshape(-1, points.shape[axis], points.shape[-1])
    return lines, np.linalg.norm(np.diff(lines, axis=1), axis=-1)


def readout_axis(points: np.ndarray) -> int | None:
    """The axis of one image's points along which the readouts run, if they are in order."""

    def length(axis: int) -> float:
        """Only along a readout does the distance from the centre change, and by many steps."""
        lines, steps = _lines(points, axis)
        span = np.median(np.ptp(np.linalg.norm(lines, axis=-1), axis=1))
        return float(span / (np.median(steps) or np.inf)) if steps.size else 0

    axis = max(range(points.ndim - 1), key=length)
    return axis if length(axis) > 6 else None


def _readouts(points: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """One image's points as ``(readouts, samples, coordinates)`` and their steps, if they are in order."""
    return None if (axis := readout_axis(points)) is None else _lines(points, axis)


def _size_from_spacing(points: np.ndarray) -> int:
    """The field of view, in pixels, that readouts in cycles per pixel sample without aliasing."""
    if (found := _readouts(points)) is None:
        raise ValueError(
            "a trajectory in cycles or radians per pixel does not state the image's size, and its points "
            "have no order to tell it by; give shape="
        )
    lines, steps = found
    size = 1 / np.percentile(steps, 90)
    if points.shape[-1] == 2:  # A spiral's turns are as far apart as its field of view allows.
        k = lines[..., 0] + 1j * lines[..., 1]
        angles = np.angle(k[:, 1:] * k[:, :-1].conj())
        turning = np.abs(np.where(np.abs(angles) < np.pi / 2, angles, 0).sum(1))
        # The usual gap between arms, unlike their number, stays the same if some are left out.
        ends = np.unique(np.angle(k[:, -1]).round(4))
        gap = np.median(np.diff(ends, append=ends[0] + 2 * np.pi))
        size = max(size, np.median(turning / np.abs(np.diff(np.abs(k))).sum(1)) / gap)
    return 2 * math.ceil(size / 2 - 0.05)


def _size_from_reach(points: np.ndarray) -> Shape:
    columns = points.reshape(-1, points.shape[-1]).T
    reach = np.abs(columns).max(1)
    radius = np.linalg.norm(columns, axis=0).max()  # A few spokes may all miss the axes.
    furthest = radius if _ROUND * radius < reach.max() else reach.max()
    sizes = 2 * np.ceil(np.where(reach > _ROUND * furthest, furthest, reach) - _OVERSHOOT)
    # Whole numbers are a Cartesian axis, as in a stack of stars, which may be odd.
    is_whole = (np.abs(columns - columns.round()) < 1e-3).all(1)
    exact = np.maximum(-2 * columns.min(1), 2 * columns.max(1) + 1).round()
    return tuple(map(int, np.where(is_whole, exact, sizes)))


def in_cycles(
    points: Any, shape: ShapeLike | None, units: str | None
) -> tuple[Any, Shape, tuple[Doubt, ...]]:
    """The points of `line_up` in cycles per field of view, the image's shape, and a doubt if guessed."""
    check_units(units)
    grid = None if shape is None else _long(as_shape(shape))
    doubts: tuple[Doubt, ...] = ()
    if not is_concrete(points):
        if grid is None or units is None:
            raise TypeError(
                "a traced trajectory hides its units and the image's size; give units= and shape="
            )
    elif points.shape[-1] == 3 and not (moves := points.reshape(-1, 3).any(0)).all():
        points = points[..., np.arange(3) != np.flatnonzero(~moves)[-1]]
    if grid is not None and len(grid) != points.shape[-1]:
        raise ValueError(
            f"shape {grid} has {len(grid)} axes, but the trajectory runs along {points.shape[-1]}"
        )
    if is_concrete(points) and not points.reshape(-1, points.shape[-1]).any(0).all():
        raise ValueError(
            "the trajectory must run along two or three axes, but its coordinates are zero on some"
        )
    was_stated, units = units is not None, units or _infer_units(float(np.abs(points).max()))
    if units != "fov":
        points = points / (2 * _EDGES[units])
        if grid is None:
            grid = (_size_from_spacing(points[0, 0, 0]),) * points.shape[-1]
            guess = (
                f"a trajectory in {UNITS[units]} does not state the image's size; the spacing of its samples "
                f"suggests {' × '.join(map(str, grid))}. Give shape= to set it"
            )
            doubts = (Doubt(True, guess),)
        points = points * np.reshape(grid, (1,) * (points.ndim - 1) + (-1,)).astype(points.dtype)
    elif (
        not was_stated
        and (found := _readouts(points[0, 0, 0]))
        and not 0.04 < (step := np.median(found[1])) < 2.5
    ):
        raise ValueError(
            f"the trajectory's samples are {step:.3g} apart, not 0.5 to 1 cycles per field of view; "
            "if it is in cycles per metre, multiply it by the field of view, or else give units='fov'"
        )
    grid = grid or _size_from_reach(points)
    if is_concrete(points):
        check_within(points, grid, f"the trajectory, read in {UNITS[units]},")
    return points, grid, doubts
