"""`solve`: checks the arguments, runs the loop, and attaches the implicit derivative."""

import math
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import Blocks, length
from palmjax.core.checks import as_count, as_scalar, is_concrete
from palmjax.core.sharding import automatic
from palmjax.iteration.problem import as_start, check_data, harmonise
from palmjax.ops.analysis import ADJOINT_RTOL, dot_test
from palmjax.ops.base import Operator
from palmjax.ops.foreign import is_foreign
from palmjax.prox.fits import Fit, choose_fit
from palmjax.prox.priors import Prior, as_prior
from palmjax.solver.batching import batched_as_suits
from palmjax.solver.driver import Settings, drive
from palmjax.solver.implicit import tangent
from palmjax.solver.solution import ConvergenceWarning, Point, Solution
from palmjax.solver.units import Model, normalise
from palmjax.solver.unknowns import substitute

Outcome = tuple[tuple[Array, Blocks], dict[str, Any]]
"""``x`` and the multipliers, which have derivatives, and the other fields of a `Solution`."""


def solve(
    A: Any,
    b: Any,
    *,
    mu: Any = None,
    delta: Any = None,
    nu: Any = None,
    prior: Any = None,
    tol: Any = 1e-4,
    max_iter: int = 10_000,
    x0: Any = None,
    history: bool = False,
) -> Solution:
    """Minimise a prior ``P(x)`` given measurements ``b`` of ``Ax``, until the answer is certified.

    | keyword | problem |
    | --- | --- |
    | none | ``min P(x)`` subject to ``Ax = b`` |
    | ``mu`` | ``min P(x) + ‖Ax − b‖² / (2μ)`` |
    | ``delta`` | ``min P(x)`` subject to ``‖Ax − b‖₂ ≤ δ`` |
    | ``nu`` | ``min P(x) + ‖Ax − b‖₁ / ν`` |

    There is nothing to tune, and the scale of ``A`` and ``b`` does not matter. It works under ``jit``,
    ``vmap`` and ``grad``; derivatives are implicit, so their memory does not grow with the iterations.

    Args:
        A: A dense or sparse matrix, an operator, or anything with ``shape``, ``matvec`` and ``rmatvec``.
        b: The measurements, real or complex. With one more axis, at the end, it holds several right-hand
            sides of one joint problem; for independent ones use ``jax.vmap``.
        mu: The weight of the prior against a squared residual.
        delta: The radius of the residual.
        nu: The weight of the prior against an ℓ1 residual.
        prior: `L1` by default; or `GroupL1`, `TV`, a sum of them, or a function ``prox(v, t)``.
        tol: The bound on the relative duality gap and constraint violation.
        max_iter: The most steps to take.
        x0: A guess at ``x``, or the `Solution` of a problem like this one.
        history: Whether to record the gap and the violation at each check.

    Warns:
        ConvergenceWarning: If, on concrete values, the solve ends without its certificate.

    >>> import palmjax as pj
    >>> sol = pj.solve([[1, 0, 1], [0, 1, 1]], [2, 2])
    >>> sol.x.round(2).tolist(), bool(sol.converged)
    ([0.0, 0.0, 2.0], True)
    """
    (A, b), prior = check_data(A, b, prior), as_prior(prior)
    settings = check_settings(A, b, prior, tol, max_iter, history=history)
    start = x0.point if isinstance(x0, Solution) else Point(x0)
    x = as_start(start.x, A.in_shape, "x0")
    return warn_unless_converged(
        minimise(A, b, choose_fit(mu, delta, nu), prior, settings, None if x is None else start._replace(x=x))
    )


def warn_unless_converged(solution: Solution) -> Solution:
    """For a batch, tell of the first item that failed."""
    if is_concrete(solution.status) and (failed := np.flatnonzero(solution.status)).size:
        message, iterations, gap, violation = (
            np.ravel(field)[failed[0]]
            for field in (solution.message, solution.iterations, solution.gap, solution.violation)
        )
        figures = f"after {iterations} iterations, with gap {gap:.1e} and violation {violation:.1e}"
        warnings.warn(f"Not converged {figures}: the solver {message}", ConvergenceWarning, stacklevel=3)
    return solution


def check_settings(
    A: Operator, b: Array, prior: Prior, tol: Any, max_iter: int, *, history: bool = False, every: int = 10
) -> Settings:
    """Check the limits, and put the user's own operators to the dot test. ``every`` spaces the checks."""
    if not (isinstance(tol, float) and 0 <= tol < 1):  # a plain number needs no transfer of its own
        tol = as_scalar(tol, "tol")
    max_iter = min(as_count(max_iter, "max_iter"), 2**30)
    leaves = jax.tree.leaves((A, prior), is_leaf=lambda node: isinstance(node, Operator))
    errors = [
        dot_test(leaf, dtype=b.dtype) for leaf in leaves if isinstance(leaf, Operator) and is_foreign(leaf)
    ]
    wrong_adjoint = jnp.stack(errors).max() > ADJOINT_RTOL if errors else False
    return Settings(tol, max_iter, wrong_adjoint, every, math.ceil(max_iter / every) if history else 0)


@jax.jit
@automatic
def minimise(
    A: Operator, b: Array, fit: Fit, prior: Prior, settings: Settings, start: Point | None = None
) -> Solution:
    """`solve` on checked arguments, without the warning."""
    model = Model(*harmonise(A, b, fit, prior))
    (x, multipliers), report = _optimum(
        model, settings.replace(tol=jnp.asarray(settings.tol, model.b.real.dtype)), start
    )
    r = model.b - model.A.apply(x)
    objective = model.prior.value(x) + model.fit.value(r)
    return Solution(x=x, objective=objective, residual=length(r), multipliers=multipliers, **report)


def _usable(start: Point, like: Point) -> Point:
    """A start in the types of ``like``. Multipliers of another problem's shape are dropped."""

    def shapes(point: Point) -> Any:
        return jax.tree.structure(point), [jnp.shape(leaf) for leaf in jax.tree.leaves(point)]

    def cast(leaf: Array, wanted: Array) -> Array:
        return (leaf if jnp.iscomplexobj(wanted) else leaf.real).astype(wanted.dtype)

    return jax.tree.map(cast, start, like) if shapes(start) == shapes(like) else Point(cast(start.x, like.x))


@batched_as_suits
def _search(model: Model, settings: Settings, start: Point | None) -> Outcome:
    problem, units = normalise(model)
    problem, inward, outward = substitute(problem)
    if start is not None:
        like = Point(jnp.zeros(model.A.in_shape, model.x_dtype), problem.b, jnp.zeros_like(settings.tol))
        start = units.inward(_usable(start, like))
        start = start._replace(x=inward(start.x))
    run = drive(problem, model.x_dtype, settings, start)
    gap, violation, _ = run.certificate
    report = {"status": run.status, "iterations": run.iterations, "gap": gap, "violation": violation}
    z, multipliers = run.point
    return units.outward(outward(z), multipliers), report | {"history": run.history, "beta": run.beta}


@jax.custom_jvp
def _optimum(model: Model, settings: Settings, start: Point | None) -> Outcome:
    return _search(model, settings, start)


@_optimum.defjvp
def _optimum_jvp(primals: Any, tangents: Any) -> Any:
    model, settings, _ = primals
    point, report = _optimum(*primals)

    def unmoved(leaf: Array) -> Any:
        return np.zeros(leaf.shape, leaf.dtype if leaf.dtype.kind == "f" else jax.dtypes.float0)

    return (point, report), (
        tangent(model, tangents[0], Point(*point), settings),
        jax.tree.map(unmoved, report),
    )
