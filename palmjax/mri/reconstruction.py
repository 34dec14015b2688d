"""`reconstruct` and `coil_maps`: from a user's arrays, slice by slice, and back to their layout."""

import copy
import dataclasses
from collections.abc import Mapping
from typing import Any

import jax
from jax import Array

from palmjax.core import progress as stages
from palmjax.core.checks import array_namespace, as_array, as_count
from palmjax.core.compiling import is_eager, standard_promotion
from palmjax.core.progress import Progress, showing
from palmjax.core.types import Numbers, PyTree, ShapeLike
from palmjax.files.kspace import middle
from palmjax.fits.squares import Squares
from palmjax.learning.method import as_network
from palmjax.learning.network.network import Unrolled
from palmjax.mri.calibration import NARROWEST
from palmjax.mri.maps import outer_noise, stack_maps
from palmjax.mri.posing import Options, pose_by_index
from palmjax.mri.priors import TEMPORAL, as_names
from palmjax.mri.scan import Scan
from palmjax.mri.series import part_of, scatter_sets
from palmjax.mri.timing import Timing
from palmjax.priors.base import Prior
from palmjax.solver.arguments import as_mu
from palmjax.solver.calibration.corrections import as_given
from palmjax.solver.report import Report, warn, warn_of
from palmjax.solver.run import Solver
from palmjax.solver.settings import DefaultSteps, DefaultTol
from palmjax.solver.stacks import run_stack

_TOLERANCE, _MAX_ITER = DefaultTol(1e-2), DefaultSteps(3000)


