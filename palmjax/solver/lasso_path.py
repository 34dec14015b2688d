"""The lasso along a path of μ, several values at a time.

Neighbouring values have nearly the same support, so they share one working set. Its columns are then gathered
once, and the products of all of them are one product of matrices. Each value keeps its own certificate.
"""

from operator import itemgetter

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import Blocks
from palmjax.core.compiling import compiled
from palmjax.core.dtypes import working_dtype
from palmjax.problem.arguments import InverseProblem
from palmjax.problem.units import Point
from palmjax.solver.minimise import minimise
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Solution, Status
from palmjax.solver.working_set import WorkingSet, minimise_quickly, set_sizes

_GROUP = 10  # More would share the products better, but start further from their answers.


@compiled("search")
def _together(
    problem: InverseProblem, mus: Array, settings: Settings, start: Point, *, search: WorkingSet
) -> Solution:
    return jax.vmap(lambda mu: minimise(problem._replace(mu=mu), settings, start, search=search))(mus)


def path_by_working_sets(problem: InverseProblem, mus: Array, settings: Settings) -> Solution:
    """From the largest μ down: in groups for as long as they certify, and then one by one."""
    order, real = np.argsort(-np.asarray(mus)), working_dtype((problem.A, problem.b))
    values, dtype = np.asarray(mus)[order], jnp.result_type(real, problem.b, problem.A.dense)
    x, y = (jnp.asarray(np.zeros(shape, dtype)) for shape in (problem.A.in_shape, problem.b.shape))
    no_beta = jnp.asarray(np.zeros((), real))
    start = Point(x, Blocks(y), no_beta)
    solutions: list[Solution] = []

    for search in map(WorkingSet, set_sizes(problem, settings)):
        certified = count = min(_GROUP, len(values))
        while certified == count and len(solutions) < len(values) and search.has_room(start.x):
            padded = jnp.asarray(values[np.minimum(len(solutions) + np.arange(count), len(values) - 1)])
            group = jax.device_get(_together(problem, padded, settings, start, search=search))
            certified = int(np.cumprod(group.status == Status.CONVERGED.value).sum())
            solutions += [jax.tree.map(itemgetter(index), group) for index in range(certified)]
            start = solutions[-1].point if solutions else start
        start = start._replace(beta=no_beta)  # It was in the units of other columns.

    for mu in values[len(solutions) :]:
        solutions.append(minimise_quickly(problem._replace(mu=jnp.asarray(mu)), settings, start))
        start = solutions[-1].point if np.isfinite(solutions[-1].gap) else start
    in_order = (solutions[rank] for rank in np.argsort(order))
    return jax.tree.map(lambda *fields: jnp.asarray(np.stack(fields)), *in_order)
