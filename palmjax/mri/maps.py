"""The coil maps of one slice: which of its samples calibrate them, on the grid or off it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from palmjax.core import progress
from palmjax.core.blocks import safe_divide
from palmjax.core.checks import array_namespace, is_concrete
from palmjax.core.compiling import compiled, interpreted, is_eager
from palmjax.core.types import Shape
from palmjax.fits.squares import Squares
from palmjax.mri.calibration import NARROWEST, WIDEST, block, calibration_block
from palmjax.mri.centre import Centre
from palmjax.mri.espirit import espirit
from palmjax.mri.noise import noise_level
from palmjax.mri.series import Series, is_common, part_of
from palmjax.ops.physics.coils import Readouts, Sensitivities, centre
from palmjax.priors.total_variation import TV
from palmjax.solver.problem import Problem
from palmjax.solver.report import Doubt
from palmjax.solver.run import Solver, run

_MOST_FOLDED = 0.05  # of the object
_BETTER_WITH_TWO = 0.7  # of the held-out error with one set
_FOLDED = (
    "the object seems larger than the field of view, and one set of coil maps cannot explain where it folds "
    "over; "
)
_MARGIN = 4  # cells of k-space that are fitted around the block, since its rim depends on them
_GRIDDING_STEPS = 20
_WIDEST_GAP = 1.0  # cells from a point of the block to the nearest sample
_NARROWEST_GRIDDED = 12
_WIDEST_GRIDDED = {2: 48, 3: WIDEST}


def _sizes(found: tuple[slice, ...]) -> Shape:
    return tuple(part.stop - part.start for part in found)


def _cartesian_block(series: Series, width: int | None) -> tuple[Any, tuple[slice, ...]]:
    """Which samples of the echoes and frames to average, and the block that they fill.

    The first frame with a wide enough centre serves, since motion and phase spoil an average. Failing that,
    the average over the frames of the first echo does, and then that over all the echoes.
    """
    echoes, frames = series.mask.shape[:2]
    order = np.arange(echoes * frames).reshape(echoes, frames, *(1,) * len(series.grid))
    if not is_concrete(series.mask):
        if width is None:
            raise TypeError(
                "the calibration region fixes a shape, and traced k-space hides it; "
                "pass a concrete mask=, or find the maps by coil_maps(kspace, calibration=width)"
            )
        return series.mask & (order < frames), block(series.grid, (width,) * len(series.grid))
    choices = [*(order == index for index in range(order.size)), order < frames, order >= 0]
    total = abs(series.kspace).sum((0, 1))
    blocks = [
        calibration_block((series.mask & chosen).any((0, 1)), total, width or WIDEST) for chosen in choices
    ]
    widths = [
        min(size + WIDEST * (size == n) for size, n in zip(_sizes(b), series.grid, strict=True))
        for b in blocks
    ]
    wanted = width or max(min(max(widths), WIDEST // 2), NARROWEST)
    best = next((i for i, found in enumerate(widths) if found >= wanted), None)
    if best is None:
        found = " × ".join(map(str, _sizes(blocks[-1])))
        if width is not None:
            raise ValueError(f"calibration={width} is wider than the fully sampled centre, {found}")
        raise ValueError(
            f"k-space has no calibration region to estimate coil maps from: its fully sampled centre is "
            f"{found}, and must be at least {NARROWEST} wide; give the maps instead"
        )
    return series.mask & choices[best], blocks[best]


def _cartesian_regions(series: Series, first: Series, width: int | None) -> list[Any]:
    used, found = _cartesian_block(series, width)
    used = used[:, :, None][..., *found]
    count = array_namespace(used).maximum(used.sum((0, 1)), 1).astype(series.kspace.real.dtype)
    return [(one.kspace[..., *found] * used).sum((0, 1)) / count for one in (series, first)]


@compiled("grid")
def _gridded(samples: Array, points: Array, *, grid: Shape) -> Array:
    """Centred k-space on a small grid, by least squares with each sample weighted against its density."""
    A = Readouts(points[None], jnp.ones((1, len(points)), bool), len(samples), grid)
    peak = jnp.abs(samples).max()

    def back(y: Array) -> Array:
        return A.adjoint(y / A.density[:, None])

    images, _ = cg(
        lambda x: back(A.apply(x)) + 1e-3 * x, back(safe_divide(samples, peak)[None]), maxiter=_GRIDDING_STEPS
    )
    axes = tuple(range(1, len(grid) + 1))
    return peak * centre(jnp.fft.fftn(images[0], axes=axes, norm="ortho"))


def _covered_width(points: np.ndarray, grid: Shape) -> int:
    """That of the widest central block in which the samples leave hardly a gap."""
    from scipy.spatial import KDTree

    widest = _WIDEST_GRIDDED[len(grid)]
    cells = np.stack(
        np.meshgrid(*(np.arange(k) - k // 2 for k in np.minimum(grid, widest)), indexing="ij"), -1
    )
    is_gap = KDTree(points).query(cells)[0] > _WIDEST_GAP
    widths = range(widest, 0, -2)
    return next((k for k in widths if is_gap[block(is_gap.shape, (k,) * len(grid))].mean() < 0.02), 0)


def _gridded_region(series: Series, width: int | None) -> Any:
    """The centre of k-space from the frames of the first echo together."""
    if not is_concrete((series.points, series.mask)):
        raise TypeError(
            "finding coil maps needs a concrete trajectory and a concrete mask=; or give the maps"
        )
    points, mask = series.points[0], series.mask[0]
    reach = np.abs(points).max(-1)
    if width is None:
        near = points[mask & (reach < _WIDEST_GRIDDED[len(series.grid)] // 2 + 2)]
        if (covered := _covered_width(near, series.grid) if len(near) else 0) < NARROWEST - 2:
            raise ValueError(
                "the trajectory leaves gaps in the centre of k-space, so coil maps cannot be estimated; "
                "check its units and the image's size, or give the maps"
            )
        width = max(covered, _NARROWEST_GRIDDED)
    grid = tuple(min(n, width + 2 * _MARGIN) for n in series.grid)
    frame, point = np.nonzero(mask & (np.abs(points) <= np.array(grid) / 2).all(-1))
    kspace = _gridded(series.kspace[0][frame, :, point].T, points[frame, point], grid=grid)
    return kspace[:, *block(grid, (width,) * len(grid))]


@interpreted()
def outer_noise(series: Series) -> Array:
    """`noise_level`, at any scale of the data."""
    peak = jnp.abs(series.kspace).max()
    return peak * noise_level(safe_divide(series.kspace, peak).swapaxes(0, 1), series.mask, series.radius())


def slice_maps(stack: Series, index: Any, sets: int, width: int | None = None) -> tuple[Any, Doubt]:
    """The maps that a slice's echoes and frames share, as ``(sets, coils, *grid)``, and whether it folds."""
    one, coils = part_of(stack, index), stack.kspace.shape[3]
    cure = "use sets=2" if one.points is None else "give a larger shape=, or use sets=2"
    if is_concrete(one.kspace) and not one.kspace.any():
        return np.zeros((sets, coils, *one.grid), one.kspace.dtype), Doubt(False, _FOLDED + cure)
    if one.points is None:
        region, reference = _cartesian_regions(one, part_of(stack, 0), width)
    else:
        region = reference = _gridded_region(one, width)
    find = partial(espirit, region, reference, outer_noise(first := part_of(one, 0)))
    maps, folded = jax.device_get(find(grid=one.grid, sets=sets))
    seems_folded = (folded > _MOST_FOLDED) & (sets == 1 and coils > 3)
    # Gaps between the samples of a trajectory leave errors in the gridded centre that look like folding.
    if one.points is not None and is_eager(one) and seems_folded and (middle := Centre.of(first)):
        seems_folded = _needs_two_sets(middle, np.asarray(find(grid=middle.grid, sets=2)[0]))
    return maps, Doubt(seems_folded, _FOLDED + cure)


