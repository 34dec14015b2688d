"""JAX's operations that only move entries, in NumPy."""

import math
import operator
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from jax.lax import GatherDimensionNumbers, GatherScatterMode
from numpy.typing import DTypeLike

from palmjax.core.host.rules import Operation, rule
from palmjax.core.types import Shape

_MOST_INDEXED = 2**17  # entries. For more, working out their positions takes longer than XLA's whole gather.


@rule("select_n")
def _select(which: Any, *types: Any) -> Operation | None:
    if which.dtype != bool or len(types) != 3:
        return None
    return (lambda which, no, yes: np.where(which, yes, no)) if which.ndim else _choose


def _choose(which: Any, no: Any, yes: Any) -> Any:
    return yes if which else no


def _line(axis: int, shape: Shape) -> np.ndarray:
    """The indices along one axis, which broadcast against that shape."""
    return np.arange(shape[axis]).reshape([-1 if each == axis else 1 for each in range(len(shape))])


@rule("iota")
def _iota(out: Any, *, dtype: DTypeLike, shape: Shape, dimension: int) -> Operation:
    return lambda: np.broadcast_to(_line(dimension, shape).astype(dtype), shape)


@rule("broadcast_in_dim")
def _broadcast(x: Any, out: Any, *, shape: Shape, broadcast_dimensions: Shape) -> Operation:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    padded = tuple(sizes.get(axis, 1) for axis in range(len(shape)))
    return _reshape(x, out) if padded == shape else lambda x: np.broadcast_to(x.reshape(padded), shape)


@rule("reshape")
def _reshape(x: Any, out: Any, *, new_sizes: Shape = ()) -> Operation:
    return operator.methodcaller("reshape", out.shape) if out.ndim else lambda x: x.flat[0]


@rule("squeeze")
def _squeeze(x: Any, out: Any, *, dimensions: Shape) -> Operation:
    return _reshape(x, out)


@rule("copy")
def _copy(*_: Any) -> Operation:
    return operator.methodcaller("copy")


@rule("transpose")
def _transpose(x: Any, out: Any, *, permutation: Shape) -> Operation:
    return operator.methodcaller("transpose", permutation)


@rule("rev")
def _reverse(x: Any, out: Any, *, dimensions: Shape) -> Operation:
    return partial(np.flip, axis=dimensions)


@rule("slice")
def _slice(x: Any, out: Any, *, start_indices: Shape, limit_indices: Shape, strides: Shape = ()) -> Operation:
    return operator.itemgetter(tuple(map(slice, start_indices, limit_indices, strides or (1,) * x.ndim)))


def _window(starts: Sequence[Any], sizes: Shape, shape: Shape) -> tuple[slice, ...]:
    """As in XLA, one that would reach outside is moved inside."""
    firsts = (min(max(int(start), 0), n - size) for start, size, n in zip(starts, sizes, shape, strict=True))
    return tuple(slice(first, first + size) for first, size in zip(firsts, sizes, strict=True))


@rule("dynamic_slice")
def _dynamic_slice(*_: Any, slice_sizes: Shape) -> Operation:
    return lambda x, *starts: x[_window(starts, slice_sizes, x.shape)]


@rule("dynamic_update_slice")
def _dynamic_update(*_: Any) -> Operation:
    def updated(x: Any, update: Any, *starts: Any) -> Any:
        window = _window(starts, update.shape, x.shape)
        if update.size == 1 and x.flags.c_contiguous and x[window].tobytes() == update.tobytes():
            return x  # `blocks.materialise`
        new = np.array(x, order="C")
        new[window] = update
        return new[()]

    return updated


@rule("pad")
def _pad(x: Any, value: Any, out: Any, *, padding_config: Sequence[Shape]) -> Operation:
    """A negative padding crops."""
    spans = [n + (n - 1) * between for n, (_, _, between) in zip(x.shape, padding_config, strict=True)]
    shape = [
        max(before, 0) + n + max(after, 0)
        for n, (before, after, _) in zip(spans, padding_config, strict=True)
    ]
    inside = tuple(
        slice(max(before, 0), max(before, 0) + n, between + 1)
        for n, (before, _, between) in zip(spans, padding_config, strict=True)
    )
    kept = tuple(
        slice(max(-before, 0), max(-before, 0) + n)
        for n, (before, _, _) in zip(out.shape, padding_config, strict=True)
    )

    def padded(x: Any, value: Any) -> Any:
        new = np.full(shape, value, out.dtype)
        new[inside] = x
        return new[kept]

    return padded


