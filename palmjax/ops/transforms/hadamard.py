"""The Walsh–Hadamard transform, as a Kronecker product of small dense factors."""

import math

import numpy as np
from jax import Array

from palmjax.core.blocks import materialise
from palmjax.core.checks import as_axes, as_shape
from palmjax.core.dtypes import by_parts
from palmjax.core.pytree import static
from palmjax.core.types import Shape, ShapeLike
from palmjax.ops.algebra.unitary import Unitary
from palmjax.ops.transforms.axis import multiply

_BITS, _LAST_BITS = 3, 5  # The last factor meets contiguous entries, and is a product of matrices.


def _sylvester(size: int) -> np.ndarray:
    index = np.arange(size)
    return (-1.0) ** np.bitwise_count(index[:, None] & index) / math.sqrt(size)


def _factors(size: int) -> list[int]:
    """Powers of two whose product is ``size``: nearly equal short ones, and then a longer one."""
    bits = size.bit_length() - 1
    last = min(bits, _LAST_BITS)
    count = -(-(bits - last) // _BITS)
    return [2 ** ((bits - last + i) // count) for i in range(count)] + [2**last]


def _butterflies(x: Array) -> Array:
    """The transform of a short middle axis as a sum of its slices, which is faster than so thin a product."""
    columns = _sylvester(x.shape[1]).astype(x.dtype)
    first, *rest = (column[None, :, None] * x[:, i : i + 1] for i, column in enumerate(columns))
    return materialise(sum(rest, start=first))


class Hadamard(Unitary):
    """The orthonormal Walsh–Hadamard transform over ``axes`` (all by default), in Sylvester's order.

    Each transformed axis must have a power of two as its length.
    """

    axes: Shape = static()

    def __init__(self, shape: ShapeLike, axes: ShapeLike | None = None) -> None:
        shape = as_shape(shape)
        self._set(in_shape=shape, out_shape=shape, axes=as_axes(axes, shape))
        for size in (shape[axis] for axis in self.axes):
            if size.bit_count() != 1:
                raise ValueError(
                    f"Hadamard needs lengths that are powers of two, but shape {shape} has {size}; "
                    f"pad that axis to {2 ** size.bit_length()}, or use DCT, which fits any size"
                )

    def _real_apply(self, x: Array) -> Array:
        for axis in self.axes:
            before = math.prod(self.in_shape[:axis])
            *short, last = _factors(self.in_shape[axis])
            for factor in short:
                x, before = _butterflies(x.reshape(before, factor, -1)), before * factor
            x = multiply(_sylvester(last), x.reshape(before, last, -1))
        return x.reshape(self.in_shape)

    def apply(self, x: Array) -> Array:
        return by_parts(self._real_apply, x)

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)
