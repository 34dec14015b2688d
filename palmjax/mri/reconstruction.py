"""`reconstruct` and `coil_maps`: from a user's arrays, slice by slice, and back to their layout."""

import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import as_array, as_count, as_scalar, is_concrete
from palmjax.core.compiling import standard_promotion
from palmjax.core.types import Numbers
from palmjax.fits.constraints import Exact
from palmjax.fits.squares import Squares
from palmjax.mri import priors
from palmjax.mri.methods import Result, by_network, by_solver, inverse_fft, is_complete
from palmjax.mri.scan import Scan, as_scan, each_slice, estimate_maps
from palmjax.ops.algebra.pointwise import Identity
from palmjax.priors.base import Prior
from palmjax.problem.arguments import InverseProblem, as_mu
from palmjax.problem.assembly import code_key
from palmjax.solver.solution import ConvergenceWarning, Status

if TYPE_CHECKING:
    from palmjax.unrolled.network import Unrolled


@standard_promotion
def reconstruct(
    kspace: Numbers,
    maps: Numbers | None = None,
    *,
    axes: str | None = None,
    mask: Numbers | None = None,
    centred: bool = True,
    prior: str | Prior | None = None,
    mu: Numbers = "auto",
    nonneg: bool = False,
    model: "Unrolled | None" = None,
    tol: Numbers = 1e-2,
    max_iter: int = 3000,
) -> Array:
    """Reconstruct undersampled Cartesian k-space: ``min P(x) + ‖mask · FFT(maps · x) − kspace‖² / (2μ)``.

    The result is the complex image on the data's own scale, for an orthonormal FFT, in the shape of
    ``kspace`` without its coil axis. Fully sampled data gives the plain image, unless ``mu`` is a number.

    Args:
        kspace: Zero where it was not sampled.
        maps: The coils' sensitivities, in the shape of ``kspace``, or without its slice axes. By default
            those of `coil_maps`.
        axes: One letter for each axis: ``c`` for coils, ``s`` for slices or other independent images, and
            ``x``, ``y`` and ``z``, in any order, for k-space. Two axes need none. Of three, the shortest
            counts coils if there are maps, or if the data behaves as coils do; the rest is an error.
        mask: True for the samples to use, in the shape of one image or broadcast against ``kspace``.
            By default those that are not zero in every coil.
        centred: Whether the origins of the image and of k-space are at index ``size // 2``, or else at 0.
        prior: ``"tv"`` (the default), ``"wavelet"`` or ``"tv+wavelet"``, which see the image less its
            smooth phase; or any `palmjax.Prior`, which sees the image itself.
        mu: The weight of the prior; ``"auto"`` suits it to the scale and the noise of each slice.
        nonneg: Return a real, non-negative image. Any smooth phase is fitted, and left out.
        model: A trained network, to run in place of the solver.
        tol: The bound on the relative duality gap. Images settle long before the gap does.
        max_iter: The most steps for each slice.

    Warns:
        ConvergenceWarning: If, on concrete values, a slice ends without meeting ``tol``.

    >>> import numpy as np, palmjax as pj
    >>> kspace = pj.mri.operator(np.ones((4, 5), bool)) @ np.arange(20).reshape(4, 5)
    >>> abs(pj.mri.reconstruct(kspace))[1].round().tolist()
    [5.0, 6.0, 7.0, 8.0, 9.0]
    """
    method = choose_method(prior, mu, nonneg, model, tol, max_iter)
    stack, layout = as_scan(kspace, maps, mask, axes, centred=centred)
    result = each_slice(method, stack)
    if is_concrete(result.status) and (message := shortfall(result)):
        warnings.warn(f"{message}; raise max_iter, or loosen tol", ConvergenceWarning, stacklevel=3)
    return as_array(layout.without_coils.scatter(result.image), "the image")


@standard_promotion
def coil_maps(
    kspace: Numbers,
    *,
    axes: str | None = None,
    mask: Numbers | None = None,
    centred: bool = True,
    calibration: int | None = None,
) -> Array:
    """Estimate the coils' sensitivities by ESPIRiT, for each slice, in the shape of ``kspace``.

    Their squared magnitudes add up to 1 in the object, and they are zero well outside it. Their phase is
    relative to the first principal component of the coils.

    Args:
        kspace: As for `reconstruct`, and likewise ``axes``, ``mask`` and ``centred``.
        calibration: The width of the fully sampled centre to use. By default all of it, up to 24; that
            needs concrete ``kspace`` or a concrete ``mask``.

    Raises:
        ValueError: If the centre of k-space is not fully sampled.
    """
    stack, layout = as_scan(kspace, None, mask, axes, centred=centred, has_coils=True)
    if layout.coils == 1:
        raise ValueError(f"coil maps need several coils, but kspace is {layout}")
    return as_array(layout.scatter(each_slice(lambda scan: estimate_maps(scan, calibration), stack)), "maps")


def choose_method(
    prior: str | Prior | None,
    mu: Numbers,
    nonneg: bool,
    model: "Unrolled | None",
    tol: Numbers,
    max_iter: int,
) -> Callable[[Scan], Result]:
    """Check the options of `reconstruct`, and return the function that applies them to one slice."""
    weight = as_mu(mu, Squares())
    if model is not None:
        _check_model(model, alone=prior is None and weight is None)
    name, own = (None, prior) if isinstance(prior, Prior) else ("tv" if prior is None else prior, None)
    if own is None and name not in priors.NAMES:
        raise ValueError(f"prior must be one of {', '.join(priors.NAMES)}, or a palmjax.Prior, not {prior!r}")
    limit, max_iter, nonneg = as_scalar(tol, "tol"), as_count(max_iter, "max_iter"), bool(nonneg)

    def method(scan: Scan) -> Result:
        if scan.maps is None and len(scan.kspace) > 1:
            scan = scan._replace(maps=estimate_maps(scan))
        plain = weight is None and is_complete(scan.mask) | ~scan.mask.any()
        if is_concrete(plain) and plain:
            return Result(inverse_fft(scan, nonneg=nonneg))
        if model is not None:
            result = Result(by_network(scan, model, nonneg=nonneg), iterations=model.layers)
        else:
            code = own and code_key(
                InverseProblem(Identity(scan.mask.shape), scan.kspace[0], Exact(), None, own)
            )
            result = by_solver(
                scan, own, weight, limit, name=name, nonneg=nonneg, max_iter=max_iter, code=code
            )
        if is_concrete(plain):
            return result
        return result._replace(image=jnp.where(plain, inverse_fft(scan, nonneg=nonneg), result.image))

    return method


def _check_model(model: object, *, alone: bool) -> None:
    from palmjax.unrolled.network import Unrolled

    if not isinstance(model, Unrolled):
        raise TypeError(
            f"model must be a palmjax.Unrolled, as palmjax.load gives, not {type(model).__name__}"
        )
    if not alone:
        raise ValueError("a model takes the place of prior and mu; give only the model, or only those")


def shortfall(result: Result) -> str | None:
    """Which slices of a concrete stack did not converge, if any."""
    if not (failed := np.flatnonzero(result.status)).size:
        return None
    first, count = failed[0], len(result.status)
    which = f" in {failed.size} of {count} slices; slice {first}" if count > 1 else "; it"
    cause = Status(int(result.status[first])).name.lower().replace("_", " ")
    return (
        f"Not converged{which} ended after {result.iterations[first]} iterations ({cause}), "
        f"with gap {result.gap[first]:.1e}"
    )
