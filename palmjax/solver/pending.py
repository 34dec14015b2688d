"""A step that is taken but not yet complete, which is what the solver's loop carries.

Each turn of the loop completes the step before, and begins the next. What it leaves behind is then all that a
check needs. So a check takes no step of its own, and the operator is compiled only once.
"""

from typing import NamedTuple

from jax import Array

from palmjax.core.blocks import Blocks
from palmjax.core.types import Scalar
from palmjax.iteration.problem import Problem
from palmjax.iteration.step import Iterate, Move, complete, move
from palmjax.solver.acceleration import Carried


def unpack(problem: Problem, z: Carried) -> tuple[Problem, Iterate]:
    """The arguments of the step."""
    problem = problem if z.r is None else problem.with_misfit(problem.misfit.after(z.r))
    return problem, Iterate(z.x, problem.A.recall(z.x, z.Ax), z.y)


def pack(problem: Problem, iterate: Iterate, r: Array) -> Carried:
    return Carried(iterate.x, problem.A.forget(iterate.Ax), iterate.y, r if problem.misfit.lags else None)


class Pending(NamedTuple):
    """Where a step began, and its move with this ``β``, less the finite differences."""

    z: Carried
    moved: Move
    beta: Array

    @classmethod
    def taken(cls, problem: Problem, z: Carried, beta: Array, tau: Array) -> "Pending":
        moved = move(*unpack(problem, z), beta, tau, problem.A.stride)
        return cls(z, moved._replace(Ax=problem.A.forget(moved.Ax)), beta)

    def recalled(self, problem: Problem) -> Move:
        return self.moved._replace(Ax=problem.A.recall(self.moved.x, self.moved.Ax))

    def end(self, problem: Problem, data_gamma: Scalar = 1.0) -> Carried:
        gamma = Blocks(data_gamma, *(1.0 for _ in problem.A.penalties))
        new = complete(problem, self.z.y, self.recalled(problem), self.beta, gamma)
        return pack(problem, new, self.moved.r[0])
