"""The signs that the operator is not the one that took the data. ``experiments.model_warning`` tests them."""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.checks import array_namespace
from palmjax.core.compiling import interpreted
from palmjax.core.types import PyTree
from palmjax.fits.base import OnlyRows
from palmjax.prox.calculus import known_value
from palmjax.solver.problem import Problem
from palmjax.solver.report import Doubt
from palmjax.solver.scaling.assembly import harmonise
from palmjax.solver.solution import Solution
from palmjax.solver.tuning.residual import pattern

Solve = Callable[[Problem], Solution]
Validate = Callable[[Problem, Solution], Solution]

# Real scans with a right model leave a pattern of up to 0.05 in CT. In MRI it is larger, but less correlated.
_LARGE, _CORRELATED = 0.07, 0.25
_HUGE, _SOMEWHAT_CORRELATED = 0.3, 0.15  # Wrong coil maps leave patterns that partly cancel between coils.
_UNEXPLAINED = (
    "the model does not explain the data: the residual holds a pattern of {:.0%} of their spread, which "
    "independent noise would not, so the result may be wrong; check "
)


def unexplained(problem: Problem, x: Array) -> Doubt:
    """Whether the residual at ``x`` is more than noise."""
    holds, size = _unexplained(problem.bare(), x)
    return Doubt(holds, _UNEXPLAINED + problem.suspects + ", and that any mu= is not too large", (size,))


@interpreted()
def _unexplained(problem: Problem, x: Array) -> tuple[Array, Array]:
    found, _ = pattern(
        *lax.stop_gradient((harmonise(problem), x)), reach=0.01
    )  # A longer step keeps outliers.
    least = jnp.where(found.size > _HUGE, _SOMEWHAT_CORRELATED, _CORRELATED)
    return (found.size > _LARGE) & (found.correlation > least), found.size


def beaten_by_rivals(problem: Problem, solution: Solution, solve: Solve, validate: Validate) -> list[Doubt]:
    """For each of the problem's rivals, whether it does clearly better at the same μ; but only one holds."""
    problem, solution = lax.stop_gradient((problem, solution))
    own = problem.bare().replace(mu=solution.mu)
    doubts: list[Doubt] = []
    for rival in problem.rivals:
        other = own.replace(A=rival.A)
        if rival.is_as_hard:
            # The search for μ compiled its steps for a fit with a mask, and this can reuse them.
            all_rows = array_namespace(own.b).ones(own.b.shape, bool)
            fit = OnlyRows(own.fit, all_rows) if problem.chooses_mu else own.fit
            scores = [_cost(other, solve(other.replace(fit=fit)).x), _cost(own, solution.x)]
        else:
            scores = [cast(Array, each.holdout) for each in (validate(other, solution), solution)]
        doubts.append(
            Doubt(_wins(scores[0], scores[1], rival.margin, [each.holds for each in doubts]), rival.text)
        )
    return doubts


@interpreted()
def _cost(problem: Problem, x: Array) -> Array:
    """The objective, less the least value of the fit."""
    problem = harmonise(problem)
    return problem.split.value(x) + known_value(problem.misfit, problem.b - problem.A.apply(x))


@interpreted()
def _wins(score: Array, own: Array, margin: float, earlier: PyTree) -> Array:
    return (score < (1 - margin) * own) & (sum(earlier) == 0)
