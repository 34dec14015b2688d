"""Operators side by side, and one above another."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.pytree import static
from palmjax.core.types import Shape
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.base import Bound, Operator


class VerticalStack(Operator):
    parts: tuple[Operator, ...]

    def __init__(self, parts: Sequence[Operator]) -> None:
        tails = {part.out_shape[1:] for part in parts}
        tail = tails.pop() if len(tails) == 1 else ()
        length = sum(part.shape[0] for part in parts) // int(np.prod(tail))
        self._set(in_shape=parts[0].in_shape, out_shape=(length, *tail), parts=tuple(parts))

    def apply(self, x: Array) -> Array:
        return jnp.concatenate([part.apply(x).reshape(-1, *self.out_shape[1:]) for part in self.parts])

    def adjoint(self, y: Array) -> Array:
        pieces = jnp.split(y.ravel(), np.cumsum([part.shape[0] for part in self.parts[:-1]], dtype=int))
        first, *rest = (
            part.adjoint(piece.reshape(part.out_shape))
            for part, piece in zip(self.parts, pieces, strict=True)
        )
        return sum(rest, start=first)

    @property
    def norm_is_exact(self) -> bool:
        return all(part.orthonormal_columns for part in self.parts)

    def norm_bound(self) -> Bound:
        bounds = [bound for part in self.parts if (bound := part.norm_bound()) is not None]
        return sum(bound**2 for bound in bounds) ** 0.5 if len(bounds) == len(self.parts) else None

    @property
    def _is_balanced(self) -> bool:
        return all(part._is_balanced for part in self.parts)


def vstack(operators: Sequence[OperatorLike]) -> Operator:
    """``[A; B]``: the outputs are joined along their first axis, or flattened if their other axes differ."""
    parts = [as_operator(operator) for operator in operators]
    if len(shapes := {part.in_shape for part in parts}) != 1:
        raise ValueError(f"vstack needs operators with one input shape, but got {sorted(shapes)}")
    return VerticalStack(parts)


def hstack(operators: Sequence[OperatorLike]) -> Operator:
    """``[A B]``: the inputs are joined along their first axis, or flattened if their other axes differ.

    >>> import palmjax as pj
    >>> pj.ops.hstack([pj.ops.Identity(64), pj.ops.FFT(64)]).shape
    (64, 128)
    """
    parts = [as_operator(operator) for operator in operators]
    if len(shapes := {part.out_shape for part in parts}) != 1:
        raise ValueError(f"hstack needs operators with one output shape, but got {sorted(shapes)}")
    return VerticalStack([part.H for part in parts]).H


class Blend(Operator):
    """A weighted sum of the layers that are stacked on the first axis."""

    weights: tuple[float, ...] = static()

    def __init__(self, weights: tuple[float, ...], shape: Shape) -> None:
        self._set(in_shape=(len(weights), *shape), out_shape=shape, weights=weights)

    def apply(self, x: Array) -> Array:
        first, *rest = (weight * layer for weight, layer in zip(self.weights, x, strict=True) if weight)
        return sum(rest, start=first)

    def adjoint(self, y: Array) -> Array:
        return jnp.stack([weight * y for weight in self.weights])

    @property
    def orthonormal_rows(self) -> bool:
        return math.hypot(*self.weights) == 1

    def norm_bound(self) -> Bound:
        return math.hypot(*self.weights)

    @property
    def _is_balanced(self) -> bool:
        return True


class Segment(Operator):
    """The consecutive entries from ``start`` on, in row-major order, as an array of ``out_shape``."""

    start: int = static()

    def apply(self, x: Array) -> Array:
        return x.ravel()[self.start : self.start + self.shape[0]].reshape(self.out_shape)

    def adjoint(self, y: Array) -> Array:
        return jnp.pad(y.ravel(), (self.start, self.shape[1] - y.size - self.start)).reshape(self.in_shape)

    @property
    def orthonormal_rows(self) -> bool:
        return True
