"""Sequences of solves: a path over μ, and reweighting."""

import jax
from jax import Array

from palmjax.core.blocks import safe_divide, zeros_like
from palmjax.core.checks import as_count, as_nonnegative, as_scalar
from palmjax.core.compiling import compiled
from palmjax.core.types import Numbers
from palmjax.fits.base import Fit
from palmjax.ops.algebra.foreign import OperatorLike
from palmjax.priors.base import Prior
from palmjax.priors.own import PriorLike
from palmjax.problem.arguments import InverseProblem, pose
from palmjax.problem.units import Point
from palmjax.solver.minimise import in_rounds, minimise
from palmjax.solver.paths import solve_path
from palmjax.solver.settings import Settings, check_settings
from palmjax.solver.solution import Solution, warn_unless_converged


def path(
    A: OperatorLike,
    b: Numbers,
    mus: Numbers,
    *,
    fit: Fit | None = None,
    prior: PriorLike = None,
    tol: Numbers = 1e-4,
    max_iter: int = 10_000,
) -> Solution:
    """Solve for each μ in ``mus``, from the largest down, each solve starting where the last one ended.

    Every field of the result has a first axis, in the order of ``mus``. Other arguments are as for `solve`.

    >>> import palmjax as pj
    >>> pj.path([[1.0]], [3.0], [1, 2, 4], tol=1e-6).x.round(2).tolist()
    [[2.0], [1.0], [0.0]]
    """
    problem = pose(A, b, prior, mu=1.0, fit=fit)
    mus = as_nonnegative(mus, "mus", allow_zero=problem.fit.allows_zero_mu)
    if mus.ndim != 1 or mus.size == 0:
        raise ValueError(f"mus must be a list of numbers, but has shape {mus.shape}")
    settings = check_settings(problem, tol, max_iter)
    return warn_unless_converged(solve_path(problem, mus, settings))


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
    return warn_unless_converged(
        _reweighted(problem, check_settings(problem, tol, max_iter), epsilon, rounds=rounds)
    )


@compiled("rounds")
def _reweighted(problem: InverseProblem, settings: Settings, epsilon: Array, *, rounds: int) -> Solution:
    def solve(prior: Prior, start: Point | None) -> Solution:
        return minimise(problem._replace(prior=prior), settings, start)

    def revise(x: Array) -> Prior:
        return problem.prior.reweighted(x, lambda sizes: 1 / (1 + safe_divide(sizes, epsilon * sizes.max())))

    first = revise(zeros_like(jax.eval_shape(minimise, problem, settings).x))
    return in_rounds(solve, revise, first, rounds + 1)[0]
