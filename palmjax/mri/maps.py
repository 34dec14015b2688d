"""The coil maps of one slice: which of its samples calibrate them, on the grid or off it."""

import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.sparse.linalg import cg

from palmjax.core.blocks import safe_divide
from palmjax.core.checks import array_namespace, as_count, is_concrete
from palmjax.core.compiling import compiled
from palmjax.core.types import Shape
from palmjax.mri.calibration import NARROWEST, WIDEST, block, calibration_block
from palmjax.mri.espirit import espirit
from palmjax.mri.noise import noise_level
from palmjax.mri.scan import Scan, each_of, part_of
from palmjax.ops.physics.coils import Readouts, centre

_MOST_FOLDED = 0.05  # of the object
_MARGIN = 4  # cells of k-space that are fitted around the block, since its rim depends on them
_GRIDDING_STEPS = 20
_WIDEST_GAP = 1.0  # cells from a point of the block to the nearest sample
_NARROWEST_GRIDDED = 12
_WIDEST_GRIDDED = {2: 48, 3: WIDEST}


def _sizes(found: tuple[slice, ...]) -> Shape:
    return tuple(part.stop - part.start for part in found)


def _cartesian_block(scan: Scan, width: int | None) -> tuple[Any, tuple[slice, ...]]:
    """Which samples of the echoes and frames to average, and the block that they fill.

    The first frame with a wide enough centre serves, since motion and phase spoil an average. Failing that,
    the average over the frames of the first echo does, and then that over all the echoes.
    """
    echoes, frames = scan.mask.shape[:2]
    order = np.arange(echoes * frames).reshape(echoes, frames, *(1,) * len(scan.grid))
    if not is_concrete(scan.mask):
        if width is None:
            raise TypeError(
                "the calibration region fixes a shape, and traced k-space hides it; "
                "pass a concrete mask=, or find the maps by coil_maps(kspace, calibration=width)"
            )
        return scan.mask & (order < frames), block(scan.grid, (width,) * len(scan.grid))
    choices = [*(order == index for index in range(order.size)), order < frames, order >= 0]
    total = abs(scan.kspace).sum((0, 1))
    blocks = [
        calibration_block((scan.mask & chosen).any((0, 1)), total, width or WIDEST) for chosen in choices
    ]
    widths = [
        min(size + WIDEST * (size == n) for size, n in zip(_sizes(b), scan.grid, strict=True)) for b in blocks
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
    return scan.mask & choices[best], blocks[best]


def _cartesian_regions(scan: Scan, first: Scan, width: int | None) -> list[Any]:
    used, found = _cartesian_block(scan, width)
    used = used[:, :, None][..., *found]
    count = array_namespace(used).maximum(used.sum((0, 1)), 1).astype(scan.kspace.real.dtype)
    return [(one.kspace[..., *found] * used).sum((0, 1)) / count for one in (scan, first)]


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


def _gridded_region(scan: Scan, width: int | None) -> Any:
    """The centre of k-space from the frames of the first echo together."""
    if not is_concrete((scan.points, scan.mask)):
        raise TypeError(
            "finding coil maps needs a concrete trajectory and a concrete mask=; or give the maps"
        )
    points, mask = scan.points[0], scan.mask[0]
    reach = np.abs(points).max(-1)
    if width is None:
        near = points[mask & (reach < _WIDEST_GRIDDED[len(scan.grid)] // 2 + 2)]
        if (covered := _covered_width(near, scan.grid) if len(near) else 0) < NARROWEST - 2:
            raise ValueError(
                "the trajectory leaves gaps in the centre of k-space, so coil maps cannot be estimated; "
                "check its units and the image's size, or give the maps"
            )
        width = max(covered, _NARROWEST_GRIDDED)
    grid = tuple(min(n, width + 2 * _MARGIN) for n in scan.grid)
    frame, point = np.nonzero(mask & (np.abs(points) <= np.array(grid) / 2).all(-1))
    kspace = _gridded(scan.kspace[0][frame, :, point].T, points[frame, point], grid=grid)
    return kspace[:, *block(grid, (width,) * len(grid))]


@compiled()
def _noise(scan: Scan) -> Array:
    peak = jnp.abs(scan.kspace).max()
    return peak * noise_level(safe_divide(scan.kspace, peak).swapaxes(0, 1), scan.mask, scan.radius())


def with_maps(scan: Scan, first: Scan, sets: int, calibration: int | None = None) -> Scan:
    """One slice with the maps that its echoes and frames share. ``first`` is the first slice of its stack."""
    echoes, _, coils = scan.kspace.shape[:3]
    if sets > 1 and sets >= coils:
        raise ValueError(f"{sets} sets of maps need more than {sets} coils, but there are {coils}")
    if scan.maps is not None or coils == 1:
        return scan
    width = None if calibration is None else as_count(calibration, "calibration", least=NARROWEST)
    if is_concrete(scan.kspace) and not scan.kspace.any():
        maps: Any = np.zeros((sets, coils, *scan.grid), scan.kspace.dtype)
    else:
        region, reference = (
            _cartesian_regions(scan, first, width)
            if scan.points is None
            else [_gridded_region(scan, width)] * 2
        )
        maps, folded = espirit(region, reference, _noise(part_of(scan, 0)), grid=scan.grid, sets=sets)

        if sets == 1 and coils > 3 and is_concrete(folded) and folded > _MOST_FOLDED:
            cure = (
                "use sets=2 or --sets 2"
                if scan.points is None
                else "give a larger shape, or use sets=2 or --sets 2"
            )
            warnings.warn(
                "the object seems larger than the field of view, and one set of coil maps cannot explain "
                f"where it folds over; {cure}",
                stacklevel=2,
            )
    maps = np.asarray(maps) if is_concrete(maps) else maps
    return scan.replace(maps=array_namespace(maps).broadcast_to(maps, (echoes, 1, *maps.shape)))


def stack_maps(stack: Scan, sets: int, calibration: int | None = None) -> Any:
    """The maps of every slice, of shape ``(slices, 1, 1, sets, coils, *grid)``."""
    return each_of(lambda scan: with_maps(scan, part_of(stack, 0), sets, calibration).maps[:1], stack)
