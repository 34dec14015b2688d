"""The choice between two priors, by held-out error."""

from jax import Array

from palmjax.core import progress
from palmjax.core.blocks import select
from palmjax.core.compiling import interpreted
from palmjax.core.pytree import static
from palmjax.priors.base import Prior
from palmjax.solver.problem import Problem
from palmjax.solver.run import Method
from palmjax.solver.solution import Solution

_CLEARLY = 0.99


class BetterOfTwo(Method):
    """Solve with the problem's prior and with ``other``, and keep what predicts held-out rows better.

    ``other`` wins a near tie. The multipliers of both priors must have the same shapes.
    Derivatives hold the choice fixed.
    """

    method: Method
    other: Prior
    name: str = static()
    """Under which the report's ``calibration`` says which won, by one of the ``labels``."""
    labels: tuple[int, int] = static()

    def solve(self, problem: Problem) -> Solution:
        solutions = []
        for done, (prior, label) in enumerate(zip((problem.prior, self.other), self.labels, strict=True)):
            with progress.portion(done, 2):
                solution = self.method.solve(posed := problem.replace(prior=prior))
                solution = self.method.validated(posed, solution) if solution.holdout is None else solution
            solutions.append(solution.replace(calibration={self.name: label}))
        return _better(*solutions)


@interpreted()
def _better(first: Solution, second: Solution) -> Solution:
    errors: list[Array] = [vars(each)["holdout"] for each in (first, second)]
    return select(errors[0] < _CLEARLY * errors[1], first, second).replace(
        iterations=first.iterations + second.iterations
    )
