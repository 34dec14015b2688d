"""A user's k-space, mask, maps and trajectory, checked and put in one order."""

from functools import reduce
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from palmjax.core.checks import array_namespace, as_array, as_finite, check_broadcasts, is_concrete
from palmjax.core.dtypes import complex_dtype, real_dtype
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import Shape
from palmjax.mri.evidence import check_cartesian
from palmjax.mri.layout import Layout
from palmjax.mri.trajectory import in_cycles, line_up
from palmjax.ops.physics.coils import centre, radius
from palmjax.solver.report import Doubt

_MOST_STRAY_ZEROS = 0.01


class Series(Pytree):
    """The frames that are solved together. A slice has an axis of echoes in front, and a stack two axes.

    Concrete arrays are NumPy's, which rearranges them without compiling.
    """

    kspace: Any
    """``(frames, coils, *samples)``, where the samples are a centred grid, or one axis of points."""
    mask: Any
    """``(frames, *samples)``."""
    maps: Any
    """``(frames or 1, sets, coils, *grid)``, or None."""
    points: Any
    """``(frames, points, len(grid))`` in cycles per field of view, or None for Cartesian k-space."""
    grid: Shape = static()

    def radius(self) -> Any:
        """Each sample's distance from the centre of k-space, which is 1 at the edge along each axis."""
        if self.points is None:
            return np.broadcast_to(radius(self.grid), self.mask.shape)
        points = lax.stop_gradient(self.points)
        return sum((2 * points[..., axis] / n) ** 2 for axis, n in enumerate(self.grid)) ** 0.5


def as_host_array(value: Any, name: str) -> Any:
    array = as_finite(value, name)
    return np.asarray(array) if is_concrete(array) else array


def _as_mask(mask: Any, layout: Layout) -> Any:
    """A mask of one image's shape, or one that broadcasts to k-space's, gathered without an axis of coils."""
    mask = as_array(mask, "mask")
    mask = np.asarray(mask) if is_concrete(mask) else mask
    if is_concrete(mask) and not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must hold only true and false")
    xp = array_namespace(mask)
    if mask.shape == layout.grid:
        return xp.broadcast_to(mask != 0, (layout.slices, layout.echoes, layout.frames, *layout.grid))
    if mask.shape == layout.without_coils.shape and not _broadcasts(mask.shape, layout.shape):
        layout = layout.without_coils
    check_broadcasts(mask, layout.shape, "mask")
    return layout.gather(xp.broadcast_to(mask != 0, layout.shape)).any(3)


def _broadcasts(shape: Shape, target: Shape) -> bool:
    return all(n in (1, wanted) for n, wanted in zip(shape[::-1], target[::-1], strict=False))


def _infer_mask(kspace: Any) -> Any:
    """Where some coil is not zero. A few stray zeros in lines that were acquired are measurements too."""
    xp, mask = array_namespace(kspace), (kspace != 0).any(3)
    axes = tuple(range(3, mask.ndim))
    acquired = reduce(xp.logical_and, (mask.any(axis, keepdims=True) for axis in axes))
    stray = (acquired & ~mask).sum(axes, keepdims=True)
    return xp.where(stray <= xp.maximum(_MOST_STRAY_ZEROS * mask.sum(axes, keepdims=True), 1), acquired, mask)


def with_given_maps(stack: Series, layout: Layout, maps: Any, sets: int | None) -> Series:
    """The stack with a user's maps, in the ``layout`` of the coil images and after any axis of sets."""
    maps = as_host_array(maps, "maps").astype(stack.kspace.dtype)
    if is_concrete(maps) and not maps.any():
        raise ValueError("maps holds only zeros")
    xp, one = array_namespace(maps), None if (sets or 1) > 1 else layout.arrange(maps, "set")
    if one is None and (
        not maps.ndim or sets not in (None, len(maps)) or layout.arrange(maps[0], "set") is None
    ):
        wanted = f"{layout.shape}, that of the coil images" + f", after an axis of {sets} sets" * (
            (sets or 1) > 1
        )
        raise ValueError(f"maps has shape {maps.shape}, but must have {wanted}")
    each = [one] if one is not None else [layout.arrange(one_set, "set") for one_set in maps]
    own = layout._replace(shape=each[0].shape)
    # Only whole kinds of axes can stay shared once they are flattened.
    counts = zip("set", (own.slices, own.echoes, own.frames), strict=True)
    layout = layout.shared_by("".join(letter for letter, count in counts if count == 1))
    maps = xp.stack([layout.gather(xp.broadcast_to(one_set, layout.shape)) for one_set in each], 3)
    return stack.replace(maps=xp.broadcast_to(maps, stack.kspace.shape[:2] + maps.shape[2:]))


def as_stack(
    kspace: Any, layout: Layout, mask: Any, centred: bool | None, trajectory: Any, shape: Any, units: Any
) -> tuple[Series, Layout, tuple[Doubt, ...]]:
    """The stack of slices that the arguments describe, the layout of its coil images, and any doubts."""
    if trajectory is None and (shape is not None or units is not None):
        raise ValueError("shape= and units= describe a trajectory; Cartesian k-space has its image's shape")
    if trajectory is not None and centred is False:
        raise ValueError(
            "a trajectory says where the centre of k-space is, so its samples cannot be uncentred"
        )
    kspace = layout.gather(kspace.astype(complex_dtype(kspace.dtype), copy=False))
    if mask is None:
        mask = _infer_mask(kspace) if trajectory is None else (kspace != 0).any(3)
    else:
        mask = _as_mask(mask, layout)
        kspace = array_namespace(kspace, mask).where(mask[:, :, :, None], kspace, 0)
    if is_concrete(kspace) and not kspace.any():
        raise ValueError("kspace holds only zeros, so nothing was sampled")
    if centred is False:
        kspace = as_host_array(centre(kspace.reshape(-1, *layout.grid)), "kspace").reshape(kspace.shape)
        mask = array_namespace(mask).fft.fftshift(mask, tuple(range(3, mask.ndim)))
    points = None
    doubts: tuple[Doubt, ...] = ()
    if trajectory is not None:
        points, grid, doubts = in_cycles(line_up(trajectory, layout), shape, units)
        points = points.reshape(*mask.shape[:3], -1, len(grid)).astype(real_dtype(kspace.dtype))
        kspace, mask = kspace.reshape(*kspace.shape[:4], -1), mask.reshape(points.shape[:4])
        layout = layout.on_grid(grid)
    elif is_concrete(kspace):
        doubts = check_cartesian(kspace, centred=centred)
    return Series(kspace, mask, None, points, layout.grid), layout, doubts


def is_common(array: Any) -> bool:
    """Whether it is known to be the same all along its first axis."""
    return is_concrete(array) and bool((array == array[:1]).all())


def part_of(whole: Series, index: Any) -> Series:
    """One slice of a stack, or one echo of a slice.

    At a traced ``index``, a mask or trajectory that all parts share stays concrete, as calibration needs.
    """

    def part(name: str) -> Any:
        if (array := getattr(whole, name)) is None or is_concrete(index):
            return None if array is None else array[index]
        return array[0] if name in ("mask", "points") and is_common(array) else jnp.asarray(array)[index]

    return whole.replace(**{name: part(name) for name in ("kspace", "mask", "maps", "points")})


def scatter_sets(gathered: Any, layout: Layout) -> Any:
    """From ``(slices, echoes, frames, sets, ...)`` to the layout, after an axis of sets if needed."""
    each = [layout.scatter(gathered[:, :, :, index]) for index in range(gathered.shape[3])]
    return each[0] if len(each) == 1 else array_namespace(gathered).stack(each)
