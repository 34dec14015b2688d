"""Reading the axes of k-space from the data where they leave no doubt, and noticing when it is misread."""

from typing import Any

import numpy as np

from palmjax.core.checks import is_concrete
from palmjax.core.types import Shape
from palmjax.mri.calibration import block, calibration_block, is_enough, positions, taper, transforms
from palmjax.mri.layout import MEANINGS
from palmjax.mri.trajectory import infer_sample_axes, mismatch
from palmjax.solver.report import Doubt

_MOST_COILS = 128
_GRID = (32, 32)
_DEGREE = 4
_LEAST_VARIATION = 0.02  # of the energy; identical images could be anything
_MOST_UNEXPLAINED = 0.025  # of that variation


def short_axis(shape: Shape) -> int | None:
    """The axis that could count coils: the shortest of three that are longer than 1."""
    sizes = sorted(n for n in shape if n > 1)
    return shape.index(sizes[0]) if len(sizes) == 3 and sizes[0] < min(sizes[1], _MOST_COILS + 1) else None


def behaves_as_coils(kspace: np.ndarray, axis: int, *, centred: bool | None) -> bool:
    """Whether the planes along ``axis`` are sampled alike, and show one object, each smoothly shaded.

    Slices fail, since their anatomy differs, and a volume does, since its middle plane holds most energy.
    """
    planes = np.moveaxis(kspace, axis, 0)
    planes = planes.reshape(len(planes), *(n for n in planes.shape[1:] if n > 1))
    planes = np.fft.fftshift(planes, (1, 2)) if centred is False else planes
    sampled = planes != 0
    mask = sampled.any(0)
    region = planes[:, *calibration_block(mask, planes)]
    sizes = region.shape[1:]
    # A dead coil is no objection, nor is a sample that happens to be zero.
    if not is_enough(sizes, mask.shape) or sampled[sampled.any((1, 2))][:, mask].mean() < 0.98:
        return False
    down, across = transforms(sizes, _GRID)
    region = region * taper(region)[None]
    images = np.abs(down @ (region / np.abs(region).max()) @ across.T).reshape(len(planes), -1).T
    energy = np.sum(images**2, 0)
    if energy[0 if centred is False else len(planes) // 2] > 0.5 * energy.sum() > 0 and len(planes) > 3:
        return False

    def unexplained(degree: int) -> float:
        rows, columns = (np.polynomial.legendre.legvander(2 * positions(n), degree) for n in _GRID)
        shaded = np.kron(rows, columns) * np.linalg.norm(images, axis=1, keepdims=True)
        return float(np.sum((images - shaded @ np.linalg.lstsq(shaded, images)[0]) ** 2))

    variation = unexplained(0)
    return (
        variation > _LEAST_VARIATION * energy.sum() and unexplained(_DEGREE) < _MOST_UNEXPLAINED * variation
    )


def infer_axes(
    kspace: Any, trajectory: Any = None, *, has_coils: bool, centred: bool | None
) -> tuple[str, str]:
    """The letters of the axes, and the reason for them.

    Args:
        kspace: An array, whose values count only if they are concrete.
        trajectory: The places of its samples, unless it is Cartesian.
        has_coils: Whether it is known to come from several coils.
        centred: Where its origin is.
    """
    if trajectory is not None:
        if (axes := infer_sample_axes(kspace.shape, trajectory)) is None:
            raise mismatch(trajectory, kspace.shape)
        return axes, "that matches the trajectory"
    shape, coil_axis = kspace.shape, short_axis(kspace.shape)
    long = [axis for axis, n in enumerate(shape) if n > 1]
    if len(long) < 2:
        raise ValueError(f"k-space needs at least two axes longer than 1, but has shape {shape}")

    def letters(meanings: str) -> str:
        return "".join(meanings[long.index(axis)] if axis in long else "s" for axis in range(len(shape)))

    if len(long) == 2:
        return letters("yx"), "it has two axes"
    place = long.index(min(long, key=lambda axis: shape[axis]))
    coils, slices = (
        letters("yx"[:place] + letter + "yx"[place:]) if len(long) == 3 else "" for letter in "cs"
    )
    if coil_axis is not None and has_coils:
        return coils, f"it has coils, and axis {coil_axis} is the shortest"
    if (
        coil_axis is not None
        and is_concrete(kspace)
        and behaves_as_coils(np.asarray(kspace), coil_axis, centred=centred)
    ):
        return coils, f"the data along axis {coil_axis} behaves as coils do"
    if len(long) == 3:
        choices = {
            coils: "coils",
            slices: "slices",
            letters("zyx"): "a volume",
            letters("yx"[:place] + "t" + "yx"[place:]): "frames",
        }
    elif len(long) == 4:
        choices = {letters("scyx"): "slices, then coils", letters("czyx"): "coils, then a volume"}
    else:
        choices = {}
    examples = ", ".join(f"axes={axes!r} for {meaning}" for axes, meaning in choices.items())
    raise ValueError(
        f"the axes of k-space of shape {shape} are ambiguous; name them with axes=, "
        f"one letter each: {MEANINGS}{f'; such as {examples}' * bool(choices)}"
    )


def _is_spokes(energy: np.ndarray) -> bool:
    """Whether each line along one axis is about as strong as the next, although it is peaked in itself."""
    profiles = [
        np.sort(np.moveaxis(energy, axis, 0).reshape(n, -1).sum(1)) for axis, n in enumerate(energy.shape)
    ]
    profiles = [profile[profile > 0] for profile in profiles]
    flat = any(len(p) >= 4 and p[len(p) // 4] > 0.3 * p[-1] for p in profiles)
    return flat and any(len(p) >= 16 and p[-len(p) // 8 :].sum() > 0.8 * p.sum() for p in profiles)


def check_cartesian(kspace: np.ndarray, *, centred: bool | None) -> tuple[Doubt, ...]:
    """Refuse a gathered stack that does not look like Cartesian k-space with its origin in the middle.

    A caller who has said where the origin is, by ``centred``, is believed, and only gets a doubt.
    """
    size = np.abs(kspace).sum((0, 1, 2, 3), float)
    middle = block(size.shape, tuple(max(n // 8, 1) for n in size.shape))
    corners = np.fft.fftshift(size)[middle]
    if _is_spokes(size**2):
        message = (
            "every line of k-space is about as strong as the next, as with spokes or spiral arms, so it does "
            "not look Cartesian; if it is not, give its trajectory with trajectory="
        )
    elif corners.max() == size.max() and corners.sum() > 3 * size[middle].sum():
        where, cure = ("middle", "the default") if centred is False else ("corners", "centred=False")
        message = f"k-space is strongest in its {where}; if its origin is there, use {cure}"
    else:
        return ()
    if centred is None:
        raise ValueError(f"{message}. If it is a centred grid all the same, say centred=True")
    return (Doubt(True, message),)
