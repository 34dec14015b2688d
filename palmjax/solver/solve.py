"""`solve`: from a user's arguments to a certified answer."""

from palmjax.core.progress import Progress, showing
from palmjax.core.types import Numbers
from palmjax.fits.base import Fit
from palmjax.ops.algebra.foreign import OperatorLike
from palmjax.priors.own import PriorLike
from palmjax.solver.arguments import as_start, pose
from palmjax.solver.report import warn
from palmjax.solver.run import Solver, run
from palmjax.solver.solution import Point, Solution


def solve(
    A: OperatorLike,
    b: Numbers,
    *,
    mu: Numbers | None = None,
    delta: Numbers | None = None,
    nu: Numbers | None = None,
    fit: Fit | None = None,
    prior: PriorLike = None,
    tol: Numbers = 1e-4,
    max_iter: int = 10_000,
    x0: Solution | Numbers | None = None,
    history: bool = False,
    report: bool = False,
    progress: Progress = None,
) -> Solution:
    """Minimise a prior ``P(x)`` given measurements ``b`` of ``Ax``, until the answer is certified.

    | keyword | problem |
    | --- | --- |
    | none | ``min P(x)`` subject to ``Ax = b`` |
    | ``mu`` | ``min P(x) + ‖Ax − b‖² / (2μ)`` |
    | ``delta`` | ``min P(x)`` subject to ``‖Ax − b‖₂ ≤ δ`` |
    | ``nu`` | ``min P(x) + ‖Ax − b‖₁ / ν`` |
    | ``mu`` and ``fit`` | ``min P(x) + F(Ax; b) / μ`` |

    There is nothing to tune, and the scale of ``A`` and ``b`` does not matter. It works under ``jit``,
    ``vmap`` and ``grad``; derivatives are implicit, so their memory does not grow with the iterations.

    Args:
        A: A dense or sparse matrix, an operator, or anything with ``shape``, ``matvec`` and ``rmatvec``.
        b: The measurements, real or complex. With one more axis, at the end, it holds several right-hand
            sides of one joint problem; for independent ones use ``jax.vmap``.
        mu: The weight of the prior against the fit, which by default is the squared residual.
            ``"auto"`` takes the one that best predicts held-out measurements; derivatives hold it fixed.
        delta: The radius of the residual.
        nu: The weight of the prior against an ℓ1 residual.
        fit: The model of the noise: one of `palmjax.fits`, or your own.
        prior: `L1` by default; or `GroupL1`, `TV`, a sum of them, or a function ``prox(v, t)``.
        tol: The bound on the relative duality gap and constraint violation.
        max_iter: The most steps to take.
        x0: A guess at ``x``, or the `Solution` of a problem like this one.
        history: Whether to record the gap and the violation at each check.
        report: Measure the solution's ``holdout`` and ``noise`` at a given μ too, by one more solve.
        progress: True for a bar, False for none, or a function ``(share, detail)``. By default a long solve
            shows a bar on a terminal.

    Warns:
        ConvergenceWarning: If, on concrete values, the solve ends without its certificate.
        ModelWarning: If the solution hardly predicts measurements that were held out, or leaves a
            residual that is not noise.

    >>> import palmjax as pj
    >>> sol = pj.solve([[1, 0, 1], [0, 1, 1]], [2, 2])
    >>> sol.x.round(2).tolist(), bool(sol.converged)
    ([0.0, 0.0, 2.0], True)
    """
    problem = pose(A, b, prior, mu=mu, delta=delta, nu=nu, fit=fit)
    start = x0.point if isinstance(x0, Solution) else None
    if (x := as_start(x0.x if isinstance(x0, Solution) else x0, problem.A.in_shape, "x0")) is not None:
        start = Point(x) if start is None else start._replace(x=x)
    with showing(progress, "Solving"):
        solution = run(problem, Solver(tol, max_iter, start=start, history=history), report=report)
    warn(solution)
    return solution
