"""`palm`: the paper's iteration, for a fixed number of steps."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from palmjax.core.blocks import Blocks, norm, safe_divide, safe_sqrt, squared, zeros_like
from palmjax.core.checks import as_count, as_nonnegative
from palmjax.core.closures import program_key
from palmjax.core.compiling import compiled
from palmjax.core.dtypes import with_precision
from palmjax.core.types import Numbers, PyTree
from palmjax.fits.base import Fit
from palmjax.ops.algebra.foreign import OperatorLike
from palmjax.ops.analysis import safe_norm
from palmjax.priors.own import PriorLike
from palmjax.solver.arguments import as_start, pose
from palmjax.solver.iteration.scan import State, StepRecord, scan
from palmjax.solver.iteration.step import Iterate
from palmjax.solver.problem import Problem
from palmjax.solver.scaling.assembly import assemble, harmonise, with_code_key


def palm(
    A: OperatorLike,
    b: Numbers,
    *,
    mu: Numbers | None = None,
    delta: Numbers | None = None,
    nu: Numbers | None = None,
    fit: Fit | None = None,
    prior: PriorLike = None,
    beta: Numbers | None = None,
    tau: Numbers | None = None,
    gamma: Numbers = 1.199,
    steps: int | None = None,
    x0: Numbers | None = None,
    y0: Numbers | None = None,
    history: bool | Callable[[State], PyTree] = False,
) -> State:
    """Run the paper's three updates for a fixed number of steps, differentiably in every array argument.

    ``A`` and ``b`` are used as they are. The iteration converges when ``τ‖A‖² + γ < 2``. A prior without
    a cheap prox, such as `TV`, adds rows of norm 1 to ``A``; the condition then has ``‖A‖² + 1``.

    Args:
        A: A matrix or an operator.
        b: The measurements.
        mu: The weight in ``prior(x) + ‖Ax − b‖² / (2μ)``. With none of ``mu``, ``delta`` and ``nu``,
            ``Ax = b`` is a constraint.
        delta: The radius of the constraint ``‖Ax − b‖₂ ≤ δ``.
        nu: The weight in ``prior(x) + ‖Ax − b‖₁ / ν``.
        fit: Another model of the noise, for ``prior(x) + fit(Ax; b) / μ``.
        prior: `L1` by default.
        beta: The penalty, one number or one for each step; by default ``2 / (‖A‖ · mean|b|)``.
        tau: The step in ``x``, likewise; by default ``0.8 / ‖A‖²``.
        gamma: The step in ``y``, likewise.
        steps: By default the length of the schedules, or 200 if all three are constant.
        x0: Where ``x`` starts; zero by default.
        y0: Where ``y`` starts; zero by default.
        history: True records a `StepRecord` in ``state.history``. A function of the state records its own
            result after each step: ``lambda state: state.x`` keeps every iterate.

    >>> import palmjax as pj
    >>> pj.palm([[0.6, 0.8]], [0.8], steps=100).x.round(3).tolist()
    [0.0, 1.0]
    """
    if isinstance(mu, str):
        raise ValueError("palm needs mu as a number; solve(A, b, mu='auto').mu is a chosen one")
    problem = pose(A, b, prior, mu=mu, delta=delta, nu=nu, fit=fit)
    given = {"beta": beta, "tau": tau, "gamma": gamma}
    schedules = {
        name: as_nonnegative(value, name, allow_zero=name == "gamma")
        for name, value in given.items()
        if value is not None
    }
    lengths = [len(schedule) for schedule in schedules.values() if schedule.ndim]
    steps = as_count((lengths or [200])[0] if steps is None else steps, "steps", least=0)
    for name, schedule in schedules.items():
        if schedule.shape not in ((), (steps,)):
            raise ValueError(
                f"{name} has shape {schedule.shape}; give one number, or {steps}, one for each step"
            )
    starts = as_start(x0, problem.A.in_shape, "x0"), as_start(y0, problem.A.out_shape, "y0")
    problem, observe = with_code_key(problem), None
    if callable(history):
        observe = Partial(history)
        problem = problem.replace(code=(problem.code, program_key(_observe_start, problem, observe)))
    return _run(problem, schedules, *starts, observe, steps=steps, record=bool(history))


def _observe_start(problem: Problem, observe: Partial) -> PyTree:
    problem = harmonise(problem)
    return observe(State(jnp.zeros(problem.A.in_shape, problem.x_dtype), problem.b, problem.b))


@compiled("steps", "record")
def _run(
    problem: Problem,
    schedules: dict[str, Array],
    x0: Array | None,
    y0: Array | None,
    observe: Partial | None,
    *,
    steps: int,
    record: bool,
) -> State:
    problem = harmonise(problem)
    A, b, dtype = problem.A, problem.b, problem.x_dtype
    form = assemble(problem, problem.misfit)
    if "beta" not in schedules or "tau" not in schedules:
        size = safe_norm(A, b.dtype)
        beta = safe_divide(2, size * safe_sqrt(squared(b)).mean(), 1)
        schedules = {
            "beta": beta,
            "tau": safe_divide(0.8, size**2 + bool(form.A.penalties), 1),
        } | schedules
    schedules = {
        name: jnp.broadcast_to(value, steps) for name, value in with_precision(schedules, dtype).items()
    }

    def entry(iterate: Iterate, r: Array) -> PyTree:
        x, Ax, y = iterate
        if observe is not None:
            return observe(State(x, r, y[0]))
        return StepRecord(problem.objective(x, Ax[0]), norm(Ax[0] - b)) if record else None

    y = zeros_like(form.b)
    if y0 is not None:
        y = Blocks(y0.astype(b.dtype), *y.parts[1:])
    return scan(form, Iterate(*form.start_at(x0), y), schedules, entry)
