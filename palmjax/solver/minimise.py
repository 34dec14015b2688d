"""From a checked problem to its `Solution`, as one compiled program with an implicit derivative."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import Blocks, scaled_norm, zeros_like
from palmjax.core.compiling import compiled, standard_promotion
from palmjax.core.types import PyTree
from palmjax.iteration.problem import Problem
from palmjax.problem.arguments import InverseProblem
from palmjax.problem.assembly import Harmonised, harmonise
from palmjax.problem.excess import without_excess
from palmjax.problem.units import Point, Units, normalise
from palmjax.prox.terms import CLOSED_FORM
from palmjax.solver.batching import batched_as_suits
from palmjax.solver.driver import Run, drive
from palmjax.solver.implicit import tangent
from palmjax.solver.settings import Settings
from palmjax.solver.solution import MISSING, Solution


class Outcome(NamedTuple):
    """``x`` and the multipliers, which have derivatives, and other fields of a `Solution`."""

    point: tuple[Array, Blocks]
    fields: dict[str, PyTree]


Search = Callable[[Harmonised, Settings, Point | None], Outcome]
"""A way to the solution. It is never differentiated. One that chooses μ gives it among the fields. One that
serves only concrete problems may also give ``Ax`` there, which spares a product."""


def _usable(start: Point, like: Point) -> Point:
    """A start in the types of ``like``. Multipliers of another problem's shape are dropped."""

    def shapes(point: Point) -> PyTree:
        return jax.tree.structure(point), [jnp.shape(leaf) for leaf in jax.tree.leaves(point)]

    def cast(leaf: Array, wanted: Array) -> Array:
        return (leaf if jnp.iscomplexobj(wanted) else leaf.real).astype(wanted.dtype)

    return jax.tree.map(cast, start, like) if shapes(start) == shapes(like) else Point(cast(start.x, like.x))


def start_in_units(start: Point | None, posed: Harmonised, problem: Problem, units: Units) -> Point | None:
    like = Point(jnp.zeros(posed.A.in_shape, posed.x_dtype), problem.b, jnp.zeros((), posed.b.real.dtype))
    return None if start is None else units.inward(_usable(start, like))


def outcome_of(run: Run, problem: Problem, units: Units) -> Outcome:
    gap, violation, *_ = run.certificate
    gap = gap if problem.prior.reports_gap and problem.fit.reports_gap else jnp.full_like(gap, MISSING)
    fields = {"status": run.status, "iterations": run.iterations, "gap": gap, "violation": violation}
    return Outcome(units.outward(*run.point), fields | {"history": run.history, "beta": run.beta})


@batched_as_suits
def at_given_mu(posed: Harmonised, settings: Settings, start: Point | None) -> Outcome:
    posed, excess = without_excess(posed)
    if excess is not None and start is not None and start.multipliers is not None:
        start = start._replace(multipliers=excess.inward(start.multipliers))
    problem, units = normalise(posed, may_be_free=settings.may_be_free)
    run = drive(problem, posed.x_dtype, settings, start_in_units(start, posed, problem, units), units)
    (x, y), fields = outcome_of(run, problem, units)
    return Outcome((x, y if excess is None else excess.outward(y)), fields)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimum(search: Search, posed: Harmonised, settings: Settings, start: Point | None) -> Outcome:
    return search(posed, settings, start)


@_optimum.defjvp
@standard_promotion
def _optimum_jvp(search: Search, primals: PyTree, tangents: PyTree) -> tuple[Outcome, Outcome]:
    (posed, settings, _), change = primals, tangents[0]
    point, fields = _optimum(search, *primals)
    if "mu" in fields:  # a μ that was chosen is held fixed
        posed, change = posed.replace(mu=fields["mu"]), change.replace(mu=jnp.zeros_like(fields["mu"]))

    def unmoved(leaf: Array) -> np.ndarray:
        return np.zeros(leaf.shape, leaf.dtype if leaf.dtype.kind == "f" else jax.dtypes.float0)

    moved = tangent(posed, change, Point(*point), settings)
    return Outcome(point, fields), Outcome(moved, jax.tree.map(unmoved, fields))


@compiled("search")
def minimise(
    problem: InverseProblem, settings: Settings, start: Point | None = None, *, search: Search = at_given_mu
) -> Solution:
    """`solve` on checked arguments, without the warning."""
    posed = harmonise(problem)
    settings = settings.replace(tol=jnp.asarray(settings.tol, posed.b.real.dtype))
    (x, multipliers), fields = _optimum(search, posed, settings, start)
    fields = {"mu": posed.mu} | fields
    Ax = fields.pop("Ax") if "Ax" in fields else posed.A.apply(x)
    objective = posed.replace(mu=fields["mu"]).objective(x, Ax)
    terms = (*posed.prior.terms, posed.misfit)
    fields["has_certificate"] = all(f.knows(method) for f in terms for method in CLOSED_FORM)
    return Solution(
        x=x, objective=objective, residual=scaled_norm(posed.b - Ax), multipliers=multipliers, **fields
    )


def in_rounds(
    solve: Callable[[PyTree, Point | None], Solution],
    revise: Callable[[Array], PyTree],
    first: PyTree,
    rounds: int,
    observe: Callable[[Solution], PyTree] = lambda _: None,
) -> tuple[Solution, PyTree]:
    """Solve, revise the parameters from the result, and go on. The solver is compiled only once.

    It gives the last solution, with the iterations of all, and what ``observe`` made of each.
    """

    def advance(carry: tuple[PyTree, Solution], _: None) -> tuple[tuple[PyTree, Solution], PyTree]:
        parameters, last = carry
        solution = solve(parameters, last.point)
        solution = solution.replace(iterations=last.iterations + solution.iterations)
        return (revise(solution.x), solution), observe(solution)

    nothing = zeros_like(jax.eval_shape(solve, first, None))
    (_, last), observed = lax.scan(advance, (first, nothing), length=rounds)
    return last, observed
