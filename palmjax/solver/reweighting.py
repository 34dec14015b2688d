"""`reweighted`: a few solves, each of which charges less for the entries that the last found large."""

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import safe_divide
from palmjax.core.checks import as_count, as_scalar
from palmjax.core.progress import Progress, showing
from palmjax.core.types import Numbers
from palmjax.fits.base import Fit
from palmjax.ops.algebra.foreign import OperatorLike
from palmjax.priors.own import PriorLike
from palmjax.solver.arguments import pose
from palmjax.solver.problem import Problem, Revision, Rule
from palmjax.solver.report import warn
from palmjax.solver.run import Solver, run
from palmjax.solver.scaling.assembly import harmonise
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Solution


def reweighted(
    A: OperatorLike,
    b: Numbers,
    *,
    mu: Numbers | None = None,
    delta: Numbers | None = None,
    nu: Numbers | None = None,
    fit: Fit | None = None,
    prior: PriorLike = None,
    rounds: int = 4,
    epsilon: Numbers = 0.1,
    tol: Numbers = 1e-4,
    max_iter: int = 10_000,
    progress: Progress = None,
) -> Solution:
    """Reweighted ℓ1 (Candès, Wakin and Boyd), which comes nearer to counting non-zeros than ℓ1 does.

    After a plain solve, each round solves again with the weights ``ε / (|x| + ε)``, so that large entries
    are hardly penalised. It often recovers a signal from fewer measurements. The overall problem is not
    convex: the certificate is that of the last round, and ``iterations`` counts all rounds.

    Args:
        prior: An `L1`, `GroupL1` or `TV`; its own weights multiply those above.
        rounds: The number of solves after the first.
        epsilon: ``ε``, as a fraction of the largest magnitude.

    Other arguments are as for `solve`.
    """
    if isinstance(mu, str):
        raise ValueError("reweighted needs mu as a number; solve(A, b, mu='auto').mu is a chosen one")
    problem = pose(A, b, prior, mu=mu, delta=delta, nu=nu, fit=fit)
    epsilon, rounds = as_scalar(epsilon, "epsilon", allow_zero=False), as_count(rounds, "rounds", least=0)
    with showing(progress, "Solving"):
        solution = run(problem.replace(rule=_Reweighting(rounds + 1, epsilon)), Solver(tol, max_iter))
    warn(solution)
    return solution


class _Reweighting(Rule):
    epsilon: Array

    def first(self, problem: Problem, settings: Settings) -> Revision:
        return self.revise(problem, settings, jnp.zeros(problem.A.in_shape, harmonise(problem).x_dtype))[0]

    def revise(self, problem: Problem, settings: Settings, x: Array) -> tuple[Revision, None]:
        def weigh(sizes: Array) -> Array:
            return 1 / (1 + safe_divide(sizes, self.epsilon * sizes.max()))

        return Revision({"prior": problem.prior.reweighted(x, weigh)}, {}), None
