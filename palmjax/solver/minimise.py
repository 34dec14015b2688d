"""One solve to a certificate: scale the problem, drive the loop, and scale back."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import Blocks, scaled_norm, select, zeros_like
from palmjax.core.compiling import interpreted, standard_promotion
from palmjax.core.types import PyTree
from palmjax.prox.terms import CLOSED_FORM
from palmjax.solver.envelope import optimal_value
from palmjax.solver.implicit import tangent
from palmjax.solver.iteration.form import StandardForm
from palmjax.solver.loop.drive import Ending, drive
from palmjax.solver.loop.proof import needs_proof
from palmjax.solver.problem import Problem
from palmjax.solver.report import MISSING, Status
from palmjax.solver.scaling.assembly import harmonise
from palmjax.solver.scaling.excess import Excess, without_excess
from palmjax.solver.scaling.units import Units, normalise
from palmjax.solver.settings import DERIVATIVE_STEPS, DERIVATIVE_TOL, Settings
from palmjax.solver.solution import Point, Solution
from palmjax.solver.vmap_rule import with_vmap_rule

_FAR = 0.01  # a gap at which a derivative may be wrong by half
_POLISHED, _FINEST = 1e-6, 1e-10  # gaps. Float32 can usually reach the first, and stalls before the second.
_SLOW = 200  # steps to the default gap


class Outcome(NamedTuple):
    """``x`` and the multipliers, which have derivatives, and other fields of a `Solution`."""

    point: tuple[Array, Blocks]
    fields: dict[str, PyTree]


Search = Callable[[Problem, Settings, Point | None], Outcome]
"""A way to the solution. It is never differentiated. One that chooses μ gives it among the fields. One that
serves only concrete problems may also give ``Ax`` there, which spares a product."""


class Scaled(NamedTuple):
    """A problem in the solver's units, and the way back."""

    form: StandardForm
    units: Units
    needs_proof: Array | None
    excess: Excess | None = None


@interpreted()
def _scaled(problem: Problem) -> Scaled:
    problem, excess = without_excess(problem)
    form, units = normalise(problem)
    return Scaled(form, units, needs_proof(form, problem.may_be_free), excess)


@interpreted()
def inward(scaled: Scaled, start: Point) -> Point:
    """A start in the solver's units and types. Multipliers of another problem's shape are dropped."""
    form = scaled.form
    like = Point(form.start_at(None)[0], form.b, jnp.zeros((), form.data.real.dtype))

    def shapes(point: Point) -> PyTree:
        return jax.tree.structure(point), [jnp.shape(leaf) for leaf in jax.tree.leaves(point)]

    def cast(leaf: Array, wanted: Array) -> Array:
        return (leaf if jnp.iscomplexobj(wanted) else leaf.real).astype(wanted.dtype)

    if scaled.excess is not None and start.multipliers is not None:
        start = start._replace(multipliers=scaled.excess.inward(start.multipliers))
    fits = shapes(start) == shapes(like)
    return scaled.units.inward(jax.tree.map(cast, start, like) if fits else Point(cast(start.x, like.x)))


@interpreted()
def _outward(scaled: Scaled, ending: Ending) -> Outcome:
    form, state = scaled.form, ending.state
    x, y = scaled.units.outward(ending.x, ending.last.multipliers(form))
    gap, violation, *_ = state.certificate
    gap = gap if form.prior.reports_gap and form.fit.reports_gap else jnp.full_like(gap, MISSING)
    fields = {"status": state.status, "iterations": state.iterations, "gap": gap, "violation": violation}
    y = y if scaled.excess is None else scaled.excess.outward(y)
    return Outcome((x, y), fields | {"history": state.history, "beta": state.beta})


def certified(scaled: Scaled, settings: Settings, start: Point | None) -> Outcome:
    """Drive the loop from a start in the solver's units."""
    return _outward(scaled, drive(scaled.form, settings.final(), start, scaled.units, scaled.needs_proof))


def at_given_mu(problem: Problem, settings: Settings, start: Point | None) -> Outcome:
    """The plain `Search`."""
    scaled = _scaled(problem)
    return certified(scaled, settings, None if start is None else inward(scaled, start))


