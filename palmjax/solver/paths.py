"""Solving along a path of μ, from the largest down, each solve starting from the last.

In the dense lasso, neighbouring values have nearly the same support, so they share one working set. Its
columns are then gathered once, and the products of all of them are one product of matrices. Each value keeps
its own certificate.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import Blocks, zeros_like
from palmjax.core.checks import is_concrete
from palmjax.core.compiling import compiled
from palmjax.core.dtypes import working_dtype
from palmjax.core.types import AnyArray
from palmjax.problem.arguments import InverseProblem
from palmjax.problem.units import Point
from palmjax.solver.minimise import minimise
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Solution, Status
from palmjax.solver.working_set import WorkingSet, set_sizes

_GROUP = 10  # More would share the products better, but start further from their answers.


def solve_path(problem: InverseProblem, mus: Array, settings: Settings) -> Solution:
    """One solution for each μ, stacked in the order of ``mus``."""
    by_sets = is_concrete(mus) and set_sizes(problem, settings)
    return (_by_working_sets if by_sets else _with_all_columns)(problem, mus, settings)


def _in_turn(
    problem: InverseProblem, mus: AnyArray, settings: Settings, start: Point | None, first: int
) -> Solution:
    """From ``mus[first]`` on. In one loop, the operator is preconditioned only once.

    It is differentiable unless ``first`` is traced.
    """

    def solve(index: Array | int, start: Point | None) -> Solution:
        return minimise(problem._replace(mu=jnp.asarray(mus)[index]), settings, start)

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
def _with_all_columns(problem: InverseProblem, mus: Array, settings: Settings) -> Solution:
    order = jnp.argsort(-mus)
    solutions = _in_turn(problem, mus[order], settings, None, 0)
    return jax.tree.map(lambda field: field[jnp.argsort(order)], solutions)


@compiled("search")
def _together(
    problem: InverseProblem, mus: AnyArray, settings: Settings, start: Point, *, search: WorkingSet
) -> Solution:
    return jax.vmap(lambda mu: minimise(problem._replace(mu=mu), settings, start, search=search))(mus)


def _rows(solutions: Solution, rows: int | slice) -> Solution:
    return jax.tree.map(lambda field: np.asarray(field)[rows], solutions)


def _by_working_sets(problem: InverseProblem, mus: Array, settings: Settings) -> Solution:
    """In groups for as long as they certify, and then one by one."""
    order, real = np.argsort(-np.asarray(mus)), working_dtype((problem.A, problem.b))
    values, dtype = np.asarray(mus)[order], jnp.result_type(real, problem.b, problem.A.dense)
    zeros: Any = np.zeros  # JAX's would each be compiled.
    no_beta = zeros((), real)
    start = Point(zeros(problem.A.in_shape, dtype), Blocks(zeros(problem.b.shape, dtype)), no_beta)
    # At μ = 0 the fit is a constraint, for whose violation a working set does not answer.
    parts, done, positive = [], 0, int(np.count_nonzero(values))

    for search in (WorkingSet(size, is_shared=True) for size in set_sizes(problem, settings)):
        certified = count = min(_GROUP, len(values))
        while certified == count and done < positive and search.has_room(start.x):
            padded = values[np.minimum(done + np.arange(count), positive - 1)]
            group = _together(problem, padded, settings, start, search=search)
            certified = int(np.cumprod(np.asarray(group.status) == Status.CONVERGED.value).sum())
            parts.append(_rows(group, slice(min(certified, positive - done))))
            start = _rows(group, certified - 1).point if certified else start
            done = min(done + certified, positive)
        start = start._replace(beta=no_beta)  # It was in the units of other columns.

    if done < len(values):
        parts.append(_rows(_remaining(problem, values, settings, start, done), slice(done, None)))
    return jax.device_put(jax.tree.map(lambda *fields: np.concatenate(fields)[np.argsort(order)], *parts))
