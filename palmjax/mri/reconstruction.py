"""`reconstruct` and `coil_maps`: from a user's arrays, slice by slice, and back to their layout."""

import warnings
from typing import Any

from jax import Array

from palmjax.core.checks import as_array, as_count, is_concrete
from palmjax.core.compiling import standard_promotion
from palmjax.core.types import Numbers, ShapeLike
from palmjax.learning.network.network import Unrolled
from palmjax.mri.maps import stack_maps
from palmjax.mri.recipe import Recipe, shortfall
from palmjax.mri.scan import as_scan, on_host, read_layout, scatter_sets, with_given_maps
from palmjax.priors.base import Prior
from palmjax.solver.report import ConvergenceWarning


def _plain(kspace: Numbers, trajectory: Numbers | None, centred: bool | None) -> tuple[Any, Any, bool | None]:
    """Arrays on the host, and ``centred`` as Python's own bool, since ``np.False_ is False`` fails."""
    return (
        on_host(kspace, "kspace"),
        None if trajectory is None else on_host(trajectory, "trajectory"),
        None if centred is None else bool(centred),
    )


@standard_promotion
def reconstruct(
    kspace: Numbers,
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
    prior: str | Prior | None = None,
    mu: Numbers = "auto",
    nonneg: bool = False,
    model: str | Unrolled | None = None,
    tol: Numbers = 1e-2,
    max_iter: int = 3000,
) -> Array:
    """Reconstruct undersampled k-space: ``min P(x) + ‖F(maps · x) − kspace‖² / (2μ)``.

    ``F`` is the orthonormal Fourier transform, on a mask or along a trajectory. The result is the complex
    image on the data's own scale. It has the axes of ``kspace`` but for the coils, with an image in the place
    of a trajectory's samples. Fully sampled Cartesian data gives the plain image, unless ``mu`` is a number.

    Args:
        kspace: Zero where it was not sampled.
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
        prior: ``"tv"``, ``"wavelet"``, and across frames ``"time"`` or ``"lowrank"``, or several joined by
            ``+``; these see the image less its smooth phase. The default is ``"tv"``, or ``"tv+time"`` for
            frames. A `palmjax.Prior` sees the image itself, after any axes of frames and of sets.
        mu: The weight of the prior; ``"auto"`` suits it to the scale and the noise of each slice.
        nonneg: Return a real, non-negative image. Any smooth phase is fitted, and left out.
        model: ``"natural"`` or a trained network, to run in place of the solver.
        tol: The bound on the relative duality gap. Images settle long before the gap does.
        max_iter: The most steps for each slice.

    Warns:
        ConvergenceWarning: If, on concrete values, a slice ends without meeting ``tol``.

    >>> import numpy as np, palmjax as pj
    >>> kspace = pj.mri.operator(np.ones((4, 5), bool)) @ np.arange(20).reshape(4, 5)
    >>> abs(pj.mri.reconstruct(kspace))[1].round().tolist()
    [5.0, 6.0, 7.0, 8.0, 9.0]
    """
    recipe = Recipe.checked(prior, mu, nonneg, model, tol, max_iter, noise, virtual_coils, sets)
    kspace, trajectory, centred = _plain(kspace, trajectory, centred)
    layout = recipe.grouping(
        read_layout(
            kspace, axes, trajectory, has_coils=maps is not None or recipe.implies_coils, centred=centred
        )
    )
    stack, layout = as_scan(
        kspace, layout, mask=mask, centred=centred, trajectory=trajectory, shape=shape, units=units
    )
    if maps is not None:
        stack = with_given_maps(stack, layout, maps, sets)
    result = recipe.run(stack)
    if is_concrete(result.status) and (message := shortfall(result)):
        warnings.warn(f"{message}; raise max_iter, or loosen tol", ConvergenceWarning, stacklevel=3)
    return as_array(scatter_sets(result.image, layout.without_coils), "the image")


@standard_promotion
def coil_maps(
    kspace: Numbers,
    *,
    axes: str | None = None,
    mask: Numbers | None = None,
    centred: bool | None = None,
    trajectory: Numbers | None = None,
    shape: ShapeLike | None = None,
    units: str | None = None,
    sets: int = 1,
    calibration: int | None = None,
) -> Array:
    """Estimate the coils' sensitivities by ESPIRiT, for each slice, in the shape of the coil images.

    Their squared magnitudes add up to 1 in the object, and they are zero well outside it. Their phase is
    relative to the first principal component of the coils. Echoes and frames share them, so those axes have
    length 1. Several sets are stacked on a first axis.

    Args:
        kspace: As for `reconstruct`, and likewise the arguments up to ``sets``.
        calibration: The width of the fully sampled centre to use. By default all of it, up to 24; that
            needs concrete ``kspace`` or a concrete ``mask``.

    Raises:
        ValueError: If the centre of k-space is not fully sampled.
    """
    kspace, trajectory, centred = _plain(kspace, trajectory, centred)
    layout = read_layout(kspace, axes, trajectory, has_coils=True, centred=centred)
    stack, layout = as_scan(
        kspace, layout, mask=mask, centred=centred, trajectory=trajectory, shape=shape, units=units
    )
    if layout.coils == 1:
        raise ValueError(f"coil maps need several coils, but kspace is {layout}")
    maps = stack_maps(stack, as_count(sets, "sets"), calibration)
    return as_array(scatter_sets(maps, layout.shared_by("et")), "maps")
