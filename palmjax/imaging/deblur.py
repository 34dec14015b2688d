"""Undoing a known blur.

A blur brings in light from outside the frame. So the unknown is the *scene*, which is wider than the picture
by the size of the point spread function less 1, and nothing need be assumed about the border.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from palmjax.core.checks import array_namespace, as_count, as_finite, as_nonnegative, as_scalar, is_concrete
from palmjax.core.progress import Progress, showing
from palmjax.core.types import AnyArray, Numbers, PyTree, Scalar, Shape
from palmjax.fits.base import Fit
from palmjax.fits.poisson import Poisson
from palmjax.fits.squares import Squares
from palmjax.imaging.binning import binned
from palmjax.imaging.posing import MAX_ITER, TOLERANCE, pose_image
from palmjax.imaging.psf import as_kernel, binned_kernel, spatial_shape, with_unit_sum
from palmjax.learning.network.network import Unrolled
from palmjax.ops.algebra.pointwise import Crop
from palmjax.ops.physics.convolution import Convolution
from palmjax.priors.own import PriorLike, as_prior
from palmjax.solver.measurements import Measurements
from palmjax.solver.report import Doubt, warn
from palmjax.solver.run import run

_LENSLESS_PIXELS = 40_000  # A large picture from a lensless camera is binned down to at most this many.
_WAS_BINNED = "the picture is binned by {}, as so wide a blur would take hours at full size; bin= sets that"


def deblur(
    picture: Numbers,
    psf: Numbers,
    *,
    fit: Fit | None = None,
    photons: Numbers | None = None,
    bin: int | None = None,
    spacing: Numbers | None = None,
    mu: Numbers = "auto",
    prior: PriorLike = None,
    model: str | Unrolled | None = None,
    tol: Numbers = TOLERANCE,
    max_iter: int = MAX_ITER,
    report: bool = False,
    progress: Progress = None,
) -> PyTree:
    """The sharp picture, of the same size and on the same scale, also under ``jit``, ``vmap`` and ``grad``.

    It solves for a scene that is wider than the picture by the size of ``psf`` less 1, and returns the part
    that the picture shows. The scene is kept non-negative, unless the picture is clearly signed.
    ``mu``, ``model``, ``tol``, ``max_iter``, ``report`` and ``progress`` are as in `reconstruct`.

    Args:
        picture: Grey, colour ``(h, w, 3)``, a volume or a signal. Integers keep their values.
        psf: How a point is blurred, with its centre at index ``size // 2``. It is scaled to a sum of 1. One
            in colour blurs each channel by its own part, unless the parts differ only in brightness.
        fit: The model of the noise, from `palmjax.fits`; by default Gaussian. With ``fits.Poisson()`` the
            picture holds photon counts.
        photons: The count that a value of 1 stands for, if it does not. It implies ``fits.Poisson()``.
        bin: First average this many samples along each axis, for a result that much smaller. By default only
            a large picture from a lensless camera is binned, with a warning. ``report.calibration["bin"]``
            holds the factor.
        spacing: The distance between samples along each axis, in any one unit: ``(0.3, 0.1, 0.1)`` for slices
            that are three pixels apart. The default prior then smooths alike in every direction of space.
        prior: Total variation by default. It sees the whole scene, so a basis or weights need that shape.

    >>> import numpy as np, palmjax as pj, scipy.ndimage
    >>> sharp = np.kron([[0.2, 0.9], [0.6, 0.1]], np.ones((8, 8)))
    >>> blurred = scipy.ndimage.uniform_filter(sharp, 3)
    >>> bool(pj.psnr(pj.deblur(blurred, np.ones((3, 3))), sharp) > 40)
    True
    """
    picture = _as_real(picture, "picture")
    kernel = as_kernel(_as_real(psf, "psf"), picture.shape)
    factor, doubts = _binning(bin, picture.shape, kernel.shape)
    m = _measurements(picture, kernel, factor, fit, photons)
    _check_prior(prior, m.shape)

    steps = None if spacing is None else _relative_spacing(spacing, picture.shape, prior, model)
    problem, method = pose_image(
        m, mu=mu, prior=prior, model=model, tol=tol, max_iter=max_iter, spacing=steps
    )
    crop = Crop(m.shape, m.b.shape)
    to_image = crop if problem.to_image is None else crop @ problem.to_image
    problem = problem.replace(to_image=to_image, doubts=doubts, suspects="the psf, and for clipped pixels")

    with showing(progress, "Deblurring"):
        solution = run(problem, method, report=report)
    if factor > 1:
        solution = solution.replace(calibration=solution.calibration | {"bin": np.int32(factor)})
    warn(solution)
    return (solution.x, solution.report) if report else solution.x


def _as_real(value: Numbers, name: str) -> AnyArray:
    array = as_finite(value, name)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real; for complex data, use palmjax.solve with ops.Convolution")
    if array.ndim == 0 or array.size == 0:
        raise ValueError(f"{name} must be an array with samples in it, but has shape {array.shape}")
    return np.asarray(array) if is_concrete(array) else array  # NumPy needs no compilation.


def _relative_spacing(spacing: Numbers, shape: Shape, prior: PriorLike, model: object) -> AnyArray:
    """In units of the finest, so that μ does not depend on the user's unit."""
    if prior is not None or model is not None:
        raise ValueError("spacing= shapes the default prior; leave it out, or give prior=TV(spacing=...)")
    steps, axes = as_nonnegative(spacing, "spacing", allow_zero=False), len(spatial_shape(shape))
    if steps.shape != (axes,):
        raise ValueError(f"spacing must hold one number for each of {axes} axes, but has shape {steps.shape}")
    return steps / steps.min()