@interpreted()
def _as_solution(problem: Problem, outcome: Outcome, closest: tuple[Array, Blocks]) -> Solution:
    x, multipliers = outcome.point
    fields: dict[str, PyTree] = {"mu": problem.mu} | outcome.fields
    Ax = fields.pop("Ax") if "Ax" in fields else problem.A.apply(x)
    objective = optimal_value(problem.replace(mu=fields["mu"]), x, multipliers, Ax)
    terms = (*problem.split.terms, problem.misfit)
    fields["has_certificate"] = all(f.knows(method) for f in terms for method in CLOSED_FORM)
    return Solution(closest[0], objective, scaled_norm(problem.b - Ax), closest[1], **fields)


def _has_derivative(fields: dict[str, Array], settings: Settings) -> Array:
    """Not if there is no solution, or the solve ended far from it although the user did not cut it short."""
    status, error = fields["status"], jnp.fmax(fields["gap"], fields["violation"])
    has_failed = (status == Status.INFEASIBLE.value) | (status == Status.WRONG_ADJOINT.value)
    is_spent = (status == Status.ITERATION_LIMIT.value) & (settings.max_iter >= DERIVATIVE_STEPS)
    return ~(has_failed | (is_spent & (error > _FAR)))


def _polished(problem: Problem, settings: Settings, point: Point, steps: Array) -> Point:
    """The ``x`` to return under a derivative. That of the objective does not use it, and so does not pay.

    Among nearly parallel columns, the default gap can leave a wrong entry in the support. Without penalties,
    a far smaller gap takes about as many steps again; total variation would take many times as many.
    A solve that took many ``steps`` is ill-conditioned, and goes on for as long as its precision allows.
    """
    if problem.split.penalties:
        return point
    is_default = jnp.isclose(settings.tol, DERIVATIVE_TOL)
    tol = jnp.where(steps > _SLOW, _FINEST, _POLISHED)
    limits = Settings(tol, jnp.where(is_default, settings.max_iter, 0))
    (closer, fields), _ = _optimum(at_given_mu, problem, limits, point)
    return select(is_default, Point(*closer, fields["beta"]), point)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(
    search: Search, problem: Problem, settings: Settings, start: Point | None
) -> tuple[Outcome, tuple[Array, Blocks]]:
    """The outcome, and the point to return, which a derivative may take further."""
    outcome = with_vmap_rule(search)(problem, settings, start)
    return outcome, outcome.point


@_optimum.defjvp
@standard_promotion
def _optimum_jvp(search: Search, primals: PyTree, tangents: PyTree) -> PyTree:
    (problem, settings, start), change = primals, tangents[0]
    settings = settings.replace(is_differentiated=True)
    (point, fields), _ = _optimum(search, problem, settings, start)
    if "mu" in fields:  # A μ that was chosen is held fixed.
        problem, change = problem.replace(mu=fields["mu"]), change.replace(mu=jnp.zeros_like(fields["mu"]))

    def unmoved(leaf: Array) -> np.ndarray:
        return np.zeros(leaf.shape, leaf.dtype if leaf.dtype.kind == "f" else jax.dtypes.float0)

    limits = settings.final()
    at = _polished(problem, limits, Point(*point, fields["beta"]), fields["iterations"])
    moved = tangent(problem, change, at, limits, _has_derivative(fields, limits))
    return (Outcome(point, fields), at[:2]), (Outcome(moved, jax.tree.map(unmoved, fields)), moved)


@interpreted("search")
def _minimise(problem: Problem, settings: Settings, start: Point | None, *, search: Search) -> Solution:
    problem = harmonise(problem)
    settings = settings.replace(tol=jnp.asarray(settings.tol, problem.b.real.dtype))
    return _as_solution(problem, *_optimum(search, problem, settings, start))


def minimise(
    problem: Problem, settings: Settings, start: Point | None = None, *, search: Search = at_given_mu
) -> Solution:
    """The solution that ``search`` finds. It has a derivative, and a rule for ``vmap``."""
    return _minimise(problem.bare(), settings, start, search=search)


def blank(problem: Problem, settings: Settings) -> Solution:
    """Zeros in the shapes of a solution, for a loop of solves to start from. Its point is a cold start."""
    problem = harmonise(problem)
    rows = [
        jax.eval_shape(D.apply, jax.ShapeDtypeStruct(problem.A.in_shape, problem.x_dtype))
        for D in problem.split.penalties
    ]
    x, beta = jnp.zeros(problem.A.in_shape, problem.x_dtype), jnp.zeros((), problem.b.real.dtype)
    return zeros_like(
        jax.eval_shape(minimise, problem, settings, Point(x, zeros_like(Blocks(problem.b, *rows)), beta))
    )
