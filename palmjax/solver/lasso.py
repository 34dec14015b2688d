"""The lasso with a wide dense matrix, solved on the few columns that matter.

Each round takes the support and the columns that pull hardest on the multiplier ``u``, runs the solver on
those, and takes one product with the whole ``Aᴴ``. That product also gives the whole problem's certificate.
If the other columns need ``u`` scaled down by a further ``ρ``, the dual objective falls by at most that
factor, as it is concave and zero at zero. So ``1 − (1 − gap)/ρ`` bounds the whole relative gap.

Along a path of μ, neighbouring values have nearly the same support, so they share one working set. Its
columns are then gathered once, and the products of all of them are one product of matrices. Each value keeps
its own certificate.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import Blocks, dot, safe_divide
from palmjax.core.checks import is_concrete
from palmjax.core.compiling import compiled, is_eager
from palmjax.core.dtypes import working_dtype
from palmjax.core.sharding import is_spread
from palmjax.core.types import AnyArray
from palmjax.fits.squares import Squares
from palmjax.ops.algebra.matrix import Matrix, contract
from palmjax.priors.sparsity import L1
from palmjax.prox.norms import Magnitudes
from palmjax.solver.loop.drive import drive
from palmjax.solver.minimise import Outcome, Scaled, inward, minimise
from palmjax.solver.problem import Problem
from palmjax.solver.report import Status
from palmjax.solver.scaling.units import normalise
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Point, Solution
from palmjax.solver.vmap_rule import for_all_items

_SHARES = (16, 4)  # A small and a large set hold one column in so many; more cost too much to gather.
_FEWEST = 64
_BAND = 8  # rows; as many as a CPU's first cache has ways
_FULL = 0.9  # A support beyond this share of the set leaves too little room for newcomers.
_TRIALS, _ROUNDS = 3, 20
_BUDGET = 8  # Each working set may take one in so many of the steps that are allowed.
_FAR, _QUICK = 0.8, 300  # a gap, and a count of steps
_GROUP = 10  # values of a path. More would share the products better, but start further from their answers.


_most_of_batch = for_all_items(lambda scores: scores.max(0))


class _BothWays(Matrix):
    """Also stored transposed: on a CPU, ``X @ M`` for a few vectors is twice as fast as ``X @ Mᵀ``."""

    transposed: Array

    def __init__(self, matrix: Array) -> None:
        super().__init__(matrix)
        self._set(transposed=matrix.T)

    def apply(self, x: Array) -> Array:
        return contract("n,nm->m", x, self.transposed)

    def scale_columns(self, scales: Array) -> Self:
        return self.replace(matrix=self.matrix * scales[None], transposed=self.transposed * scales[:, None])


def _columns(matrix: Array, chosen: Array) -> Array:
    """``matrix[:, chosen]``, gathered a few rows at a time.

    A CPU would walk down each whole column. If the width is a power of two, all the entries of a column then
    compete for one set of its cache.
    """
    bands = matrix.reshape(-1, math.gcd(len(matrix), _BAND), matrix.shape[1])
    indices = jnp.broadcast_to(chosen[None, None].astype(jnp.uint32), (len(bands), 1, len(chosen)))
    return jnp.take_along_axis(bands, indices, 2, mode="promise_in_bounds").reshape(len(matrix), -1)


class _Round(NamedTuple):
    point: Point
    pull: Array
    """For each column, ``|Aᴴu|`` over its weight; at most 1 at the optimum."""
    Ax: Array
    gap: Array
    iterations: Array
    rounds: Array


@dataclass(frozen=True)
class WorkingSet:
    """A `Search` on so many columns. It stops short if the support outgrows them, or they are slow."""

    size: int
    is_shared: bool = False
    """Whether it will run under ``vmap``, where all items share the same columns."""

    def has_room(self, x: Array) -> bool:
        """Whether it is worth starting from this concrete ``x``."""
        return bool(np.count_nonzero(x) <= _FULL * self.size)

    def __call__(self, problem: Problem, settings: Settings, start: Point | None) -> Outcome:
        A, b, term = cast(Matrix, problem.A), problem.b, cast(Magnitudes, problem.split.direct)
        zero = jnp.zeros((), b.real.dtype)

        def pull(u: Array) -> Array:
            Au = A.adjoint(u)
            return (jnp.maximum(Au, 0) if term.has_bounds else jnp.abs(Au)) / term.weights

        def advance(last: _Round) -> _Round:
            x = last.point.x
            # An entry also counts by the pull that it would have if it were dropped.
            stiffness = safe_divide(dot(problem.misfit.subgradient(b), b), dot(x, x))
            scores = _most_of_batch(last.pull + stiffness * jnp.abs(x) / term.weights)
            chosen = jnp.sort(lax.top_k(scores, self.size)[1])
            part = problem.replace(
                A=(_BothWays if self.is_shared else Matrix)(_columns(A.matrix, chosen)),
                prior=jax.tree.map(lambda leaf: leaf[chosen] if leaf.size > 1 else leaf, problem.prior),
                may_be_free=False,
            )
            form, units = normalise(part, precondition_rows=False)
            # While columns are still missing, an exact answer would be wasted.
            tol = jnp.maximum(0.7 * settings.tol, 0.1 * jnp.where(last.pull[chosen].min() > 1, last.gap, 0))
            warm = inward(Scaled(form, units, None), last.point._replace(x=x[chosen]))
            left = jnp.maximum(settings.max_iter // _BUDGET - last.iterations, 1)
            ending = drive(form, settings.replace(tol=tol, max_iter=left, every=5), warm)
            found, u = units.outward(ending.x, ending.last.multipliers(form))
            now = pull(u[0])
            further = jnp.maximum(now.max(), 1) / jnp.maximum(now[chosen].max(), 1)
            return _Round(
                Point(jnp.zeros_like(x).at[chosen].set(found), u, ending.state.beta),
                now,
                part.A.apply(found),
                ending.state.certificate.gap / further + (1 - 1 / further),
                last.iterations + ending.state.iterations,
                jnp.where(ending.state.status == Status.CONVERGED.value, last.rounds + 1, _ROUNDS),
            )

        def is_met(last: _Round) -> Array:
            return jnp.maximum(last.gap, jnp.finfo(zero.dtype).eps) <= settings.tol

        def goes_on(last: _Round) -> Array:
            # At first, wrong columns stand in for missing ones and fill the set.
            has_room = (jnp.count_nonzero(last.point.x) <= _FULL * self.size) | (last.rounds < _TRIALS)
            return ~is_met(last) & has_room & (last.rounds < _ROUNDS)

        x = jnp.zeros(A.in_shape, problem.x_dtype)
        if start is not None:
            x = (start.x if jnp.iscomplexobj(x) else start.x.real).astype(x.dtype)
        Ax = jnp.zeros_like(b) if start is None else A.apply(x)
        u = problem.misfit.subgradient(b - Ax).astype(b.dtype)
        # The multiplier is in proportion to 1/μ, so the values of a path can share this product.
        first = pull(problem.fit.misfit(b).subgradient(b - Ax).astype(b.dtype)) / cast(Array, problem.mu)
        # From x = 0 that multiplier is far too large to start from.
        point = Point(x, Blocks(jnp.where(x.any(), u, 0)), zero)
        last = lax.while_loop(
            goes_on, advance, _Round(point, first, Ax, zero + 1, jnp.int32(0), jnp.int32(0))
        )
        status = jnp.where(is_met(last), Status.CONVERGED.value, Status.ITERATION_LIMIT.value)
        x, multipliers, beta = last.point
        fields = {
            "status": status.astype(jnp.int32),
            "iterations": last.iterations,
            "gap": last.gap,
            "violation": zero,
            "history": None,
            "beta": beta,
            "Ax": last.Ax,
        }
        return Outcome((x, cast(Blocks, multipliers)), fields)


def set_sizes(problem: Problem, settings: Settings) -> list[int]:
    """The sets to try, rising. To choose among programs takes values, so under ``jit`` there are none."""
    A, b, fit, mu, prior = problem.A, problem.b, problem.fit, problem.mu, problem.prior
    if not (type(A) is Matrix and type(fit) is Squares and type(prior) is L1 and mu is not None):
        return []
    small, large = (min(A.shape[1] // share, A.shape[0]) for share in _SHARES)
    if small < _FEWEST or not is_eager((problem, settings)) or is_spread(problem):
        return []
    is_real = not any(map(jnp.iscomplexobj, (A.matrix, b)))
    is_plain = prior.basis is None and prior.bounds is None and (is_real or not prior.nonneg)
    has_gap = float(mu) > 0 and (prior.weights is None or np.asarray(prior.weights).all())
    has_time = settings.max_iter >= 100 * _BUDGET and 0 < float(settings.tol) < 1
    sizes = [small // 4, small] if small >= 8 * _FEWEST else [small]
    sizes += [large] if large >= 2 * small else []
    return sizes if is_plain and has_gap and has_time and not settings.recorded else []


# A round takes a few milliseconds. Run from the host, as other solves are, it would take twice as long.
_as_one_program = compiled("search")(minimise)


def by_working_sets(problem: Problem, settings: Settings, start: Point | None) -> Solution:
    """`minimise`, by working sets where they apply, and on the whole matrix if they do not certify."""
    steps, gap = 0, 0.0
    for size in set_sizes(problem, settings) if is_concrete(start) else []:
        # With many columns still missing, a large set pays only if the whole matrix would need its rotation.
        # Slow rounds are the sign of that.
        is_futile = size * _SHARES[0] > problem.A.shape[1] and gap > _FAR and steps < _QUICK
        if not is_futile and (start is None or WorkingSet(size).has_room(start.x)):
            solution = _as_one_program(problem.bare(), settings, start, search=WorkingSet(size))
            if int(solution.status) == Status.CONVERGED:
                return solution.replace(iterations=solution.iterations + steps) if steps else solution
            steps, gap = steps + int(solution.iterations), float(solution.gap)
            if np.isfinite(gap):  # Its β is in the units of other columns.
                start = solution.point._replace(beta=jnp.asarray(np.zeros_like(solution.beta)))
    if not steps:
        return minimise(problem, settings, start)
    solution = minimise(problem, settings.replace(max_iter=max(settings.max_iter - steps, 1)), start)
    return solution.replace(iterations=solution.iterations + steps)


@compiled("search")
def _together(
    problem: Problem, mus: AnyArray, settings: Settings, start: Point, *, search: WorkingSet
) -> Solution:
    return jax.vmap(lambda mu: minimise(problem.replace(mu=mu), settings, start, search=search))(mus)


def rows_of(solutions: Solution, rows: int | slice) -> Solution:
    return jax.tree.map(lambda field: np.asarray(field)[rows], solutions)


def path_by_working_sets(
    problem: Problem, mus: np.ndarray, settings: Settings
) -> tuple[list[Solution], Point]:
    """Groups of solutions along the falling ``mus``, for as long as they certify; and the last point."""
    real = working_dtype((problem.A, problem.b))
    dtype, zeros = (
        jnp.result_type(real, problem.b, problem.A.dense),
        cast(Any, np.zeros),
    )  # JAX's would compile.
    no_beta = zeros((), real)
    start = Point(zeros(problem.A.in_shape, dtype), Blocks(zeros(problem.b.shape, dtype)), no_beta)
    # At μ = 0 the fit is a constraint, for whose violation a working set does not answer.
    groups, done, positive = [], 0, int(np.count_nonzero(mus))

    for search in (WorkingSet(size, is_shared=True) for size in set_sizes(problem, settings)):
        certified = count = min(_GROUP, len(mus))
        while certified == count and done < positive and search.has_room(start.x):
            padded = mus[np.minimum(done + np.arange(count), positive - 1)]
            group = _together(problem, padded, settings, start, search=search)
            certified = int(np.cumprod(np.asarray(group.status) == Status.CONVERGED.value).sum())
            groups.append(rows_of(group, slice(min(certified, positive - done))))
            start = rows_of(group, certified - 1).point if certified else start
            done = min(done + certified, positive)
        start = start._replace(beta=no_beta)  # It was in the units of other columns.
    return groups, start
