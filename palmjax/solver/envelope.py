"""The derivative of the optimal value, which is that of the Lagrangian at a fixed solution and multipliers.

The objective alone would miss what a constraint or a kink contributes. So each term ``f(u)`` with multiplier
``y`` enters as ``f(p) + ⟨y, u − p⟩``, where ``p`` is the prox of the solution's ``u + t·y``. It equals that
``u``, and moves with any bound that holds it.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, dot, largest, safe_divide
from palmjax.core.compiling import standard_promotion
from palmjax.core.types import PyTree, Scalar
from palmjax.prox.terms import Term
from palmjax.solver.problem import Problem


def _term(f: Term, value: Callable[[PyTree], Scalar], u: PyTree, at_solution: PyTree, y: PyTree) -> Array:
    t = lax.stop_gradient(safe_divide(largest(at_solution), largest(y)))
    t = jnp.where(t > 0, t, 1)
    p = f.prox(at_solution + y * t, t)
    return value(p) + dot(y, u - p)


def _lagrangian(solved: Problem, x: Array, y: Blocks, Ax: Array, problem: Problem) -> Array:
    """That of ``problem``, at the solution of ``solved``."""
    b, (direct, penalties) = problem.b, problem.split

    def misfit(r: Array) -> Scalar:
        return 0.0 if problem.mu is None else safe_divide(jnp.real(problem.fit.value(b - r, b)), problem.mu)

    total = _term(problem.misfit, misfit, b - problem.A.apply(x), solved.b - Ax, y[0])
    pull = solved.A.adjoint(y[0])
    for D, fixed, part in zip(penalties, solved.split.penalties, y.parts[1:], strict=True):
        total += _term(D.f, D.f.value, D.apply(x), fixed.apply(x), part)
        pull -= fixed.adjoint(part)
    return total if direct is None else total + _term(direct, direct.value, x, x, pull.astype(x.dtype))


@jax.custom_jvp
def _value(problem: Problem, x: Array, y: Blocks, Ax: Array) -> Array:
    return problem.objective(x, Ax)


@_value.defjvp
@standard_promotion
def _value_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    value = _value(*primals)
    return value, jax.jvp(partial(_lagrangian, *primals), primals[:1], tangents[:1])[1].astype(value.dtype)


def optimal_value(problem: Problem, x: Array, y: Blocks, Ax: Array) -> Array:
    """The objective at a solution. If it leaves a term out, its derivative needs that of ``x``."""
    is_whole = all(f.knows("value") for f in problem.split.terms)
    if is_whole and (problem.mu is None or problem.fit.knows("value")):
        return _value(problem, x, y, Ax)
    return problem.objective(x, Ax)
