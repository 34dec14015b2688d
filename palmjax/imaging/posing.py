"""From `Measurements` to a problem and its method, for photographs, blur, patterns and CT alike."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from palmjax.core.checks import array_namespace
from palmjax.core.dtypes import working_dtype
from palmjax.core.types import AnyArray, Numbers
from palmjax.fits.squares import Squares
from palmjax.imaging.levels import levels_of
from palmjax.imaging.pilot import Pilot
from palmjax.imaging.rivals import rivals_of
from palmjax.imaging.spikes import spikiness, with_spikes
from palmjax.learning.method import Network, as_network
from palmjax.learning.network.network import Unrolled
from palmjax.ops.algebra.pointwise import Identity
from palmjax.ops.base import Operator
from palmjax.ops.physics.schemes import to_planes
from palmjax.ops.transforms.colour import StressChroma
from palmjax.priors.base import Prior
from palmjax.priors.constraints import Range
from palmjax.priors.own import PriorLike, as_prior, with_closures_captured
from palmjax.priors.total_variation import TV
from palmjax.priors.weights import known_finite
from palmjax.solver.arguments import as_mu
from palmjax.solver.choice import BetterOfTwo
from palmjax.solver.measurements import Measurements, is_picture
from palmjax.solver.problem import Problem
from palmjax.solver.run import Method, Solver
from palmjax.solver.scaling.assembly import with_code_key
from palmjax.solver.settings import DefaultSteps, DefaultTol
from palmjax.solver.tuning.holdout import FEWEST_ROWS

TOLERANCE = DefaultTol(0.03)
"""A picture stops changing long before its duality gap closes: a smaller one gains under 0.05 dB."""
MAX_ITER = DefaultSteps(2000)
_SIGNAL_MAX_ITER = 50_000  # Second differences take many steps, and those of a signal cost little.

_LARGE = 2**15  # unknowns, from which a check costs as much as two steps, and is made half as often


def pose_image(
    m: Measurements,
    *,
    mu: Numbers = "auto",
    prior: PriorLike = None,
    impulses: bool = False,
    model: str | Unrolled | None = None,
    tol: Numbers = TOLERANCE,
    max_iter: int = MAX_ITER,
    spacing: AnyArray | None = None,
) -> tuple[Problem, Method]:
    """The arguments of `run`, from those of `palmjax.reconstruct`, and the default prior's ``spacing``."""
    if isinstance(max_iter, DefaultSteps) and len(m.shape) == 1:
        max_iter = _SIGNAL_MAX_ITER
    solver = Solver(tol, max_iter, every=20 if m.operator.shape[1] >= _LARGE else 10)
    if model is None:

        def posed(order: int) -> Problem:
            parts = _regularised(m, mu, prior, spacing, order)
            return _with_rule(m, *parts, bool(impulses), is_default=prior is None)

        is_signal = len(m.shape) == 1 and min(m.b.size, m.shape[0]) >= FEWEST_ROWS
        if is_signal and prior is None and not impulses:
            # A rival might choose the other order, and so could not be compared.
            return posed(1).replace(rivals=()), BetterOfTwo(solver, posed(2).prior, "order", (1, 2))
        return posed(1), solver
    is_auto = isinstance(mu, str) and mu == "auto"
    net = as_network(model, mu=not is_auto, prior=prior is not None, impulses=impulses)
    _check_scope(net, m)
    rival, _, _ = _regularised(m, mu, None)
    return Problem(m.operator, m.b, rival.fit, None, net.prior), Network(net, m.bounds, (rival, solver))


def _regularised(
    m: Measurements, mu: Numbers, own: PriorLike, spacing: AnyArray | None = None, order: int = 1
) -> tuple[Problem, Prior, Range]:
    """The problem, and the two parts of its prior. Under the default prior, colour has its channels first."""
    is_colour = own is None and is_picture(m.shape) and len(m.shape) == 3
    planes = to_planes(m.shape) if is_colour else Identity(m.shape)
    fit, limits = m.fit or Squares(), _limits(m, planes)
    if own is not None:
        smoothness = with_closures_captured(as_prior(own), m.shape)
    elif is_colour:  # The channels share their edges.
        smoothness = TV(channel_axis=0, spacing=spacing) @ StressChroma(planes.out_shape, planes.out_shape)
    else:
        smoothness = TV(spacing=spacing, order=order)
    is_bounded = m.bounds is not None and not smoothness.needs_real  # Else the prior has its own bounds.

    def on_unknown(A: Operator) -> Operator:
        return A @ planes.H if is_colour else A

    problem = Problem(
        on_unknown(m.operator),
        m.b,
        fit,
        as_mu(mu, fit),
        limits + smoothness if is_bounded else smoothness,
        to_image=planes.H if is_colour else None,
        rivals=tuple(rival.replace(A=on_unknown(rival.A)) for rival in rivals_of(m.operator)),
        may_be_free=not (known_finite(m.bounds) if is_bounded else smoothness._is_coercive),
    )
    return problem, smoothness, limits


def _with_rule(
    m: Measurements, problem: Problem, smoothness: Prior, limits: Range, impulses: bool, *, is_default: bool
) -> Problem:
    """Where held-out error would choose μ badly, or cannot: for `sense`, for spikes, and for too few data."""
    is_sensed, is_too_few = m.scheme is not None and is_default, m.b.size < FEWEST_ROWS
    if not (is_sensed or impulses or is_too_few):
        return problem
    unit_rows = m.scheme is not None or m.operator.orthonormal_rows
    levels = levels_of(with_code_key(problem), limits, unit_rows=unit_rows)
    if is_sensed and problem.chooses_mu and m.fit is None and not impulses:
        return problem.replace(rule=Pilot(rounds=2, levels=levels))
    if problem.chooses_mu and (impulses or is_too_few):  # The data are then taken as exact.
        problem = problem.replace(mu=levels.least_mu)
    if impulses:
        return with_spikes(problem, smoothness, limits, levels.white)
    return problem.replace(inspect=Partial(spikiness, levels.white)) if is_sensed else problem


def _limits(m: Measurements, planes: Operator) -> Range:
    def arranged(end: Array | float) -> Array:
        end = array_namespace(end).asarray(end, working_dtype((m.operator, m.b)))
        return planes.apply(jnp.broadcast_to(end, m.shape)) if np.ndim(end) else end

    return Range(*map(arranged, m.bounds or (-np.inf, np.inf)))


def _check_scope(net: Unrolled, m: Measurements) -> None:
    """Refuse a network that was trained for another scheme or ratio, or for pictures if this is none."""
    if net.for_any_instrument and not is_picture(m.shape):
        raise ValueError(
            f"this network takes pictures, not an unknown of shape {m.shape}; leave out the model"
        )
    ratio = m.ratio
    if m.scheme == "block" and (recipe := m.operator.recipe()):  # Padding adds measurements of nothing new.
        rows, columns = np.shape(recipe.arrays["matrix"])
        ratio = rows / columns
    if net.scope is not None:
        net.scope.check(ratio, m.scheme)
