"""What a scan does not say of its scanner: the axis, its tilt, shifts of the views, rings, and the grid."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.ndimage import maximum_filter1d, median_filter

from palmjax.core.threads import imap
from palmjax.core.types import AnyArray, PyTree
from palmjax.ct.axis import classical_centre, mean_slice, size_holding
from palmjax.ct.correction import Sinograms, binned_along
from palmjax.ct.geometry import Geometry, along_arc
from palmjax.fits.squares import Squares
from palmjax.ops.base import Operator
from palmjax.ops.physics.radon import Radon
from palmjax.priors.total_variation import TV
from palmjax.solver.calibration.corrections import Corrected, best_start, corrected, entries
from palmjax.solver.calibration.descent import descend
from palmjax.solver.calibration.probing import probe
from palmjax.solver.calibration.trials import Instrument, Trial, Trials
from palmjax.solver.problem import Problem
from palmjax.solver.report import Doubt

_FEWEST_BINS, _COARSEST = 64, 4  # The geometry is found on detectors binned by at most this.
_RING_VIEWS, _QUICK_VIEWS = 64, 128
_WIDE_ARC = np.deg2rad(150)
_CANDIDATES = 24
_SHARP = 0.01  # of the peak of the mean view, for its second difference
_WALL = 0.05  # of that peak, for that difference and for a ring
_WITHIN = 1.0  # pixels
_ABOUT_MIDDLE = 0.06  # detectors; an estimate is seldom better than that
_CLEARLY = 0.05  # of the held-out error

_MISPLACED = (
    "a rotation axis at detector {:.1f} fits the data better than the given {:.1f}, so the image may be "
    "smeared; leave out centre= to have it found"
)
_UNTOLD = (
    "the data cannot tell where the rotation axis is{}, so the image may be displaced and smeared; detector "
    "{{:.1f}} was taken. Give centre= if you know it"
)


class Found(NamedTuple):
    calibration: dict[str, Any]
    doubts: tuple[Doubt, ...] = ()


class _Scanner(Instrument):
    """A few slices, which share the axis and the shifts of the views. All is in pixels."""

    A: Radon
    values: Array
    heights: AnyArray
    motions: AnyArray
    """Orthonormal shifts of the views that only move the axis or the image."""

    def shifts(self, given: AnyArray) -> AnyArray:
        return given - ((self.motions * given[None]).sum(1, keepdims=True) * self.motions).sum(0)

    def at(self, theta: PyTree) -> tuple[Operator, Array]:
        moved = theta["centre"] + theta["tilt"] * self.heights[:, None] + self.shifts(theta["shifts"])[None]
        A = self.A.replace(centre=self.A.centre + moved.reshape(self.A.centre.shape))
        return A, (self.values - theta["rings"][:, None]).reshape(A.out_shape)


def _trials(few: Sinograms, A: Radon, heights: np.ndarray) -> tuple[Trials, _Scanner]:
    (count, views, detectors), angles, real = few.values.shape, np.asarray(A.angles), few.values.dtype
    motions = np.linalg.qr(np.stack([np.ones(views), np.cos(angles), np.sin(angles)], 1))[0].T
    if count == 1:  # As the reconstruction poses it, so that on a fine grid the two share their programs.
        A = A.replace(
            in_shape=A.in_shape[1:], out_shape=A.out_shape[1:], centre=jnp.asarray(np.ravel(A.centre))
        )
    scanner = _Scanner(A, jnp.asarray(few.values), heights.astype(real), motions.astype(real))
    b, sound = (each.reshape(A.out_shape) for each in few)
    problem = Problem(A, jnp.asarray(b), Squares(weights=sound), None, TV((0, None), axes=(-2, -1)))
    start = {"centre": 0.0, "tilt": 0.0, "shifts": np.zeros(views), "rings": np.zeros((count, detectors))}
    return Trials(scanner, problem, start), scanner


def _corrected(
    trials: Trials, scanner: _Scanner, trial: Trial, names: list[str], always: list[str]
) -> Corrected:
    """Pixels blur the rim of a round object alike in all views, so an error there is a weak sign of rings.

    Large rings at a rim on both sides of the axis have taken up the wall of a tube, so it is then given none.
    """
    profiles, is_ring = np.asarray(scanner.values).mean(1), entries(trials, ["rings"])
    slopes = median_filter(np.diff(profiles, prepend=profiles[:, :1]), (1, 3))  # That removes any rings.
    bends = maximum_filter1d(abs(np.diff(slopes, append=slopes[:, -1:])), 5)
    is_rim = bends > np.maximum(_SHARP * profiles.max(), np.percentile(bends, 60, axis=1, keepdims=True))

    def sparing(where: np.ndarray) -> np.ndarray:
        mask = ~is_ring
        mask[is_ring] = ~where.ravel()
        return mask

    search = partial(
        corrected, trials, trial, names, sparse=["rings"], always=always, telling=sparing(is_rim)
    )
    theta, places = trials.tree((found := search()).trial.theta), np.arange(profiles.shape[1])
    axes = np.asarray(scanner.A.centre).reshape(len(profiles), -1).mean(1)
    axes = axes + theta["centre"] + theta["tilt"] * scanner.heights

    def is_paired(sizes: np.ndarray) -> np.ndarray:
        mirrored = [np.interp(2 * axis - places, places, row) for axis, row in zip(axes, sizes, strict=True)]
        return np.minimum(sizes, mirrored) > _WALL * profiles.max(1, keepdims=True)

    is_wall, is_taken = is_rim & is_paired(bends), is_paired(maximum_filter1d(abs(theta["rings"]), 3))
    return search(free=sparing(is_wall)) if (is_wall & is_taken).any() else found


def _taken(sinograms: Sinograms, slices: Any) -> Sinograms:
    return jax.tree.map(lambda each: each[slices], sinograms)


def _representatives(sinograms: Sinograms) -> np.ndarray:
    """Up to three slices, from the bottom, the middle and the top of the object."""
    masses = np.maximum(sinograms.values.sum((1, 2)), 0).cumsum()
    return np.unique(np.searchsorted(masses, masses[-1] * np.array([0.1, 0.5, 0.9])))


def _axes(
    few: Sinograms, heights: np.ndarray, angles: np.ndarray, overall: float | None
) -> list[tuple[float, float]]:
    """Pairs of an axis and a tilt to start from, the likeliest first. ``overall`` is a classical estimate."""
    count, is_wide = few.values.shape[2], along_arc(angles)[1] >= _WIDE_ARC
    each = [classical_centre(_taken(few, index), angles) for index in range(len(heights))]
    if overall is None:
        return [((count - 1) / 2, 0), *((c, 0) for c in np.linspace(0.1, 0.9, _CANDIDATES) * (count - 1))]
    # The middle is the scanner's description, which stands unless the estimate is clearly better.
    is_middle, axes = abs(overall - (count - 1) / 2) < _ABOUT_MIDDLE, [((count - 1) / 2, 0.0), (overall, 0.0)]
    axes = axes[:1] if is_middle else axes[1:] if is_wide else axes
    if None not in each and np.ptp(np.array(each)) > _WITHIN:
        axes.append(tuple(np.polyfit(heights, np.array(each), 1)[::-1]))
    return axes


def find_geometry(
    sinograms: Sinograms, geometry: Geometry, centre: float | None, size: int | None, *, is_quick: bool
) -> Found:
    """In the scan's own detectors. ``sinograms`` are not binned. What is given is held fixed.

    A quick look gets no rings; and of a large scan only the axis, from fewer views and coarser bins.
    """
    chosen, angles = _representatives(sinograms), np.asarray(geometry.angles)
    middle, is_wide = chosen[len(chosen) // 2], bool(along_arc(angles)[1] >= _WIDE_ARC)
    overall = classical_centre(mean_slice(sinograms), angles)
    if centre is None:
        axes = _axes(_taken(sinograms, chosen), chosen - middle, angles, overall)
    else:
        is_disputed = overall is not None and abs(overall - centre) > _WITHIN / 2 * geometry.bin
        axes = [(centre, 0.0), (overall or 0.0, 0.0)][: 1 + is_disputed]
    is_scanned, first = len(axes) >= _CANDIDATES, axes[0][0]

    stride = math.ceil(len(angles) / _QUICK_VIEWS) if is_quick else 1
    factor = int(np.clip(geometry.bins // _FEWEST_BINS, 1, None if is_quick else _COARSEST))
    coarse = geometry.replace(bin=geometry.bin * factor, angles=angles[::stride])
    few = binned_along(_taken(sinograms, np.s_[chosen, ::stride]), coarse.bin, 2)

    def holding(centre: float) -> int:
        wanted = size_holding(few, (centre - (coarse.bin - 1) / 2) / coarse.bin, coarse.widest)
        return wanted if size is None else math.ceil(size / factor)

    def on_grid(side: int) -> tuple[Trials, _Scanner]:
        A = coarse.scanner(side, np.full(few.values.shape[:2], first), few.values.dtype)
        return _trials(few, A, chosen - middle)

    side = holding(first)
    trials, scanner = on_grid(side)
    if not trials.can_judge:
        untold = Doubt(is_scanned, _UNTOLD.format(""), (first,))
        return Found({"centre": first, "size": size or geometry.bins}, (untold,))
    along, tilted = entries(trials, ["centre"]), entries(trials, ["tilt"])
    starts = [((c - first) * along + tilt * tilted) / coarse.bin for c, tilt in axes]
    trial = best_start(trials, starts) if centre is None else best_start(trials, starts, by=_CLEARLY)
    if centre is not None and trial.theta.any():  # Other corrections would only hide that.
        misplaced = Doubt(True, _MISPLACED, (axes[1][0], centre))
        return Found({"centre": centre, "size": size or geometry.bins}, (misplaced,))
    if is_scanned and trial.theta.any():  # A candidate is only a start, however little a better one gains.
        trial = descend(trials, trial, along, np.zeros_like(along))
    names = ["centre", "tilt"][: len(chosen)] if centre is None else []
    has_rings = is_wide and not is_quick  # On a short arc, an edge stays at one detector as a ring does.
    others = ["shifts"] * (stride == 1) + ["rings"] * has_rings
    trial, kept = _corrected(trials, scanner, trial, [*names, *others], always=names[:1])
    doubts: tuple[Doubt, ...] = ()
    if centre is None and (is_scanned or not is_wide):
        trial, reach, _ = probe(trials, trial, along, _WITHIN / factor, coarse.bins / 8)
        within = "" if np.isinf(reach) else f" to within {reach * coarse.bin:g} detectors"
        axis = first + coarse.bin * float(trial.theta[along][0])
        doubts = (Doubt(reach > _WITHIN / factor, _UNTOLD.format(within), (axis,)),)

    theta = trials.tree(trial.theta)
    axis, tilt = first + coarse.bin * float(theta["centre"]), coarse.bin * float(theta["tilt"])
    found: dict[str, Any] = {"centre": float(axis + tilt * ((len(sinograms.values) - 1) / 2 - middle))}
    found |= {"tilt": tilt} if tilt else {}
    found |= {"shifts": coarse.bin * np.asarray(scanner.shifts(theta["shifts"]))} if "shifts" in kept else {}
    if size is None:
        is_wider = side > coarse.bins and _beats_anew(trial, on_grid(coarse.bins)[0], trials)
        size = geometry.bins + is_wider * factor * (holding(axis) - coarse.bins)
    found["size"] = size
    if has_rings and factor == 1 and len(sinograms.values) == 1:
        found |= {"rings": theta["rings"]} if "rings" in kept else {}
    elif has_rings and (factor > 1 or "rings" in kept):
        found |= _find_rings(sinograms, geometry, found, middle)
    return Found(found, doubts)


def _beats_anew(trial: Trial, others: Trials, own: Trials) -> bool:
    """Whether the trial's grid predicts better than another, when both start cold."""
    ours, theirs = (each.solve(trial.theta, None, trial.noise, effort=3) for each in (own, others))
    return ours.beats(theirs)


