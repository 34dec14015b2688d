"""From measurements back to the image."""

import warnings
from typing import TYPE_CHECKING, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import root_mean_square, safe_divide
from palmjax.core.checks import is_concrete
from palmjax.core.compiling import compiled
from palmjax.core.dtypes import working_dtype
from palmjax.core.types import Numbers, PyTree, Shape
from palmjax.fits.squares import Squares
from palmjax.imaging.order import order_hint, seems_column_major
from palmjax.imaging.spikes import is_spiky, without_spikes
from palmjax.ops.analysis import row_length
from palmjax.ops.physics.schemes import to_planes
from palmjax.ops.transforms.colour import StressChroma
from palmjax.priors.base import Prior
from palmjax.priors.constraints import Range
from palmjax.priors.total_variation import TV
from palmjax.priors.weights import known_finite
from palmjax.problem.arguments import InverseProblem, as_mu
from palmjax.problem.baseline import best_multiple
from palmjax.problem.measurements import Measurements
from palmjax.solver.minimise import at_given_mu, minimise
from palmjax.solver.settings import Settings, check_settings
from palmjax.solver.solution import ConvergenceWarning
from palmjax.tuning.holdout import by_holdout
from palmjax.tuning.photographs import (
    least_mu,
    solve_by_pilot,
)
from palmjax.tuning.report import ModelWarning, Report, mismatch, outdone
from palmjax.tuning.splits import FEWEST_ROWS

if TYPE_CHECKING:
    from palmjax.unrolled.network import Unrolled

TOLERANCE = 0.03
"""A picture stops changing long before its duality gap closes: a smaller one gains under 0.05 dB."""

_PALE = 0.03  # of white; even a pale photograph has a larger standard deviation


class Recovery(NamedTuple):
    """An image, and how it was reached."""

    image: Array
    report: Report
    spiky: Array
    """Whether it suggests ``impulses=True``."""
    column_major: Array
    """Whether the operator seems to take the pixels in the wrong order."""
    rival: Array | None = None
    """For a network, the held-out error of total variation."""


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
    prior = _total_variation(A.in_shape)
    return InverseProblem(A, m.b, m.fit or Squares(), mu, prior if m.bounds is None else prior + _range(m))


def gain_and_white(m: Measurements) -> tuple[Array, Array]:
    """The typical length of a row of the operator, and the level of white: known, or else a guess."""
    limits, known = _range(m), m.scheme is not None or m.operator.orthonormal_rows
    gain = jnp.ones_like(limits.lower, shape=()) if known else row_length(m.operator, m.b.dtype)
    span, guess = jnp.max(limits.upper - limits.lower), 2 * safe_divide(root_mean_square(m.b), gain)
    white = jnp.where(jnp.isfinite(span), span, guess)
    # On a large baseline, the levels that matter are those of the detail.
    detail = best_multiple(m.operator.apply(jnp.ones(m.shape, white.dtype)), m.b)[1] / m.b.size**0.5
    contrast = safe_divide(detail, gain * white)
    return lax.stop_gradient(
        (gain, white * jnp.where((contrast > 1e-5) & (contrast < _PALE), 6 * contrast, 1))
    )


@compiled("impulses", "validate")
def _recover(
    m: Measurements, mu: Array | None, settings: Settings, *, impulses: bool, validate: bool
) -> Recovery:
    problem, (gain, white) = pose_image(m, mu), gain_and_white(m)
    chooses = mu is None and not problem.fit.is_constraint
    can_hold_out = m.b.size >= FEWEST_ROWS
    by_pilot = chooses and m.scheme is not None and m.fit is None and not impulses
    if chooses and not by_pilot and (impulses or not can_hold_out):  # then the data are taken as exact
        problem, chooses = problem._replace(mu=least_mu(white) * gain**2), False
    search = by_holdout if can_hold_out and (chooses or validate) else at_given_mu
    if impulses:
        solution = without_spikes(
            problem, _total_variation(problem.A.in_shape), _range(m), white, settings, search
        )
        spiky = jnp.asarray(False)
    elif by_pilot:
        solution, spiky = solve_by_pilot(problem, white, settings, lambda pilot: is_spiky(pilot, white))
    else:
        solution = minimise(problem, settings, search=search)
        spiky = is_spiky(solution.x, white)
    report = Report(solution.mu, solution.converged, solution.iterations, solution.noise, solution.holdout)
    column_major = jnp.asarray(False) if m.scheme else seems_column_major(m.operator, m.b)
    return Recovery(to_planes(m.shape).adjoint(solution.x), report, spiky, column_major)


