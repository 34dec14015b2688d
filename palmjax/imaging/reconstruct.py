"""From measurements back to the image."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import root_mean_square, safe_divide
from palmjax.core.checks import is_concrete
from palmjax.core.compiling import compiled
from palmjax.core.dtypes import working_dtype
from palmjax.core.types import Numbers, Shape
from palmjax.fits.squares import Squares
from palmjax.imaging.spikes import is_spiky, without_spikes
from palmjax.ops.analysis import row_length
from palmjax.ops.physics.schemes import to_planes
from palmjax.ops.transforms.colour import StressChroma
from palmjax.priors.base import Prior
from palmjax.priors.constraints import Range
from palmjax.priors.total_variation import TV
from palmjax.problem.arguments import InverseProblem, as_mu
from palmjax.problem.measurements import Measurements
from palmjax.solver.minimise import minimise
from palmjax.solver.settings import Settings, check_settings
from palmjax.solver.solution import ConvergenceWarning
from palmjax.tuning.photographs import (
    least_mu,
    solve_by_pilot,
)

if TYPE_CHECKING:
    from palmjax.unrolled.network import Unrolled

TOLERANCE = 0.03
"""A picture stops changing long before its duality gap closes: a smaller one gains under 0.05 dB."""


class Recovery(NamedTuple):
    """An image, and how it was reached. ``spiky`` suggests ``impulses=True``."""

    image: Array
    mu: Array
    iterations: Array
    converged: Array
    spiky: Array


def _total_variation(planes: Shape) -> Prior:
    """TV, with the edges of a colour image shared among its channels."""
    return TV() if len(planes) == 2 else TV(channel_axis=0) @ StressChroma(planes, planes)


def _range(m: Measurements) -> Range:
    planes, real = to_planes(m.shape), working_dtype((m.operator, m.b))
    bounds = [jnp.asarray(end, real) for end in m.bounds or (-jnp.inf, jnp.inf)]
    return Range(*(planes.apply(jnp.broadcast_to(end, m.shape)) if end.ndim else end for end in bounds))


def pose_image(m: Measurements, mu: Array | None) -> InverseProblem:
    """The problem of least total variation, for the planes of the image: channels come first."""
    A = m.operator @ to_planes(m.shape).H
    return InverseProblem(A, m.b, m.fit or Squares(), mu, _total_variation(A.in_shape) + _range(m))


def gain_and_white(m: Measurements) -> tuple[Array, Array]:
    """The typical length of a row of the operator, and the level of white: known, or else a guess."""
    limits, known = _range(m), m.scheme is not None or m.operator.orthonormal_rows
    gain = jnp.ones_like(limits.lower, shape=()) if known else row_length(m.operator, m.b.dtype)
    span, guess = jnp.max(limits.upper - limits.lower), 2 * safe_divide(root_mean_square(m.b), gain)
    return lax.stop_gradient((gain, jnp.where(jnp.isfinite(span), span, guess)))


@compiled("impulses")
def _recover(m: Measurements, mu: Array | None, settings: Settings, *, impulses: bool) -> Recovery:
    problem, (gain, white) = pose_image(m, mu), gain_and_white(m)
    if impulses:
        problem = problem._replace(mu=least_mu(white) * gain**2) if mu is None else problem
        solution = without_spikes(problem, _total_variation(problem.A.in_shape), _range(m), white, settings)
        spiky = jnp.asarray(False)
    elif mu is None:
        solution, pilot = solve_by_pilot(
            problem._replace(A=problem.A / gain, b=problem.b / gain), white, settings
        )
        spiky = is_spiky(pilot, white)
    else:
        solution = minimise(problem, settings)
        spiky = is_spiky(solution.x, white)
    image = to_planes(m.shape).adjoint(solution.x)
    return Recovery(image, solution.mu, solution.iterations, solution.converged, spiky)


def _check(m: Any) -> None:
    if not isinstance(m, Measurements):
        raise TypeError(
            f"m must be Measurements, from sense(image) or Measurements(A, b), not {type(m).__name__}"
        )
    if m.b.shape != m.operator.out_shape:
        raise ValueError(f"m holds a batch, with b of shape {m.b.shape}; use jax.vmap(reconstruct)")


def recover(
    m: Measurements,
    *,
    mu: Numbers = "auto",
    impulses: bool = False,
    tol: Numbers = TOLERANCE,
    max_iter: int = 2000,
) -> Recovery:
    """`reconstruct` by total variation, with a report in place of the warning."""
    _check(m)
    problem = InverseProblem(m.operator, m.b, m.fit or Squares(), as_mu(mu, m.fit or Squares()), TV())
    every = 20 if m.operator.shape[1] >= 2**15 else 10  # on a large image, a check costs two steps
    settings = check_settings(problem, tol, max_iter, every=every)
    return _recover(m, problem.mu, settings, impulses=bool(impulses))


def reconstruct(
    m: Measurements,
    *,
    mu: Numbers = "auto",
    impulses: bool = False,
    model: "str | Unrolled | None" = None,
    tol: Numbers = TOLERANCE,
    max_iter: int = 2000,
) -> Array:
    """The image that the measurements came from, by default the one of least total variation.

    It minimises ``TV(x) + ‖Ax − b‖² / (2μ)`` within ``m.bounds``, under ``jit``, ``vmap`` and ``grad`` too.
    For another prior or fit, call `solve` on ``m.operator`` and ``m.b``.

    Args:
        m: From `sense`, or built from your own operator and data.
        mu: Larger values smooth more. ``"auto"`` judges the noise from a pilot reconstruction.
        impulses: Solve for the image plus sparse spikes, and return the image: for salt-and-pepper noise.
            ``"auto"`` then assumes that there is no other noise.
        model: ``"natural"`` for the network that ships with the package, or your own `Unrolled`.
        tol: The bound on the relative duality gap. Tighten it for accurate derivatives.
        max_iter: The most steps in each solve.

    >>> import numpy as np, palmjax as pj
    >>> image = np.kron([[0.2, 0.9], [0.6, 0.1]], np.ones((8, 8)))
    >>> bool(pj.psnr(pj.reconstruct(pj.sense(image, ratio=0.5)), image) > 50)
    True
    """
    if model is not None:
        from palmjax.imaging.learned import reconstruct_with

        _check(m)
        if impulses or not (isinstance(mu, str) and mu == "auto"):
            raise ValueError("a model chooses its own parameters; give it neither mu nor impulses")
        return reconstruct_with(model, m)
    result = recover(m, mu=mu, impulses=impulses, tol=tol, max_iter=max_iter)
    if is_concrete(result.converged) and not result.converged:
        message = f"Not converged after {result.iterations} iterations: raise max_iter, or loosen tol"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result.image