@rule("concatenate")
def _concatenate(*_: Any, dimension: int) -> Operation:
    return lambda *parts: np.concatenate(parts, dimension)


@rule("stack")
def _stack(*_: Any, axis: int) -> Operation:
    return (lambda *parts: np.stack(parts, axis)) if axis else lambda *parts: np.array(parts)


@rule("unstack")
def _unstack(*_: Any, axis: int) -> Operation:
    return (lambda x: list(np.moveaxis(x, axis, 0))) if axis else list


@rule("split")
def _split(*_: Any, sizes: Shape, axis: int) -> Operation:
    return partial(np.split, indices_or_sections=np.cumsum(sizes)[:-1], axis=axis)


def _positions(shape: Shape, picked: Shape, numbers: GatherDimensionNumbers) -> Operation:
    """For a gather from ``shape`` that gives ``picked``: the function from its indices to the flat position
    of each entry, with each slice moved inside, and to whether that slice was inside already."""
    strides = [math.prod(shape[axis + 1 :]) for axis in range(len(shape))]
    dropped = (*numbers.collapsed_slice_dims, *numbers.operand_batching_dims)
    sliced = dict(zip((a for a in range(len(shape)) if a not in dropped), numbers.offset_dims, strict=True))
    batch = [axis for axis in range(len(picked)) if axis not in numbers.offset_dims]
    paired = zip(numbers.operand_batching_dims, numbers.start_indices_batching_dims, strict=True)
    runs_with = sliced | {axis: batch[index] for axis, index in paired}
    spread = [n if axis in batch else 1 for axis, n in enumerate(picked)]

    def positions(indices: Any) -> tuple[Any, Any]:
        flat, is_inside = np.zeros((), np.intp), np.True_
        for column, axis in enumerate(numbers.start_index_map):
            given = indices[..., column].reshape(spread).astype(np.intp)
            start = np.maximum(
                np.minimum(given, shape[axis] - (picked[sliced[axis]] if axis in sliced else 1)), 0
            )
            flat, is_inside = flat + start * strides[axis], is_inside & (start == given)
        for axis, along in runs_with.items():
            flat = flat + _line(along, picked) * strides[axis]
        return np.broadcast_to(flat, picked), is_inside

    return positions


@rule("gather")
def _gather(
    x: Any,
    indices: Any,
    out: Any,
    *,
    dimension_numbers: GatherDimensionNumbers,
    slice_sizes: Shape,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: GatherScatterMode,
    fill_value: Any = None,
) -> Operation | None:
    axis, positions = (
        min(dimension_numbers.start_index_map, default=0),
        _positions(x.shape, out.shape, dimension_numbers),
    )
    around = (*range(axis), *range(axis + indices.ndim - 1, out.ndim))
    is_take = dimension_numbers == GatherDimensionNumbers(around, (axis,), (axis,))
    if (
        is_take
        and slice_sizes == (*x.shape[:axis], 1, *x.shape[axis + 1 :])
        and mode != GatherScatterMode.FILL_OR_DROP
    ):
        return lambda x, indices: x.take(indices[..., 0], axis, mode="clip")

    def gathered(x: Any, indices: Any) -> Any:
        flat, is_inside = positions(indices)
        if mode != GatherScatterMode.FILL_OR_DROP or is_inside.all():
            return x.take(flat)
        return np.where(is_inside, x.take(flat), out.dtype.type(fill_value))[()]

    return gathered if out.size <= _MOST_INDEXED else None


def _scatter(
    put: Operation,
    x: Any,
    indices: Any,
    updates: Any,
    out: Any,
    *,
    dimension_numbers: Any,
    mode: GatherScatterMode,
    unique_indices: bool,
    indices_are_sorted: bool,
    update_consts: Any,
    update_jaxpr: Any = None,
) -> Operation | None:
    positions = _positions(x.shape, updates.shape, GatherDimensionNumbers(*dimension_numbers))

    def scattered(x: Any, indices: Any, updates: Any) -> Any:
        (flat, is_inside), new = positions(indices), np.array(x, order="C")
        if mode != GatherScatterMode.CLIP and not is_inside.all():
            kept = np.broadcast_to(is_inside, flat.shape)
            flat, updates = flat[kept], updates[kept]
        put(new.reshape(-1), flat.ravel(), updates.ravel())
        return new[()]

    return scattered if updates.size <= _MOST_INDEXED else None


rule("scatter")(partial(_scatter, operator.setitem))
rule("scatter-add")(partial(_scatter, np.add.at))