def reconstruct(
    kspace: Numbers | Scan,
    maps: Numbers | None = None,
    *,
    axes: str | None = None,
    mask: Numbers | None = None,
    centred: bool | None = None,
    trajectory: Numbers | None = None,
    shape: ShapeLike | None = None,
    units: str | None = None,
    noise: Numbers | None = None,
    virtual_coils: int | None = None,
    sets: int | None = None,
    calibrate: bool | Mapping[str, Numbers] = True,
    prior: str | Prior | None = None,
    mu: Numbers = "auto",
    nonneg: bool = False,
    model: str | Unrolled | None = None,
    tol: Numbers = _TOLERANCE,
    max_iter: int = _MAX_ITER,
    report: bool = False,
    progress: Progress = None,
) -> PyTree:
    """Reconstruct undersampled k-space: ``min P(x) + ‖F(maps · x) − kspace‖² / (2μ)``.

    ``F`` is the orthonormal Fourier transform, on a mask or along a trajectory. The result is the complex
    image on the data's own scale. It has the axes of ``kspace`` but for the coils, with an image in the place
    of a trajectory's samples. Fully sampled Cartesian data gives the plain image, unless ``mu`` is a number.

    Args:
        kspace: Zero where it was not sampled. Or a `Scan` from `read`, in which the arguments up to ``sets``
            take the place of its own.
        maps: The coils' sensitivities, in the shape of the coil images. Axes of slices, echoes and frames may
            be left out, and one of sets may come first. By default those of `coil_maps`.
        axes: One letter for each axis: ``c`` for coils, ``s`` for slices or other independent images, ``e``
            for echoes, ``t`` for frames, ``x``, ``y`` and ``z``, in any order, for k-space, and ``k`` for
            samples along a trajectory. One image needs none, if its shape and data leave no doubt.
        mask: True for the samples to use, in the shape of one image's or broadcast against ``kspace``.
            By default those that are not zero in every coil.
        centred: Whether the origins of the image and of k-space are at index ``size // 2``, or else at 0.
            By default they are, and k-space that looks otherwise is refused.
        trajectory: The place of each sample, in the shape of ``kspace`` without its coils: as ``kx + i·ky``,
            or with a first or last axis of coordinates, in the order of the image's axes.
        shape: The size of the image for a trajectory. By default the trajectory tells it.
        units: Those of the trajectory: ``"fov"`` for cycles per field of view, as in BART; ``"pixel"`` for
            ±0.5; or ``"radians"`` for ±π. By default its reach tells them.
        noise: For whitening the coils: samples of pure noise, their covariance, ``"auto"`` to estimate that
            from ``kspace``, or ``"white"`` for none. The default is ``"auto"`` if ``mu`` is.
        virtual_coils: Compress the coils to so many principal components, to save time and memory.
        sets: 2 for an object larger than the field of view. The result then has a first axis of two images,
            one for each set of maps.
        calibrate: Whether to look for gradient delays and a phase in each readout of a trajectory. Or the
            ``calibration`` of an earlier report, to use instead. Under ``jit``, ``vmap`` and ``grad`` nothing
            is looked for.
        prior: ``"tv"``, ``"wavelet"``, and across frames ``"time"`` or ``"lowrank"``, or several joined by
            ``+``; these see the image less its smooth phase. The default is ``"tv"``, or ``"tv+time"`` for
            frames. A `palmjax.Prior` sees the image itself, after any axes of frames and of sets.
        mu: The weight of the prior; ``"auto"`` suits it to the scale and the noise of each slice.
        nonneg: Return a real, non-negative image. Any smooth phase is fitted, and left out.
        model: ``"natural"`` or a trained network, to run in place of the solver.
        tol: The bound on the relative duality gap. Images settle long before the gap does. Under a
            derivative, the default is 1e-4.
        max_iter: The most steps for each slice.
        report: Return the image and its `palmjax.Report`, with an entry in ``report.slices`` for each echo of
            each slice. The held-out error and the noise are those of the strongest, by one more solve; fully
            sampled data has neither. ``report.calibration["noise"]`` is the level of the outermost samples,
            beside any ``"delays"`` and ``"phases"`` that were corrected.
        progress: True for a bar, False for none, or a function ``(share, detail)``. By default a long solve
            shows a bar on a terminal.

    Warns:
        ConvergenceWarning: If, on concrete values, a slice ends without meeting ``tol``.
        ModelWarning: If the object seems to fold over, the image's size is a guess, or, with a report,
            the image does not explain the samples.

    >>> import numpy as np, palmjax as pj
    >>> kspace = pj.mri.operator(np.ones((4, 5), bool)) @ np.arange(20).reshape(4, 5)
    >>> abs(pj.mri.reconstruct(kspace))[1].round().tolist()
    [5.0, 6.0, 7.0, 8.0, 9.0]
    """
    weight, names = as_mu(mu, Squares()), () if isinstance(prior, Prior | None) else as_names(prior)
    net = None if model is None else as_network(model, prior=prior is not None, mu=weight is not None)
    if virtual_coils is not None:
        virtual_coils = as_count(virtual_coils, "virtual_coils", least=as_count(sets or 1, "sets"))
    sampling = {"mask": mask, "centred": centred, "trajectory": trajectory, "shape": shape, "units": units}
    scan = _as_scan(kspace, bool(virtual_coils), axes=axes, maps=maps, noise=noise, sets=sets, **sampling)
    scan = _regrouped(scan, names, by_network=net is not None)
    if prior is None:
        prior = "tv+time" if scan.layout.frames > 1 else "tv"
    options = Options(prior, weight, bool(nonneg), net, Solver(tol, max_iter), virtual_coils)
    with showing(progress, "Reconstructing"):
        scan, faults = _calibrated(scan, calibrate)
        with stages.portion(bool(faults), 1 + 3 * bool(faults), size=1 + 2 * bool(faults)):
            image, found = _run(scan, options, report)
    found = found.replace(calibration=found.calibration | faults)
    warn(found)
    return (image, found) if report else image


def _as_scan(kspace: Numbers | Scan, has_coils: bool, **arguments: Any) -> Scan:
    given = {name: value for name, value in arguments.items() if value is not None}
    if isinstance(kspace, Scan):
        return dataclasses.replace(kspace, **given) if given else kspace
    return Scan(kspace, has_coils=has_coils, **given)


