"""JAX's arithmetic in NumPy."""

import operator
from functools import partial
from typing import Any

import numpy as np
from jax.lax import RoundingMethod
from numpy.typing import DTypeLike

from palmjax.core.host.rules import Operation, rule
from palmjax.core.types import Shape

# On scalars, Python's operators are ten times as fast as NumPy's functions.
_ENTRYWISE: dict[str, Operation] = {
    **{name: getattr(operator, name) for name in ("add", "sub", "mul", "neg", "abs", "xor")},
    **{name: getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")},
    **{name: getattr(np, name) for name in ("sqrt", "square", "exp", "log", "log1p", "sin", "cos")},
    **{name: getattr(np, name) for name in ("floor", "ceil", "sign")},
    "add_any": operator.add,
    "and": operator.and_,
    "or": operator.or_,
    "not": operator.invert,
    "pow": np.power,
    "rem": np.fmod,
    "is_finite": np.isfinite,
    "real": operator.attrgetter("real"),
    "imag": operator.attrgetter("imag"),
    "clamp": lambda least, x, most: np.minimum(np.maximum(x, least), most),
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "logistic": lambda x: 1 / (1 + np.exp(-x)),
}
_REDUCTIONS = {
    "sum": np.add,
    "max": np.maximum,
    "min": np.minimum,
    "and": np.logical_and,
    "or": np.logical_or,
}


def _entrywise(operation: Operation, *types: Any) -> Operation | None:
    return operation if len({each.dtype for each in types[:-1]}) == 1 else None


def _reduce(ufunc: np.ufunc, x: Any, out: Any, *, axes: Shape) -> Operation:
    return partial(ufunc.reduce, axis=tuple(axes), dtype=out.dtype)


for _name, _operation in _ENTRYWISE.items():
    rule(_name)(partial(_entrywise, _operation))
for _name, _ufunc in _REDUCTIONS.items():
    rule(f"reduce_{_name}")(partial(_reduce, _ufunc))


@rule("max")
def _max(x: Any, y: Any, out: Any) -> Operation:
    return np.maximum if out.ndim else lambda x, y: x if x >= y or x != x else y


@rule("min")
def _min(x: Any, y: Any, out: Any) -> Operation:
    return np.minimum if out.ndim else lambda x, y: x if x <= y or x != x else y


@rule("div")
def _divide(top: Any, bottom: Any, out: Any) -> Operation:
    """Whole numbers are rounded towards zero."""
    if out.dtype.kind == "c" and out.ndim:
        return _complex_quotient
    return operator.truediv if out.dtype.kind in "fc" else lambda x, y: (x - np.fmod(x, y)) // y


def _complex_quotient(top: Any, bottom: Any) -> Any:
    """JAX makes a real divisor complex, which NumPy takes ten times as long for."""
    if bottom.ndim or bottom.imag:
        return top / bottom
    return (np.ascontiguousarray(top).view(bottom.real.dtype) / bottom.real).view(top.dtype)


@rule("round")
def _round(x: Any, out: Any, *, rounding_method: RoundingMethod) -> Operation | None:
    return np.rint if rounding_method == RoundingMethod.TO_NEAREST_EVEN else None


@rule("integer_pow")
def _integer_power(x: Any, out: Any, *, y: int) -> Operation:
    return lambda x: x**y


@rule("shift_right_logical")
def _shift_unsigned(x: Any, *_: Any) -> Operation | None:
    return operator.rshift if x.dtype.kind == "u" else None


@rule("shift_right_arithmetic")
def _shift_signed(x: Any, *_: Any) -> Operation | None:
    return operator.rshift if x.dtype.kind == "i" else None


@rule("conj")
def _conjugate(x: Any, out: Any, *, input_dtype: DTypeLike) -> Operation:
    return partial(np.conjugate, dtype=out.dtype)


@rule("complex")
def _complex(real: Any, imaginary: Any, out: Any) -> Operation:
    def joined(real: Any, imaginary: Any) -> Any:
        z = np.empty(out.shape, out.dtype)
        z.real, z.imag = real, imaginary
        return z[()]

    return joined


@rule("convert_element_type")
def _convert(x: Any, out: Any, *, new_dtype: DTypeLike, weak_type: bool) -> Operation:
    convert = out.dtype.type
    if out.dtype.kind in "iu" and x.dtype.kind in "fc":  # XLA saturates, and takes NaN for 0.
        ends = np.iinfo(out.dtype)
        return lambda x: convert(np.clip(np.nan_to_num(np.float64(x.real)), ends.min, ends.max))
    return (lambda x: convert(x.real)) if x.dtype.kind == "c" and out.dtype.kind != "c" else convert


@rule("bitcast_convert_type")
def _bitcast(x: Any, out: Any, *, new_dtype: DTypeLike) -> Operation | None:
    return operator.methodcaller("view", new_dtype) if x.shape == out.shape else None


@rule("argmax")
def _argmax(x: Any, out: Any, *, axes: Shape, index_dtype: DTypeLike) -> Operation:
    return lambda x: x.argmax(axes[0]).astype(index_dtype)


@rule("cumsum")
def _cumulative_sum(x: Any, out: Any, *, axis: int, reverse: bool) -> Operation | None:
    """NumPy adds in turn, which needs double precision to be as accurate as XLA's tree."""
    wide = np.result_type(x.dtype, np.float64) if x.dtype.kind in "fc" else x.dtype
    return None if reverse else lambda x: x.cumsum(axis, wide).astype(out.dtype)


@rule("sort")
def _sort(*types: Any, dimension: int, is_stable: bool, num_keys: int) -> Operation | None:
    def by_first(*arrays: Any) -> list[Any]:
        order = np.argsort(arrays[0], dimension, kind="stable")
        return [np.take_along_axis(each, order, dimension) for each in arrays]

    if len(types) == 2:
        return lambda x: [np.sort(x, dimension)]
    return by_first if num_keys == 1 else None


@rule("top_k")
def _top(x: Any, values: Any, out: Any, *, k: int, axis: int, is_stable: bool = True) -> Operation | None:
    def top(x: Any) -> list[Any]:
        order = np.argsort(-x, kind="stable")[:k].astype(out.dtype)
        return [x[order], order]

    return top if x.ndim == 1 and x.dtype.kind == "f" else None
