"""Rewriting a jaxpr so that its sums over whole arrays share one pass through memory.

On a CPU, XLA stores the operand of each reduction and compiles a kernel for it. A check of the solver has
some thirty, which would take more memory than its steps. A reduction of many operands at once is a single
kernel, and stores none of them.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, JaxprEqn

from palmjax.core.host.rules import types_of

_RUN = 64  # entries, at most, that are added in turn. XLA adds those partial sums with less rounding.
_REDUCTIONS: dict[str, tuple[Callable[..., Array], float]] = {
    "reduce_sum": (lax.add, 0),
    "reduce_max": (lax.max, -np.inf),
}


def _run_length(equation: JaxprEqn) -> int:
    """How many entries each partial result takes in; or 0, if this is no reduction that can be shared."""
    if equation.primitive.name not in _REDUCTIONS:
        return 0
    operand, result = types_of([*equation.invars, *equation.outvars])
    if result.shape or operand.dtype.kind != "f" or operand.size < _RUN**2:
        return 0
    return max((n for n in range(4, _RUN + 1) if operand.size % n == 0), default=0)


def _as_one(equations: list[JaxprEqn]) -> JaxprEqn:
    """For reductions whose operands have one size."""
    combine, starts = zip(*(_REDUCTIONS[each.primitive.name] for each in equations), strict=True)

    @jax.jit
    def reductions(*operands: Array) -> list[Array]:
        runs = lax.reduce(
            [x.reshape(-1, _run_length(equations[0])) for x in operands],
            [x.dtype.type(start) for x, start in zip(operands, starts, strict=True)],
            lambda old, new: [f(u, v) for f, u, v in zip(combine, old, new, strict=True)],
            (1,),
        )
        return [run.sum() if f is lax.add else run.max() for f, run in zip(combine, runs, strict=True)]

    operands = [each.invars[0] for each in equations]
    (call,) = jax.make_jaxpr(reductions)(*types_of(operands)).eqns
    return call.replace(invars=operands, outvars=[each.outvars[0] for each in equations])


@lru_cache(maxsize=1024)
def _rewritten(closed: ClosedJaxpr) -> ClosedJaxpr:
    return ClosedJaxpr(closed.jaxpr.replace(eqns=with_shared_sums(closed.eqns)), closed.consts)


def with_shared_sums_inside(params: dict[str, Any]) -> dict[str, Any]:
    """The parameters of a call or a ``cond``, with the sums shared inside it."""
    if "branches" in params:
        return params | {"branches": tuple(map(_rewritten, params["branches"]))}
    return params | {"jaxpr": _rewritten(params["jaxpr"])} if "donated_invars" in params else params


def with_shared_sums(equations: list[JaxprEqn]) -> list[JaxprEqn]:
    """The same work, in which each reduction is put off for as long as any other equation can go first."""
    ordered: list[JaxprEqn] = []
    while equations:
        later, by_size, unknown = [], defaultdict(list), set[int]()
        for equation in equations:
            if not unknown.isdisjoint(map(id, equation.invars)):
                later.append(equation)
            elif _run_length(equation):
                by_size[types_of(equation.invars)[0].size].append(equation)
            else:
                ordered.append(equation.replace(params=with_shared_sums_inside(equation.params)))
                continue
            unknown.update(map(id, equation.outvars))
        ordered += map(_as_one, by_size.values())
        equations = later
    return ordered