def _check(m: object) -> None:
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
    validate: bool = False,
) -> Recovery:
    """`reconstruct` by total variation, with no warnings. ``validate`` holds data out at a given μ too."""
    _check(m)
    problem = InverseProblem(m.operator, m.b, m.fit or Squares(), as_mu(mu, m.fit or Squares()), TV())
    every = 20 if m.operator.shape[1] >= 2**15 else 10  # on a large image, a check costs two steps
    settings = check_settings(problem, tol, max_iter, every=every).replace(
        may_be_free=not known_finite(m.bounds)
    )
    return _recover(m, problem.mu, settings, impulses=bool(impulses), validate=bool(validate))


def recover_with(model: "str | Unrolled", m: Measurements, *, validate: bool = False) -> Recovery:
    """`recover` by a network. To ``validate`` it, total variation is solved too, for its held-out error."""
    from palmjax.imaging.learned import held_out_error, network_for, reconstruct_with

    _check(m)
    net, no = network_for(model, m), jnp.asarray(False)
    image, report = reconstruct_with(net, m), Report(None, ~no, jnp.asarray(net.layers), None, None)
    if not validate or m.b.size < FEWEST_ROWS:
        return Recovery(image, report, no, no)
    # With a fit, total variation chooses μ on the held-out measurements, whatever the operator.
    (holdout, noise), rival = (
        held_out_error(net, m),
        recover(m.replace(fit=m.fit or Squares()), validate=True),
    )
    return Recovery(
        image, report._replace(noise=noise, holdout=holdout), no, rival.column_major, rival.report.holdout
    )


def reconstruct(
    m: Measurements,
    *,
    mu: Numbers = "auto",
    impulses: bool = False,
    model: "str | Unrolled | None" = None,
    tol: Numbers = TOLERANCE,
    max_iter: int = 2000,
    report: bool = False,
) -> PyTree:
    """The image that the measurements came from, by default the one of least total variation.

    It minimises ``TV(x) + F(Ax; b) / μ`` within ``m.bounds``, where ``F`` is ``m.fit`` or else
    ``‖Ax − b‖²/2``, under ``jit``, ``vmap`` and ``grad`` too. For another prior, call `solve` on
    ``m.operator`` and ``m.b``.

    Args:
        m: From `sense`, or built from your own operator and data.
        mu: Larger values smooth more. ``"auto"`` chooses it from the data; derivatives then hold it fixed.
        impulses: Solve for the image plus sparse spikes, and return the image: for salt-and-pepper noise.
            ``"auto"`` then assumes that there is no other noise.
        model: ``"natural"`` for the network that ships with the package, or your own `Unrolled`.
        tol: The bound on the relative duality gap. Tighten it for accurate derivatives.
        max_iter: The most steps in each solve.
        report: Return ``(image, report)``, with the report's ``mu``, ``converged``, ``iterations``,
            ``noise`` and ``holdout``. At a given μ, that takes one more solve. A model is then also
            compared with total variation.

    Warns:
        ConvergenceWarning: If, on concrete values, the solve ends without its certificate.
        ModelWarning: If the image hardly predicts held-out measurements, a model predicts them worse than
            total variation, or the pixels seem out of order.

    >>> import numpy as np, palmjax as pj
    >>> image = np.kron([[0.2, 0.9], [0.6, 0.1]], np.ones((8, 8)))
    >>> bool(pj.psnr(pj.reconstruct(pj.sense(image, ratio=0.5)), image) > 50)
    True
    """
    if model is None:
        result = recover(m, mu=mu, impulses=impulses, tol=tol, max_iter=max_iter, validate=report)
    elif impulses or not (isinstance(mu, str) and mu == "auto"):
        raise ValueError("a model chooses its own parameters; give it neither mu nor impulses")
    else:
        result = recover_with(model, m, validate=report)
    image, summary = result[:2]
    if is_concrete(summary.converged) and not summary.converged:
        message = f"Not converged after {summary.iterations} iterations: raise max_iter, or loosen tol"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    if doubt := doubts(result):
        warnings.warn(doubt, ModelWarning, stacklevel=2)
    return (image, summary) if report else image


def doubts(result: Recovery) -> str | None:
    """Why a concrete result may be wrong although it converged, if there is a sign of that."""
    is_misordered = is_concrete(result.column_major) and result.column_major
    holdout, hint = result.report.holdout, order_hint(result.image.shape) if is_misordered else None
    causes = mismatch(holdout) or outdone(holdout, result.rival), hint
    return "; ".join(filter(None, causes)) or None