def _needs_two_sets(middle: Centre, maps: np.ndarray) -> np.bool_:
    """Whether both sets of ``maps`` predict held-out samples clearly better than the first alone."""
    readouts, prior = middle.readouts(maps.shape[1]), TV(axes=tuple(range(2, maps.ndim)))

    def held_out_error(maps: np.ndarray) -> Any:
        A = readouts @ Sensitivities(jnp.asarray(maps[None]), len(middle.kspace))
        with progress.told_to(None):
            return run(
                Problem(A, jnp.asarray(middle.kspace), Squares(), None, prior), Solver(0.1, 100)
            ).holdout

    one, two = held_out_error(np.stack([maps[0], 0 * maps[1]])), held_out_error(maps)
    return np.less(two, _BETTER_WITH_TWO * np.asarray(one))


def stack_maps(stack: Series, sets: int, width: int | None = None) -> tuple[Any, Doubt]:
    """`slice_maps` of every slice, as ``(slices, 1, 1, sets, coils, *grid)``."""
    count, find = len(stack.kspace), partial(slice_maps, stack, sets=sets, width=width)
    # Calibration needs a concrete mask and trajectory, which a compiled loop keeps only if they are common.
    known = [array for array in (stack.mask, stack.points) if array is not None and is_concrete(array)]
    if count > 1 and not is_concrete(stack) and all(map(is_common, known)):
        maps, doubt = lax.map(find, jnp.arange(count))
    else:
        maps, doubt = jax.tree.map(lambda *each: array_namespace(each).stack(each), *map(find, range(count)))
    return maps[:, None, None], doubt.replace(holds=doubt.holds.any())