def _regrouped(scan: Scan, priors: tuple[str, ...], *, by_network: bool) -> Scan:
    """With ``t`` marking what is solved together, and ``e`` what only shares maps."""
    if by_network and scan.layout.frames > 1:
        return dataclasses.replace(scan, axes=scan.axes.replace("t", "e"))
    if scan.layout.frames > 1 or not set(priors) & set(TEMPORAL):
        return scan
    if scan.layout.echoes == 1:
        raise ValueError(f"the prior {'+'.join(priors)} needs frames or echoes; mark their axis with t or e")
    return dataclasses.replace(scan, axes=scan.axes.replace("e", "t"))


def _strongest(scan: Scan) -> Any:
    """The index of a series, counted through the echoes. Slices at the ends may hold nothing but noise."""
    return abs(scan.stack.kspace).reshape(scan.layout.slices * scan.layout.echoes, -1).max(1).argmax()


def _calibrated(scan: Scan, calibrate: object) -> tuple[Scan, dict[str, Any]]:
    """The scan without the faults of its timing, and those faults."""
    timing = Timing.of(scan.stack, scan.sample_shape)
    faults = as_given(calibrate, timing.shapes if timing else {}, also=("noise",))
    if timing and calibrate is True and is_eager(scan.stack):
        with stages.portion(0, 4, "calibrating"):
            faults = timing.find(_strongest(scan))
    if timing and faults:
        scan = copy.copy(scan)
        scan.stack = timing.applied(faults)
    return scan, faults


@standard_promotion
def _run(scan: Scan, options: Options, report: bool) -> tuple[Array, Report]:
    kspace, layout = scan.stack.kspace, scan.image_layout
    count = layout.slices * layout.echoes
    strongest = _strongest(scan) if report and count > 1 else 0
    indices = array_namespace(strongest).arange(count)
    images, found = run_stack(pose_by_index(scan, options), indices, leading=strongest, report=report)
    if report:
        index, echo = divmod(strongest, layout.echoes)
        series = part_of(part_of(scan.stack.replace(maps=None), index), echo)
        found = found.replace(calibration={"noise": jax.device_get(outer_noise(series))})
    images = middle(images.reshape(*kspace.shape[:2], *images.shape[1:]), layout.grid)
    return as_array(scatter_sets(images, layout), "the image"), found


def coil_maps(
    kspace: Numbers | Scan,
    *,
    axes: str | None = None,
    mask: Numbers | None = None,
    centred: bool | None = None,
    trajectory: Numbers | None = None,
    shape: ShapeLike | None = None,
    units: str | None = None,
    sets: int | None = None,
    calibrate: bool | Mapping[str, Numbers] = True,
    calibration: int | None = None,
) -> Array:
    """Estimate the coils' sensitivities by ESPIRiT, for each slice, in the shape of the coil images.

    Their squared magnitudes add up to 1 in the object, and they are zero well outside it. Their phase is
    relative to the first principal component of the coils. Echoes and frames share them, so those axes have
    length 1. Several sets are stacked on a first axis.

    Args:
        kspace: As for `reconstruct`, and likewise the arguments up to ``calibrate``.
        calibration: The width of the fully sampled centre to use. By default all of it, up to 24; that
            needs concrete ``kspace`` or a concrete ``mask``.

    Raises:
        ValueError: If the centre of k-space is not fully sampled.
    """
    sampling = {"mask": mask, "centred": centred, "trajectory": trajectory, "shape": shape, "units": units}
    scan = _as_scan(kspace, True, axes=axes, sets=sets, **sampling)
    if scan.layout.coils == 1:
        raise ValueError(f"coil maps need several coils, but kspace is {scan.layout}")
    width = None if calibration is None else as_count(calibration, "calibration", least=NARROWEST)
    scan = _calibrated(scan, calibrate)[0]
    maps, folded = standard_promotion(stack_maps)(scan.calibration_stack(), scan.sets or 1, width)
    warn_of((*scan.doubts, folded))
    return as_array(scatter_sets(maps, scan.layout.shared_by("et")), "maps")
