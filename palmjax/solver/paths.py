"""`path`: solving for many values of μ, from the largest down, each solve starting from the last."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core import progress as shown
from palmjax.core.blocks import zeros_like
from palmjax.core.checks import as_nonnegative, is_concrete
from palmjax.core.compiling import compiled
from palmjax.core.types import AnyArray, Numbers
from palmjax.fits.base import Fit
from palmjax.ops.algebra.foreign import OperatorLike
from palmjax.priors.own import PriorLike
from palmjax.solver.arguments import pose
from palmjax.solver.lasso import path_by_working_sets, rows_of, set_sizes
from palmjax.solver.minimise import minimise, runs_on_host
from palmjax.solver.problem import Problem
from palmjax.solver.report import warn
from palmjax.solver.run import Solver
from palmjax.solver.scaling.assembly import with_code_key
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Point, Solution


def path(
    A: OperatorLike,
    b: Numbers,
    mus: Numbers,
    *,
    fit: Fit | None = None,
    prior: PriorLike = None,
    tol: Numbers = 1e-4,
    max_iter: int = 10_000,
    progress: shown.Progress = None,
) -> Solution:
    """Solve for each μ in ``mus``, from the largest down, each solve starting where the last one ended.

    Every field of the result has a first axis, in the order of ``mus``. Other arguments are as for `solve`.

    >>> import palmjax as pj
    >>> pj.path([[1.0]], [3.0], [1, 2, 4], tol=1e-6).x.round(2).tolist()
    [[2.0], [1.0], [0.0]]
    """
    problem = with_code_key(pose(A, b, prior, mu=1.0, fit=fit))
    mus = as_nonnegative(mus, "mus", allow_zero=problem.fit.allows_zero_mu)
    if mus.ndim != 1 or mus.size == 0:
        raise ValueError(f"mus must be a list of numbers, but has shape {mus.shape}")
    with shown.showing(progress, "Solving"):
        solutions = _solve_path(problem, mus, Solver(tol, max_iter).settings(problem))
    warn(solutions)
    return solutions


def _solve_path(problem: Problem, mus: Array, settings: Settings) -> Solution:
    by_sets = is_concrete(mus) and set_sizes(problem, settings)
    # A stored matrix may be factorised. One program does that once, and the host would for every μ.
    if not (by_sets or (runs_on_host(problem, settings, mus) and problem.A.last_matrix() is None)):
        return _traced(problem, mus, settings)
    order = np.argsort(-np.asarray(mus))
    falling = np.asarray(mus)[order]
    if by_sets:
        groups, start = path_by_working_sets(problem, falling, settings)
        if (done := sum(len(group.status) for group in groups)) < len(mus):
            groups.append(rows_of(_remaining(problem, falling, settings, start, done), slice(done, None)))
    else:
        groups = _on_host(problem, falling, settings)
    return jax.device_put(jax.tree.map(lambda *fields: np.concatenate(fields)[np.argsort(order)], *groups))


def _on_host(problem: Problem, mus: np.ndarray, settings: Settings) -> list[Solution]:
    groups, start = [], None
    for done, mu in enumerate(mus):
        with shown.portion(done, len(mus), f"mu {mu:.3g}"):
            solution = minimise(problem.replace(mu=mu), settings, start)
        groups.append(jax.tree.map(lambda field: np.asarray(field)[None], solution))
        start = None if np.isnan(solution.residual) else solution.point
    return groups


def _in_turn(
    problem: Problem, mus: AnyArray, settings: Settings, start: Point | None, first: int
) -> Solution:
    """From ``mus[first]`` on, in one traced loop. It is differentiable unless ``first`` is traced."""

    def solve(index: Array | int, start: Point | None) -> Solution:
        return minimise(problem.replace(mu=jnp.asarray(mus)[index]), settings, start)

    def advance(index: Array, carry: tuple[Point, Solution]) -> tuple[Point, Solution]:
        solution = solve(index, carry[0])
        solutions = jax.tree.map(lambda rows, row: rows.at[index].set(row), carry[1], solution)
        return jax.tree.map(jnp.nan_to_num, solution.point), solutions

    like = jax.eval_shape(solve, 0, start)
    empty = jax.tree.map(lambda field: jnp.zeros((len(mus), *field.shape), field.dtype), like)
    start = zeros_like(like.point) if start is None else start
    return lax.fori_loop(first, len(mus), advance, (start, empty))[1]


_remaining = compiled()(_in_turn)


@compiled()
def _traced(problem: Problem, mus: Array, settings: Settings) -> Solution:
    order = jnp.argsort(-mus)
    solutions = _in_turn(problem, mus[order], settings, None, 0)
    return jax.tree.map(lambda field: field[jnp.argsort(order)], solutions)
