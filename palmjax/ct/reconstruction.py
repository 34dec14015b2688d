"""From a scan to its slices."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from palmjax.core.checks import array_namespace, as_count, as_finite, is_concrete
from palmjax.core.progress import Progress, showing
from palmjax.core.types import AnyArray, Numbers, PyTree
from palmjax.ct.axis import find_centre
from palmjax.ct.correction import Sinograms
from palmjax.ct.scan import Scan, sinograms_of
from palmjax.files.errors import FileError
from palmjax.files.limits import check_size, dense_bytes
from palmjax.fits.squares import Squares
from palmjax.imaging.binning import binned
from palmjax.imaging.posing import MAX_ITER, TOLERANCE, pose_image
from palmjax.learning.network.network import Unrolled
from palmjax.ops.physics.radon import Radon
from palmjax.priors.own import PriorLike
from palmjax.solver.measurements import Measurements
from palmjax.solver.problem import Problem
from palmjax.solver.report import Doubt, warn
from palmjax.solver.run import Method
from palmjax.solver.stacks import run_stack

_WORKING_BYTES_PER_PIXEL = 128

_LEFT_OUT = "{:,} of {:,} values are from dead or stuck pixels, and left out"
_EMPTY = "no detector is sound in {} of {} slices, which are left at zero; the first is slice {}"


def reconstruct(
    data: Scan | Numbers,
    angles: Numbers | None = None,
    *,
    white: Numbers | None = None,
    dark: Numbers | None = None,
    centre: Numbers | None = None,
    bin: int = 1,
    mu: Numbers = "auto",
    prior: PriorLike = None,
    model: str | Unrolled | None = None,
    tol: Numbers = TOLERANCE,
    max_iter: int = MAX_ITER,
    report: bool = False,
    progress: Progress = None,
    devices: Sequence[jax.Device] | None = None,
) -> PyTree:
    """The slices of a parallel-beam scan: ``(n, n)`` from a sinogram, and else ``(slices, n, n)``.

    A slice is as wide as the detector, has the rotation axis in its middle, and holds the attenuation per
    detector width, which is never negative. Dead and stuck pixels are left out, with a warning. Given a
    ``centre``, it works under ``jit``, ``vmap`` and ``grad``. ``prior``, ``model``, ``tol``, ``max_iter`` and
    ``progress`` are as in `palmjax.reconstruct`, for each slice.

    Args:
        data: A `Scan`; or an array which, with ``angles`` in radians, ``white`` and ``dark``, makes one.
        centre: The detector at which the rotation axis is seen, from 0. By default, found from the data.
        bin: Average this many detectors, for slices that much smaller. The units stay those of the scan.
        mu: Larger values smooth more. ``"auto"`` chooses one for all, on the slice that attenuates most.
        report: Return a `Report` too. Its ``calibration`` holds the ``"centre"``, and how many values were
            ``"left_out"``.
        devices: Those to share the slices among; by default this process's own. With ``jax.devices()``,
            every process of a cluster must make the same call, and gets the whole result.

    >>> import numpy as np, palmjax as pj
    >>> block, angles = np.pad(np.ones((6, 8)), [(5, 5), (4, 4)]), np.linspace(0, np.pi, 12, endpoint=False)
    >>> sinogram = pj.ops.Radon(block.shape, angles, detectors=16) @ block
    >>> bool(pj.psnr(pj.ct.reconstruct(sinogram, angles), block) > 30)
    True
    """
    scan, factor = _as_scan(data, angles, white, dark), as_count(bin, "bin")
    _check_size(scan, factor)
    sinograms = sinograms_of(scan)
    centre = _centre(centre, sinograms, scan.angles)
    left_out = (~sinograms.sound).sum()
    dead_pixels = Doubt(left_out > 0, _LEFT_OUT, (left_out, sinograms.sound.size))
    sinograms, empty_slices = _with_empty_as_air(_binned(sinograms, factor))
    scanner = _scanner(sinograms, scan.angles, centre, factor)

    def pose(one: Sinograms) -> tuple[Problem, Method]:
        m = Measurements(scanner, one.values, bounds=(0, None), fit=Squares(weights=one.sound))
        return pose_image(m, mu=mu, prior=prior, model=model, tol=tol, max_iter=max_iter)

    densest, devices = sinograms.values.sum((1, 2)).argmax(), tuple(devices or ())
    with showing(progress, "Reconstructing"):
        images, summary = run_stack(pose, sinograms, leading=densest, report=report, devices=devices)
    summary = summary.replace(
        calibration={"centre": centre, "left_out": left_out},
        doubts=(dead_pixels, empty_slices, *summary.doubts),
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


def _check_size(scan: Scan, factor: int) -> None:
    """Slices grow with the square of the detectors, so those of a small scan can exceed the memory limit."""
    count, detectors = math.prod(scan.data.shape[1:-1]), scan.data.shape[-1]
    if factor > detectors:
        raise ValueError(f"the scan has {detectors} detectors, too few for bin={factor}")
    side = detectors // factor
    try:
        check_size("", dense_bytes((side, side), _WORKING_BYTES_PER_PIXEL + 4 * count))
    except FileError as error:
        raise ValueError(f"a result of {count} × {side} × {side} {error.cause}, or else give bin=") from None


def _centre(given: Numbers | None, sinograms: Sinograms, angles: AnyArray) -> AnyArray:
    """In the detectors of the scan, before any binning."""
    if given is None:
        if not is_concrete((sinograms, angles)):
            raise TypeError(
                "the rotation axis cannot be found under jit, vmap or grad; give centre=, for instance "
                "report.calibration['centre'] of a plain call"
            )
        return np.asarray(find_centre(np.asarray(sinograms.values.mean(0)), np.asarray(angles)))
    centre, detectors = as_finite(given, "centre"), sinograms.values.shape[2]
    if centre.ndim or np.iscomplexobj(centre):
        raise ValueError(f"centre must be one real number, not {centre.dtype} of shape {centre.shape}")
    if not is_concrete(centre):
        return centre
    if not 0 <= float(centre) <= detectors - 1:
        raise ValueError(f"the scan has {detectors} detectors, so centre={float(centre):g} is not on them")
    return np.asarray(given, float)


def _binned(sinograms: Sinograms, factor: int) -> Sinograms:
    """Line integrals are in the wider pixels, so that attenuation stays per detector of the scan."""
    if factor == 1:
        return sinograms
    values, share_sound = (binned(each, factor, [2]) for each in sinograms)
    return Sinograms(values / factor, share_sound > 0.5)


def _with_empty_as_air(sinograms: Sinograms) -> tuple[Sinograms, Doubt]:
    """A slice with no sound detector would leave the solver nothing to fit, so it is measured as zero."""
    xp = array_namespace(sinograms)
    is_empty = ~sinograms.sound.any((1, 2), keepdims=True)
    doubt = Doubt(xp.asarray(is_empty.any()), _EMPTY, (is_empty.sum(), is_empty.size, xp.argmax(is_empty)))
    return Sinograms(xp.where(is_empty, 0, sinograms.values), sinograms.sound | is_empty), doubt


def _scanner(sinograms: Sinograms, angles: AnyArray, centre: AnyArray, factor: int) -> Radon:
    """For binned ``sinograms``, and a ``centre`` in the detectors of the scan."""
    xp, side, dtype = array_namespace(angles, centre), sinograms.values.shape[2], sinograms.values.dtype
    binned_centre = (centre - (factor - 1) / 2) / factor  # A bin lies in the middle of its detectors.
    return Radon((side, side), xp.asarray(angles, dtype), side, xp.asarray(binned_centre, dtype))
