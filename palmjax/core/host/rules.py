"""Which equations of a jaxpr NumPy can evaluate."""

import inspect
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np
from jax.extend.core import JaxprEqn

Operation = Callable[..., Any]
"""A function of NumPy's arrays and scalars, which never writes to them."""

Rule = TypeVar("Rule", bound=Callable[..., Operation | None])

_RULES: dict[str, tuple[Callable[..., Operation | None], set[str]]] = {}


def rule(*primitives: str) -> Callable[[Rule], Rule]:
    """Register ``function(*types, **parameters)``, which gives the `Operation`, or None to leave it to XLA.

    The ``types`` are the shapes and dtypes of the operands, and then of the results.
    """

    def register(function: Rule) -> Rule:
        _RULES.update(dict.fromkeys(primitives, (function, set(inspect.signature(function).parameters))))
        return function

    return register


def types_of(variables: Sequence[Any]) -> list[Any]:
    """Their shapes and dtypes."""
    return [var.aval for var in variables]


def in_numpy(equation: JaxprEqn) -> Operation | None:
    """None also if it has a parameter that the rule does not name, as a later JAX may add one."""
    if equation.primitive.name not in _RULES:
        return None
    function, known = _RULES[equation.primitive.name]
    types = types_of([*equation.invars, *equation.outvars])
    given = {name: value for name, value in equation.params.items() if value is not None}
    given = {name: value for name, value in given.items() if not name.endswith("sharding")}
    is_plain = all(is_numpys(each.dtype) and 0 not in each.shape for each in types)
    return function(*types, **given) if is_plain and given.keys() <= known else None


def is_numpys(dtype: Any) -> bool:
    """False for random keys and for ``bfloat16``."""
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def to_numpy(value: Any, dtype: Any = None) -> Any:
    """An array without a copy, or a scalar. A random key stays JAX's."""
    if isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):
        return value
    return np.asarray(value, dtype)[()]