def _binning(bin: int | None, picture_shape: Shape, kernel_shape: Shape) -> tuple[int, tuple[Doubt, ...]]:
    """The factor to bin by, and a doubt if we chose to bin and the user did not."""
    sizes = spatial_shape(picture_shape)
    if bin is not None:
        if as_count(bin, "bin") > min(sizes):
            raise ValueError(f"the picture has shape {picture_shape}, which is too small for bin={bin}")
        return int(bin), ()
    pixels = math.prod(sizes)
    is_lensless = len(sizes) == 2 and 4 * math.prod(kernel_shape[:2]) >= pixels
    if not is_lensless or pixels <= 4 * _LENSLESS_PIXELS:
        return 1, ()
    factor = 2 ** math.ceil(math.log2(pixels / _LENSLESS_PIXELS) / 2)
    return factor, (Doubt(True, _WAS_BINNED.format(factor)),)


def _measurements(
    picture: AnyArray, kernel: AnyArray, factor: int, fit: Fit | None, photons: Numbers | None
) -> Measurements:
    """The binned picture, as a measurement of the scene."""
    axes = tuple(range(len(spatial_shape(picture.shape))))
    fit, gain = _noise_model(picture, fit, photons, pixels_per_bin=factor ** len(axes))
    picture = binned(picture, factor, axes)
    kernel = with_unit_sum(binned_kernel(kernel, factor, axes), axes)

    widened = [picture.shape[axis] + kernel.shape[axis] - 1 for axis in axes]
    scene_shape = (*widened, *picture.shape[len(axes) :])
    blur = Convolution(gain * kernel, scene_shape, "valid", per_channel=kernel.ndim > len(axes))

    # Light is never negative, though noise may take a picture of it a little below zero.
    is_light = picture.min() >= -0.5 * picture.max()
    lower = array_namespace(is_light).where(is_light, 0, -np.inf).astype(picture.dtype)
    return Measurements(blur, gain * picture, bounds=(lower, None), fit=fit)


def _noise_model(
    picture: AnyArray, fit: Fit | None, photons: Numbers | None, pixels_per_bin: int
) -> tuple[Fit, Scalar]:
    """The fit, and the gain from the binned picture to the data of that fit: 1, unless those are counts."""
    if fit is None:
        fit = Squares() if photons is None else Poisson()
    if pixels_per_bin > 1 and any(np.size(leaf) > 1 for leaf in jax.tree.leaves(fit)):
        raise ValueError("a fit with a value for each pixel cannot be binned; give bin=1")
    if not isinstance(fit, Poisson):
        if photons is not None:
            raise ValueError(f"photons= is for Poisson noise, but the fit is {type(fit).__name__}")
        return fit, 1
    if photons is None and is_concrete(picture) and picture.max() <= 1:
        raise ValueError(
            "the picture runs from 0 to 1, so it holds no counts; for Poisson noise, give photons=, "
            "the count that 1 stands for"
        )
    gain = 1 if photons is None else as_scalar(photons, "photons", allow_zero=False)
    if pixels_per_bin == 1:
        return fit, gain
    # A bin holds the mean of its pixels, but its count is their sum.
    return fit.replace(background=pixels_per_bin * fit.background), pixels_per_bin * gain


def _check_prior(prior: PriorLike, scene_shape: Shape) -> None:
    """Explain the scene to a user whose basis or weights have the shape of the picture."""
    try:
        if prior is not None:
            jax.eval_shape(lambda: as_prior(prior).split(scene_shape))
    except ValueError as error:
        raise ValueError(
            f"prior= must suit the scene, of shape {scene_shape}, which is wider than the picture by the "
            f"size of the psf less 1; but {error}"
        ) from None
