"""When a solve stops."""

import math
from collections.abc import Hashable

import jax.numpy as jnp
from jax import Array

from palmjax.core.checks import as_count, as_scalar
from palmjax.core.pytree import Pytree, find, static
from palmjax.core.types import Flag, Numbers, Scalar
from palmjax.ops.analysis import ADJOINT_RTOL, dot_test
from palmjax.ops.base import Operator
from palmjax.problem.arguments import InverseProblem
from palmjax.problem.assembly import code_key
from palmjax.solver.watching import is_watched


class Settings(Pytree):
    """The limits of a solve, and what was found out about the user's own parts before it."""

    tol: Scalar
    max_iter: Array | int
    wrong_adjoint: Flag
    every: int = static()
    """The steps between checks."""
    recorded: int = static()
    """How many checks the history has room for."""
    code: Hashable = static()
    """Has the solve compiled again when the user's own code has changed."""
    may_be_free: bool = static()
    """Whether the prior may leave some directions of ``x`` free of charge."""
    is_watched: bool = static(default=False)


def check_settings(
    problem: InverseProblem, tol: Numbers, max_iter: int, *, history: bool = False, every: int = 10
) -> Settings:
    """Check the limits, and put the user's own operators to the dot test."""
    if not (isinstance(tol, float) and 0 <= tol < 1):  # a plain number needs no transfer of its own
        tol = as_scalar(tol, "tol")
    max_iter = min(as_count(max_iter, "max_iter"), 2**30)
    recorded = math.ceil(max_iter / every) if history else 0
    may_be_free = not problem.prior._is_coercive
    if not find(
        problem, Pytree, lambda part: part._runs_user_code or getattr(part, "_needs_dot_test", False)
    ):
        return Settings(tol, max_iter, False, every, recorded, None, may_be_free, is_watched())
    operators = [A for A in find((problem.A, problem.prior), Operator) if find(A, Operator, _needs_dot_test)]
    errors = [dot_test(A, dtype=problem.b.dtype) for A in operators]
    wrong_adjoint = jnp.stack(errors).max() > ADJOINT_RTOL if errors else False
    return Settings(
        tol, max_iter, wrong_adjoint, every, recorded, code_key(problem), may_be_free, is_watched()
    )


def _needs_dot_test(A: Operator) -> bool:
    return A._needs_dot_test
