"""From a scan to its slices."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from palmjax.core import progress as stages
from palmjax.core.checks import array_namespace, as_count, as_finite, is_concrete
from palmjax.core.compiling import is_eager
from palmjax.core.progress import Progress, showing
from palmjax.core.types import AnyArray, Numbers, PyTree
from palmjax.ct.axis import classical_centre, mean_slice
from palmjax.ct.calibration import axes_of, find_geometry
from palmjax.ct.correction import Sinograms, binned_along
from palmjax.ct.fbp import BackProjection
from palmjax.ct.geometry import Geometry
from palmjax.ct.scan import Scan, sinograms_of
from palmjax.files.errors import FileError
from palmjax.files.limits import check_size, dense_bytes
from palmjax.fits.constraints import Exact
from palmjax.fits.squares import Squares
from palmjax.imaging.posing import MAX_ITER, TOLERANCE, pose_image
from palmjax.learning.network.network import Unrolled
from palmjax.priors.own import PriorLike
from palmjax.priors.sparsity import L1
from palmjax.solver.calibration.corrections import as_given
from palmjax.solver.measurements import Measurements
from palmjax.solver.problem import Problem
from palmjax.solver.report import Doubt, warn
from palmjax.solver.run import Method
from palmjax.solver.stacks import run_stack

_WORKING_BYTES_PER_PIXEL = 128

_LEFT_OUT = "{:,} of {:,} values are from dead or stuck pixels or blocked views, and left out"
_EMPTY = "no detector is sound in {} of {} slices, which are left at zero; the first is slice {}"


def reconstruct(
    data: Scan | Numbers,
    angles: Numbers | None = None,
    *,
    white: Numbers | None = None,
    dark: Numbers | None = None,
    centre: Numbers | None = None,
    source_distance: Numbers | None = None,
    detector_distance: Numbers | None = None,
    pitch: Numbers | None = None,
    bin: int = 1,
    size: int | None = None,
    calibrate: bool | Mapping[str, Numbers] = True,
    method: Literal["fbp"] | None = None,
    mu: Numbers = "auto",
    prior: PriorLike = None,
    model: str | Unrolled | None = None,
    tol: Numbers = TOLERANCE,
    max_iter: int = MAX_ITER,
    report: bool = False,
    progress: Progress = None,
    devices: Sequence[jax.Device] | None = None,
) -> PyTree:
    """The slices of a scan: ``(n, n)`` from a sinogram, and else ``(slices, n, n)``.

    A slice has the rotation axis in its middle. It is as wide as the detector, or wider if the object is. It
    holds the attenuation per unit of ``pitch``, which is never negative. Dead pixels and blocked views are
    left out, with a warning. ``prior``, ``model``, ``tol``, ``max_iter`` and ``progress`` are as in
    `palmjax.reconstruct`, for each slice.

    Args:
        data: A `Scan`; or an array which, with ``angles`` in radians, ``white`` and ``dark``, makes one.
        centre: The detector at which the rotation axis is seen, from 0. By default, found from the data.
        source_distance: For a fan beam, from the source to the axis.
        detector_distance: For a fan beam, from the axis to the flat detector.
        pitch: Between detectors, in the unit of those two. By default it is that unit.
        bin: Average this many detectors, for slices that much smaller. The units stay those of the scan.
        size: The side of a slice, in pixels, which are as wide as a bin appears at the axis.
        calibrate: Whether to look for the axis, its tilt, shifts of the views, rings and a wider object. Or
            the ``calibration`` of an earlier report, to use instead. Under ``jit``, ``vmap`` and ``grad``
            nothing is looked for, so they need that or a ``centre``.
        method: ``"fbp"`` for a quick look by filtered back-projection, which is calibrated only in part.
        mu: Larger values smooth more. ``"auto"`` chooses one for all, on the slice that attenuates most.
        report: Return a `Report` too. Its ``calibration`` holds the ``"centre"`` of the middle slice, the
            ``"size"``, the width of a ``"pixel"`` and how many values were ``"left_out"``; any
            ``"bin"``; and any ``"tilt"``, ``"shifts"`` and ``"rings"`` that were corrected.
        devices: Those to share the slices among; by default this process's own. With ``jax.devices()``,
            every process of a cluster must make the same call, and gets the whole result.

    >>> import numpy as np, palmjax as pj
    >>> block, angles = np.pad(np.ones((6, 8)), [(5, 5), (4, 4)]), np.linspace(0, np.pi, 12, endpoint=False)
    >>> sinogram = pj.ops.Radon(block.shape, angles, detectors=16) @ block
    >>> bool(pj.psnr(pj.ct.reconstruct(sinogram, angles), block) > 30)
    True
    """
    scan, size = _as_scan(data, angles, white, dark), None if size is None else as_count(size, "size")
    count, (views, *_, detectors) = math.prod(scan.data.shape[1:-1]), scan.data.shape
    if as_count(bin, "bin") > detectors:
        raise ValueError(f"the scan has {detectors} detectors, too few for bin={bin}")
    if method not in (None, "fbp"):
        raise ValueError(f"method must be 'fbp', or be left out for the solver, not {method!r}")
    if method and not (isinstance(mu, str) and prior is None and model is None):
        raise ValueError("method='fbp' takes no mu=, prior= or model=")
    geometry = Geometry.of(scan.angles, detectors, bin, source_distance, detector_distance, pitch)
    shapes = {"centre": (), "tilt": (), "shifts": (views,), "rings": (count, geometry.bins)}
    given = as_given(calibrate, shapes, also=("size", "bin", "pixel", "left_out"))
    if isinstance(calibrate, Mapping):
        centre = given.get("centre") if centre is None else centre
        size = size or _earlier_size(calibrate, geometry)
    _check_size(count, size or geometry.bins)
    sinograms, centre = sinograms_of(scan), _as_centre(centre, detectors)
    left_out = (~sinograms.sound).sum()

    def pose(one_and_axis: tuple[Sinograms, AnyArray]) -> tuple[Problem, Method]:
        one, axis = one_and_axis
        scanner = geometry.scanner(found["size"], axis, one.values.dtype)
        if method:
            return Problem(scanner, jnp.asarray(one.values), Exact(), None, L1()), BackProjection()
        m = Measurements(scanner, one.values, bounds=(0, None), fit=Squares(weights=one.sound))
        return pose_image(m, mu=mu, prior=prior, model=model, tol=tol, max_iter=max_iter)

    with showing(progress, "Reconstructing"):
        if calibrate is True and is_eager((sinograms, geometry, centre)):
            with stages.portion(0, 4, "calibrating"):
                found, doubts = find_geometry(sinograms, geometry, centre, size, is_quick=bool(method))
            _check_size(count, found["size"])
        else:
            centre = _classical(sinograms, scan.angles) if centre is None else centre
            found, doubts = given | {"centre": centre, "size": size or geometry.bins}, ()
        corrected, empty_slices = _corrected(binned_along(sinograms, bin, 2), found, geometry.pixel)
        densest, slices = corrected.values.sum((1, 2)).argmax(), (corrected, axes_of(found, count, views))
        with stages.portion(1, 4, size=3):
            images, summary = run_stack(
                pose, slices, leading=densest, report=report, devices=tuple(devices or ())
            )
    found = found | {"bin": bin} if bin > 1 else found
    dead_pixels = Doubt(left_out > 0, _LEFT_OUT, (left_out, sinograms.sound.size))
    summary = summary.replace(
        noise=None if summary.noise is None else summary.noise * geometry.pixel,
        calibration=found | {"pixel": geometry.pixel, "left_out": left_out},
        doubts=(dead_pixels, empty_slices, *doubts, *summary.doubts),
    )
    warn(summary)
    images = images[0] if scan.data.ndim == 2 else images
    return (images, summary) if report else images


def _as_scan(
    data: Scan | Numbers, angles: Numbers | None, white: Numbers | None, dark: Numbers | None
) -> Scan:
    if isinstance(data, Scan):
        if not (angles is None and white is None and dark is None):
            raise ValueError("a Scan has its own angles, white and dark; give others to palmjax.ct.read")
        return data
    if angles is None:
        raise TypeError("give a Scan, from palmjax.ct.read, or an array and the angles of its views")
    return Scan(data, angles, white, dark)


def _earlier_size(calibration: Mapping[str, Any], geometry: Geometry) -> int:
    """The side of a grid that is as wide as that of an earlier call, which may have had other bins."""
    if "size" not in calibration:
        return geometry.bins
    size, bin = (as_count(calibration.get(name, 1), f"the {name} in calibrate=") for name in ("size", "bin"))
    return max(geometry.bins + round((size - geometry.detectors // bin) * bin / geometry.bin), 1)


def _check_size(count: int, side: int) -> None:
    """Slices grow with the square of the detectors, so those of a small scan can exceed the memory limit."""
    try:
        check_size("", dense_bytes((side, side), _WORKING_BYTES_PER_PIXEL + 4 * count))
    except FileError as error:
        raise ValueError(f"a result of {count} × {side} × {side} {error.cause}, or else give bin=") from None


def _as_centre(given: Numbers | None, detectors: int) -> Any:
    """In the detectors of the scan, before any binning."""
    if given is None:
        return None
    centre = as_finite(given, "centre")
    if centre.ndim or np.iscomplexobj(centre):
        raise ValueError(f"centre must be one real number, not {centre.dtype} of shape {centre.shape}")
    if not is_concrete(centre):
        return centre
    if not 0 <= float(centre) <= detectors - 1:
        raise ValueError(f"the scan has {detectors} detectors, so centre={float(centre):g} is not on them")
    return float(np.asarray(given))


def _classical(sinograms: Sinograms, angles: AnyArray) -> float:
    if not is_concrete((sinograms, angles)):
        raise TypeError(
            "the rotation axis cannot be found under jit, vmap or grad; give centre=, or "
            "calibrate=report.calibration from a plain call"
        )
    mean = mean_slice(sinograms)
    if (centre := classical_centre(mean, np.asarray(angles))) is None:
        raise ValueError(
            "without calibration, finding the rotation axis needs the whole object in every view, or two "
            f"views half a turn apart; give centre= (the middle is {(mean.values.shape[1] - 1) / 2:g})"
        )
    return centre


def _corrected(sinograms: Sinograms, found: dict[str, Any], pixel: float) -> tuple[Sinograms, Doubt]:
    """Without rings, and along pixels of length 1. A slice with no sound detector is measured as zero."""
    values, sound = sinograms
    xp = array_namespace(sinograms, found)
    values = values - found["rings"][:, None].astype(values.dtype) if "rings" in found else values
    is_empty = ~sound.any((1, 2), keepdims=True)
    doubt = Doubt(xp.asarray(is_empty.any()), _EMPTY, (is_empty.sum(), is_empty.size, xp.argmax(is_empty)))
    return Sinograms(xp.where(is_empty, 0, values / pixel), sound | is_empty), doubt
