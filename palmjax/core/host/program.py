"""A jaxpr as a Python function, which calls NumPy for most equations and XLA for the rest."""

import threading
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, partial
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from palmjax.core.host import arithmetic, indexing, linear, units  # noqa: F401  (three register rules)
from palmjax.core.host.rules import Operation, in_numpy, to_numpy, types_of
from palmjax.core.host.source import Line, as_function, is_array
from palmjax.core.machine import is_cpu

_CALLS = {
    "jit": "jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_NEUTRAL = {"add": 0, "sub": 0, "mul": 1, "div": 1}
_MOST_TURNS = 64  # of a scan. A longer one is a hot loop.
_MOST_PASSED = 2**15  # entries of an array that a compiled call is left to copy for itself
_MOST_KEPT = 2**16  # entries of a constant that is worked out once and kept

WRITING = threading.RLock()
"""Held while a program is traced or written, so that threads which need the same one share it."""

Body = Callable[[list[Any]], list[Any]]
"""It empties its list of arguments, so that each array is freed after its last use."""


class Program:
    """``program(*fixed)`` gives the `Body` for the other arguments, having done what needs only those first.

    Scalars are always NumPy's. Arrays are NumPy's or JAX's, as whatever made them left them.
    """

    def __init__(self, closed: ClosedJaxpr, fixed: int = 0) -> None:
        self._closed, self._fixed = closed, fixed

    def __call__(self, *fixed: Any) -> Body:
        with WRITING:
            function = self._function
        return function(*fixed)

    @cached_property
    def _function(self) -> Callable[..., Body]:
        """Written on the first call, so a branch that is never taken costs nothing."""
        writer = _Writer()
        arguments = [writer.variable(aval) for aval in self._closed.in_avals]
        results = writer.call(self._closed, arguments)
        fixed, others = arguments[: self._fixed], arguments[self._fixed :]
        return as_function(writer.lines, fixed, others, results, writer.constants)


class _Writer:
    """Inlines calls, works out constants, and writes each distinct equation once."""

    def __init__(self) -> None:
        self.lines: list[Line] = []
        self.constants: dict[str, Any] = {}
        self._count = 0
        self._numpys: set[str] = set()
        self._written: dict[Hashable, list[str]] = {}

    def variable(self, aval: Any) -> str:
        self._count += 1
        return f"{'array' if getattr(aval, 'shape', None) else 'scalar'}{self._count}"

    def _constant(self, value: Any) -> str:
        self.constants[name := self.variable(value)] = value
        return name

    def _literal(self, var: Any) -> str:
        value = to_numpy(var.val, var.aval.dtype)
        key = value.dtype, value.shape, value.tobytes()
        if key not in self._written:
            self._written[key] = [self._constant(value)]
        return self._written[key][0]

    def call(self, closed: ClosedJaxpr, arguments: list[str], name: str | None = None) -> list[str]:
        jaxpr, equations = closed.jaxpr, closed.jaxpr.eqns
        names = dict(zip(jaxpr.invars, arguments, strict=True))
        names.update(
            (var, self._constant(to_numpy(value)))
            for var, value in zip(jaxpr.constvars, closed.consts, strict=True)
        )
        if name in units.COMPILED:
            program, taken, results, equations = units.split(closed, name)
            if results:
                names.update(
                    zip(results, self._in_xla(program, [arguments[i] for i in taken], results), strict=True)
                )

        def read(variables: Sequence[Any]) -> list[str]:
            return [self._literal(var) if isinstance(var, Literal) else names[var] for var in variables]

        for equation in equations:
            names.update(zip(equation.outvars, self._equation(equation, read(equation.invars)), strict=True))
        return read(jaxpr.outvars)

    def _equation(self, equation: JaxprEqn, reads: list[str]) -> list[str]:
        kind, params, name = equation.primitive.name, equation.params, units.name_of(equation)
        if name in units.CALLBACKS:
            is_one = not any(map(is_array, reads))  # and not a batch
            return self._write(units.CALLBACKS[name], reads, [], has_effect=True) if is_one else []
        is_same = kind == "convert_element_type" and types_of(equation.invars)[0].dtype == params["new_dtype"]
        if is_same or kind == "stop_gradient":
            return reads
        if kind in _NEUTRAL and equation.invars[0].aval == equation.outvars[0].aval:
            other = self.constants.get(reads[1])
            if other is not None and not any(other.strides) and other.flat[0] == _NEUTRAL[kind]:
                return reads[:1]
        is_large = units.is_large([equation])
        if kind in _CALLS and not is_large:
            return self.call(params[_CALLS[kind]], reads, name)
        key = equation.primitive, tuple(params.items()), tuple(reads)
        if key not in self._written or equation.effects:
            self._written[key] = self._operation(equation, reads, is_large)
        if name is None or any(params["donated_invars"]):
            return self._written[key]
        inner = params["jaxpr"].jaxpr  # XLA returns a copy of an argument, which need not be kept.
        given = {id(var): read for var, read in zip(inner.invars, reads, strict=True)}
        return [given.get(id(var), new) for var, new in zip(inner.outvars, self._written[key], strict=True)]

    def _operation(self, equation: JaxprEqn, reads: list[str], is_large: bool) -> list[str]:
        primitive, results, has_effect = equation.primitive, equation.outvars, bool(equation.effects)
        if not is_large and (flow := _control_flow(equation)):
            has_effect |= units.survey([equation]).reports
            return self._write(flow, reads, results, unpacks=True, takes_list=True, has_effect=has_effect)
        if is_large or (simple := in_numpy(equation)) is None:
            program = units.one_at_a_time(units.alone(primitive, tuple(equation.params.items())), [equation])
            return self._in_xla(
                program, reads, results, unpacks=primitive.multiple_results, has_effect=has_effect
            )
        if units.is_choice(equation):
            return self._write(simple, reads, results)
        is_kept = primitive.name == "broadcast_in_dim" or types_of(results)[0].size <= _MOST_KEPT
        if is_kept and all(name in self.constants for name in reads):
            value = simple(*map(self.constants.get, reads))
            return list(map(self._constant, value if primitive.multiple_results else [value]))
        operands = [name if name in self._numpys else self._moved(name, np.asarray) for name in reads]
        writes = self._write(simple, operands, results, unpacks=primitive.multiple_results)
        self._numpys.update(writes)
        return writes

    def _write(
        self, operation: Operation, reads: list[str], results: Sequence[Any], **options: bool
    ) -> list[str]:
        writes = [self.variable(var.aval) for var in results]
        self.lines.append(Line(self._constant(operation), reads, writes, **options))
        return writes

    def _in_xla(
        self,
        program: Operation,
        reads: list[str],
        results: Sequence[Any],
        unpacks: bool = True,
        **options: bool,
    ) -> list[str]:
        program = program if is_cpu() else partial(_sending_scalars, program)
        writes = self._write(
            program, [self._moved(name, _on_device) for name in reads], results, unpacks=unpacks, **options
        )
        return [
            name if is_array(name) else self._write(to_numpy, [name], [var])[0]
            for name, var in zip(writes, results, strict=True)
        ]

    def _moved(self, name: str, move: Operation) -> str:
        """On a line of its own, so that a loop moves what it does not change only once."""
        if not is_array(name):
            return name
        if (name, move) not in self._written:
            self._written[name, move] = [f"{name}_{move.__name__}"]
            self.lines.append(Line(self._constant(move), [name], self._written[name, move]))
        return self._written[name, move][0]


def _sending_scalars(program: Operation, *operands: Any) -> Any:
    """Its scalar results all set out for the host at once, which spares a wait for each."""
    results = program(*operands)
    jax.copy_to_host_async([result for result in jax.tree.leaves(results) if not result.ndim])
    return results


def _on_device(array: Any) -> Any:
    """On a CPU, a call moves a small array faster by itself."""
    is_worth_it = isinstance(array, np.ndarray) and (array.size >= _MOST_PASSED or not is_cpu())
    return jax.device_put(np.ascontiguousarray(array)) if is_worth_it else array


def _control_flow(equation: JaxprEqn) -> Body | None:
    kind, params = equation.primitive.name, equation.params
    if kind == "cond":
        branches = list(map(Program, params["branches"]))
        return lambda operands: branches[operands.pop(0)]()(operands)
    if kind == "while" and params["cond_jaxpr"].out_avals[0].shape == ():
        counts = params["cond_nconsts"], params["body_nconsts"]
        return partial(
            _while,
            Program(params["cond_jaxpr"], counts[0]),
            Program(params["body_jaxpr"], counts[1]),
            *counts,
        )
    if kind == "scan" and not params["reverse"] and params["length"]:
        # Only what is sliced or stacked has one more axis outside the loop than inside.
        body = params["jaxpr"]
        whole = sum(a.ndim == b.ndim for a, b in zip(types_of(equation.invars), body.in_avals, strict=True))
        carried = sum(
            a.ndim == b.ndim for a, b in zip(types_of(equation.outvars), body.out_avals, strict=True)
        )
        if params["length"] <= _MOST_TURNS or units.survey([equation]).reports:
            return partial(_scan, Program(body, whole - carried), params["length"], whole - carried, carried)
    return None


def _take(operands: list[Any], count: int) -> list[Any]:
    taken = operands[:count]
    del operands[:count]
    return taken


def _while(test: Program, body: Program, for_test: int, for_body: int, state: list[Any]) -> list[Any]:
    goes_on, fixed, advance = test(*_take(state, for_test)), _take(state, for_body), None
    while goes_on(state.copy())[0]:
        advance = advance or body(*fixed)
        state = advance(state)
    return state


def _scan(body: Program, length: int, fixed: int, carried: int, operands: list[Any]) -> list[Any]:
    advance, state, rows = body(*_take(operands, fixed)), _take(operands, carried), []
    stacks = list(map(to_numpy, _take(operands, len(operands))))
    for turn in range(length):
        state += [stack[turn] for stack in stacks]
        rows.append(advance(state))
        state = _take(rows[-1], carried)
    return [*state, *map(np.array, zip(*rows, strict=True))]
