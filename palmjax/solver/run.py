"""The one route from a `Problem` to its `Solution`, for every field and every method."""

import math
from abc import abstractmethod
from operator import attrgetter

from jax import Array

from palmjax.core import progress
from palmjax.core.checks import array_namespace, as_count, as_scalar
from palmjax.core.compiling import interpreted, is_eager
from palmjax.core.pytree import Pytree, find, static
from palmjax.core.types import Flag, Numbers, Scalar
from palmjax.ops.analysis import ADJOINT_RTOL, dot_test
from palmjax.ops.base import Operator
from palmjax.solver.lasso import by_working_sets
from palmjax.solver.minimise import minimise
from palmjax.solver.mismatch import beaten_by_rivals, unexplained
from palmjax.solver.problem import Problem
from palmjax.solver.report import Doubt
from palmjax.solver.rounds import in_rounds
from palmjax.solver.scaling.assembly import with_code_key
from palmjax.solver.settings import DERIVATIVE_STEPS, DERIVATIVE_TOL, DefaultSteps, DefaultTol, Settings
from palmjax.solver.solution import Point, Solution
from palmjax.solver.tuning.holdout import FEWEST_ROWS
from palmjax.solver.tuning.search import by_holdout, held_out_error


class Method(Pytree):
    """A way to the unknown of a problem: the solver, a network, or a transform."""

    @abstractmethod
    def solve(self, problem: Problem) -> Solution: ...

    def validated(self, problem: Problem, solution: Solution) -> Solution:
        """With the held-out error of this method on that problem, if it can leave measurements out."""
        return solution


def run(problem: Problem, method: Method, *, report: bool = False) -> Solution:
    """The user's image as ``x``, and every doubt about it. It does not warn.

    For a ``report``, measurements are held out even if the method had no need to. That leaves ``x`` as it is.
    """
    problem = with_code_key(problem)
    may_validate = report and problem.b.size >= FEWEST_ROWS
    with progress.portion(0, 3 + may_validate, size=3):
        solution = method.solve(problem)
    if may_validate and solution.holdout is None:
        with progress.portion(3, 4, "held-out error"):
            solution = method.validated(problem, solution)
    doubts = (*problem.doubts, *solution.doubts)
    if solution.holdout is not None and solution.mu is not None:
        doubts += (unexplained(problem, solution.x),)
        if problem.rivals and (report or is_eager(solution)):  # Else nobody would hear of them.
            with progress.portion(1, 1, "checking the model"):
                doubts += tuple(beaten_by_rivals(problem, solution, method.solve, method.validated))
    if problem.to_image is None and problem.inspect is None:
        return solution.replace(doubts=doubts)
    image, raised = _interpret(problem, solution.x)
    return solution.replace(x=image, doubts=(*doubts, *raised))


@interpreted()
def _interpret(problem: Problem, x: Array) -> tuple[Array, tuple[Doubt, ...]]:
    image = x if problem.to_image is None else problem.to_image.apply(x)
    return image, () if problem.inspect is None else problem.inspect(x)


class Solver(Method):
    """Iterate to a certificate, having chosen μ if the problem leaves it open."""

    tol: Scalar
    start: Point | None
    max_iter: int = static()
    every: int = static()
    history: bool = static()
    defaults: tuple[bool, bool] = static()
    """Whether a derivative may tighten ``tol``, and raise ``max_iter``."""

    def __init__(
        self,
        tol: Numbers,
        max_iter: int,
        *,
        start: Point | None = None,
        every: int = 10,
        history: bool = False,
    ) -> None:
        defaults = isinstance(tol, DefaultTol), isinstance(max_iter, DefaultSteps)
        # A plain number needs no transfer of its own.
        tol = float(tol) if isinstance(tol, float) and 0 <= tol < 1 else as_scalar(tol, "tol")
        self._set(tol=tol, max_iter=min(int(as_count(max_iter, "max_iter")), 2**30), defaults=defaults)
        self._set(start=start, every=every, history=bool(history))

    def settings(self, problem: Problem) -> Settings:
        recorded = math.ceil(self.max_iter / self.every) if self.history else 0
        tol = DERIVATIVE_TOL if self.defaults[0] else self.tol
        limits = (
            (tol, DERIVATIVE_STEPS if self.defaults[1] else self.max_iter) if any(self.defaults) else None
        )
        return Settings(self.tol, self.max_iter, _has_wrong_adjoint(problem), self.every, recorded, limits)

    def solve(self, problem: Problem) -> Solution:
        settings = self.settings(problem)
        if problem.rule is not None:
            return in_rounds(problem, settings)
        if problem.chooses_mu:
            return minimise(problem, settings, self.start, search=by_holdout)
        return by_working_sets(problem, settings, self.start)

    def validated(self, problem: Problem, solution: Solution) -> Solution:
        return solution.replace(**held_out_error(problem.bare(), self.settings(problem)))


def _has_wrong_adjoint(problem: Problem) -> Flag:
    """Put the user's own operators to the dot test."""
    is_users = attrgetter("_needs_dot_test")
    if not find((problem.A, problem.prior), Operator, is_users):
        return False
    operators = [A for A in find((problem.A, problem.prior), Operator) if find(A, Operator, is_users)]
    errors = [dot_test(A, dtype=problem.b.dtype) for A in operators]
    return array_namespace(errors).stack(errors).max() > ADJOINT_RTOL
