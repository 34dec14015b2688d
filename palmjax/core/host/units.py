"""The parts of a traced function that XLA compiles."""

import threading
from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal, Primitive, jaxpr_as_fun, jaxprs_in_params

from palmjax.core.host.rules import Operation, types_of
from palmjax.core.host.sums import with_shared_sums, with_shared_sums_inside
from palmjax.core.machine import is_cpu

COMPILED: set[str] = set()
"""The names of the jitted functions that are worth compiling wherever they are called."""

CALLBACKS: dict[str, Callable[..., None]] = {}
"""What the host does in the place of the empty jitted functions of these names."""

MOST_ON_CPU, MOST_ON_ACCELERATOR = 2**21, 2**18
"""Entries of an array that NumPy may compute. Beyond that, compiling saves more than it costs."""

SMALL = 4096  # entries, below which NumPy is about as fast as a compiled kernel
_PYTHON = threading.Lock()
_VIEWS = {"reshape", "squeeze", "broadcast_in_dim", "stop_gradient", "convert_element_type"}


def name_of(equation: JaxprEqn) -> str | None:
    """That of the jitted function that it calls."""
    return equation.params["name"] if equation.primitive.name == "jit" else None


def is_choice(equation: JaxprEqn) -> bool:
    """Whether it takes one of its operands whole, which needs no look at them."""
    return equation.primitive.name == "select_n" and types_of(equation.invars)[0].shape == ()


def _size(variables: Sequence[Any]) -> int:
    return max((getattr(var.aval, "size", 0) for var in variables), default=0)


class Survey(NamedTuple):
    largest: int = 0
    """The entries of the largest array that is computed."""
    reports: bool = False
    """Whether one of the `CALLBACKS` is called."""
    calls_python: bool = False
    """Whether compiled code calls back, as for an operator of SciPy."""


def survey(equations: Sequence[JaxprEqn]) -> Survey:
    found = [Survey()]
    for equation in equations:
        kind, inner = equation.primitive.name, list(jaxprs_in_params(equation.params))
        computes = "scatter" in kind or not (inner or kind in _VIEWS or is_choice(equation))
        found.append(
            Survey(computes * _size(equation.outvars), name_of(equation) in CALLBACKS, "callback" in kind)
        )
        found.extend(map(_surveyed, inner))
    return Survey(*map(max, zip(*found, strict=True)))


@lru_cache(maxsize=4096)
def _surveyed(jaxpr: Any) -> Survey:
    return survey(jaxpr.eqns)


def one_at_a_time(program: Operation, equations: Sequence[JaxprEqn]) -> Operation:
    """``program``, which never runs in two threads at once if it calls Python: that code may keep a state."""

    def locked(*operands: Any) -> Any:
        with _PYTHON:
            return jax.block_until_ready(program(*operands))

    return locked if survey(equations).calls_python else program


def is_large(equations: Sequence[JaxprEqn]) -> bool:
    """Whether XLA should have all of them. A loop that reports to the host stays there."""
    size, reports, _ = survey(equations)
    return not reports and size > (MOST_ON_CPU if is_cpu() else MOST_ON_ACCELERATOR)


@lru_cache(maxsize=512)
def alone(primitive: Primitive, params: tuple[tuple[str, Any], ...]) -> Operation:
    """One equation as a program."""

    def bind(*operands: Any) -> Any:
        return primitive.bind(*operands, **with_shared_sums_inside(given))

    given = dict(params)
    bind.__name__ = given.get("name", primitive.name)
    donated = [index for index, flag in enumerate(given.get("donated_invars", ())) if flag]
    return jax.jit(bind, donate_argnums=donated, compiler_options=_frugal())


@cache
def _frugal() -> dict[str, str]:
    """By default XLA orders a CPU's work so that much could run at once, which takes more memory."""
    options = {"xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED"}
    try:
        jax.jit(lambda: None, compiler_options=options).lower().compile()
    except jax.errors.JaxRuntimeError:  # XLA does not promise to keep its options.
        return {}
    return options


@lru_cache(maxsize=256)
def split(closed: ClosedJaxpr, name: str) -> tuple[Operation, list[int], list[Any], list[JaxprEqn]]:
    """A function in two parts: its loops and its work on large arrays, and the equations that only follow.

    The first is a program, which is given with the positions of its arguments and the variables of its
    results. The rest is mostly scalar, or a branch that is seldom taken, and so not worth compiling.
    A true-or-false argument is compiled in, so that the work that it turns off is not.
    """
    jaxpr, needed, first, rest = closed.jaxpr, set[Any](), [], []
    for equation in reversed(jaxpr.eqns):
        kind = equation.primitive.name
        is_heavy = kind in ("while", "scan") or (
            kind != "cond" and _size([*equation.invars, *equation.outvars]) >= SMALL
        )
        if is_heavy or not needed.isdisjoint(equation.outvars):
            first.append(equation)
            needed.update(var for var in equation.invars if not isinstance(var, Literal))
        else:
            rest.append(equation)
    read = {
        var
        for var in (*jaxpr.outvars, *(v for each in rest for v in each.invars))
        if not isinstance(var, Literal)
    }
    results = [var for equation in first for var in equation.outvars if var in read]
    taken = [index for index, var in enumerate(jaxpr.invars) if var in needed]
    part = jaxpr.replace(
        invars=[jaxpr.invars[index] for index in taken],
        outvars=results,
        eqns=with_shared_sums(first[::-1]),
        debug_info=jaxpr.debug_info.with_unknown_names(),
    )

    def program(*arguments: Any) -> Any:
        return jaxpr_as_fun(ClosedJaxpr(part, closed.consts))(*arguments)

    program.__name__ = name
    flags = [index for index, var in enumerate(part.invars) if (var.aval.shape, var.aval.dtype) == ((), bool)]
    return one_at_a_time(jax.jit(program, static_argnums=flags), first), taken, results, rest[::-1]