def axes_of(calibration: dict[str, Any], count: int, views: int) -> AnyArray:
    """Where each view of each of ``count`` slices shows the axis: ``(slices, views)``."""
    tilted = calibration.get("tilt", 0) * (np.arange(count)[:, None] - (count - 1) / 2)
    return calibration["centre"] + tilted + calibration.get("shifts", np.zeros(views))[None]


def _find_rings(sinograms: Sinograms, geometry: Geometry, found: dict[str, Any], leading: int) -> PyTree:
    """Each slice has its own, which need all its detectors. They are sought only if the leading one has any.

    The mean of neighbouring views is a view of the object blurred about the axis, and has the same rings.
    """
    count, views, _ = sinograms.values.shape
    along = along_arc(np.asarray(geometry.angles))[0]
    order, group, axes = np.argsort(along), math.ceil(views / _RING_VIEWS), axes_of(found, count, views)

    def grouped(values: AnyArray) -> AnyArray:
        return values[order][: views // group * group].reshape(-1, group).mean(1)

    fewer = geometry.replace(angles=(grouped(along) + (geometry.angles - along)[0]) % (2 * np.pi))

    def rings_of(index: int) -> np.ndarray:
        one = binned_along(_taken(_taken(sinograms, [index]), np.s_[:, order]), geometry.bin, 2)
        one = binned_along(one, group, 1)
        A = fewer.scanner(found["size"], grouped(axes[index])[None], one.values.dtype)
        none = np.zeros(geometry.bins, one.values.dtype)
        if not one.sound.any():
            return none
        trials, scanner = _trials(one, A, np.zeros(1))
        if not trials.can_judge:
            return none
        trial = _corrected(trials, scanner, trials.settled(trials.start), ["rings"], always=[]).trial
        return trials.tree(trial.theta)["rings"][0]

    if not (first := rings_of(leading)).any():
        return {}
    others = list(imap(rings_of, [index for index in range(count) if index != leading]))
    return {"rings": np.stack([*others[:leading], first, *others[leading:]])}
