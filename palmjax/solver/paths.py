"""`path`: solving for many values of μ, from the largest down, each solve starting from the last."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core import progress as shown
from palmjax.core.blocks import cond
from palmjax.core.checks import as_nonnegative, is_concrete
from palmjax.core.compiling import compiled, interpreted, on_host
from palmjax.core.types import Numbers
from palmjax.fits.base import Fit
from palmjax.ops.algebra.foreign import OperatorLike
from palmjax.priors.own import PriorLike
from palmjax.solver.arguments import pose
from palmjax.solver.lasso import path_by_working_sets, rows_of, set_sizes
from palmjax.solver.minimise import blank, minimise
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
    if not (is_concrete(mus) and set_sizes(problem, settings)):
        return (_from_host if problem.A.last_matrix() is None else _as_one_program)(problem, mus, settings)
    order = np.argsort(-np.asarray(mus))
    falling = np.asarray(mus)[order]
    groups, start = path_by_working_sets(problem, falling, settings)
    if (done := sum(len(group.status) for group in groups)) < len(mus):
        groups.append(
            rows_of(_remaining(problem, jax.device_put(falling), settings, start, done), slice(done, None))
        )
    return jax.device_put(jax.tree.map(lambda *fields: np.concatenate(fields)[np.argsort(order)], *groups))


@on_host
def _show_mu(done: Array, count: int, mu: Array) -> None:
    shown.enter(int(done), count, f"mu {mu:.3g}")


def _in_turn(
    problem: Problem, mus: Array, settings: Settings, start: Point | None, first: Array | int | None
) -> Solution:
    """Each solution from the last; those before ``mus[first]`` are skipped."""

    def advance(start: Point, index: Array) -> tuple[Point, Solution]:
        _show_mu(index, len(mus), mus[index])
        solve = partial(minimise, problem.replace(mu=mus[index]), settings, start)
        solution = cond(first is None or index >= first, solve, lambda: like.replace(**start._asdict()))
        return jax.tree.map(jnp.nan_to_num, solution.point), solution

    like = blank(problem.replace(mu=mus[0]), settings)
    return lax.scan(advance, start or like.point, jnp.arange(len(mus)))[1]


def _in_any_order(problem: Problem, mus: Array, settings: Settings) -> Solution:
    order = jnp.argsort(-mus)
    solutions = _in_turn(problem, mus[order], settings, None, None)
    return jax.tree.map(lambda field: field[jnp.argsort(order)], solutions)


_from_host = interpreted()(_in_any_order)
# A stored matrix may be factorised. One program does that once, and the host might for every μ.
_as_one_program, _remaining = compiled()(_in_any_order), compiled()(_in_turn)
