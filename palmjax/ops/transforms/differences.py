"""First and second differences, which are zero wherever they would cross an edge."""

import math
from itertools import combinations_with_replacement
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import Blocks, safe_divide, scaled_norm
from palmjax.core.checks import as_axes, as_shape
from palmjax.core.compiling import traced_once
from palmjax.core.pytree import static
from palmjax.core.types import Scalar, Shape, ShapeLike
from palmjax.ops.base import Bound, Operator
from palmjax.ops.transforms.dct import DCT


def _difference(x: Array, axis: int) -> Array:
    widths = [(0, int(each == axis), 0) for each in range(x.ndim)]
    return lax.pad(jnp.diff(x, axis=axis), jnp.zeros((), x.dtype), widths)


def _difference_adjoint(y: Array, axis: int) -> Array:
    """Minus the slopes of ``[0, *y[:-1], 0]``. Updates store that, so reading it takes no branches."""
    framed = jnp.zeros([n + (each == axis) for each, n in enumerate(y.shape)], y.dtype)
    edge = lax.index_in_dim(framed, 0, axis)
    framed = lax.dynamic_update_slice_in_dim(framed, y, 1, axis)
    return -jnp.diff(lax.dynamic_update_slice_in_dim(framed, edge, y.shape[axis], axis), axis=axis)


class FiniteDifference(Operator):
    """``x[i + 1] − x[i]`` along each of ``axes`` (all by default), stacked on a new first axis.

    The last difference along each axis is zero.
    """

    axes: Shape = static()
    spacing: Array | None
    """What the differences along each axis are divided by, for `TV`."""

    def __init__(self, shape: ShapeLike, axes: ShapeLike | None = None) -> None:
        shape = as_shape(shape)
        axes = as_axes(axes, shape)
        self._set(in_shape=shape, out_shape=(len(axes), *shape), axes=axes, spacing=None)

    def _per_step(self, y: Blocks) -> Blocks:
        return y if self.spacing is None else y * Blocks(*(1 / self.spacing))

    @traced_once
    def apply_apart(self, x: Array) -> Blocks:
        """One array for each direction, which compiles to much faster loops than their stack."""
        return self._per_step(Blocks(*(_difference(x, axis) for axis in self.axes)))

    @traced_once
    def adjoint_apart(self, y: Blocks) -> Array:
        first, *rest = map(_difference_adjoint, self._per_step(y), self.axes)
        return sum(rest, start=first)

    def apply(self, x: Array) -> Array:
        return jnp.stack(self.apply_apart(x).parts)

    def adjoint(self, y: Array) -> Array:
        return self.adjoint_apart(Blocks(*y))

    @property
    def null_size(self) -> int:
        return math.prod(n for axis, n in enumerate(self.in_shape) if axis not in self.axes)

    def null_part(self, x: Array) -> Array:
        """The projection of ``x`` onto the null space."""
        return jnp.broadcast_to(x.mean(self.axes, keepdims=True), x.shape)

    def preimage(self, x: Array) -> Blocks:
        """A short ``y`` whose `adjoint_apart` is ``x``, for an ``x`` that has no `null_part`."""
        return self.apply_apart(self.solve_poisson(x))

    def solve_poisson(self, x: Array) -> Array:
        """``(DᴴD)⁺x``. The cosine transform diagonalises this Laplacian."""
        real, transform = x.real.dtype, DCT(self.in_shape, self.axes)
        waves = np.ix_(*(2 * np.sin(np.pi / 2 * np.arange(n) / n) for n in self.in_shape))
        gains = self._per_step(Blocks(*(jnp.asarray(waves[axis], real) for axis in self.axes)))
        return transform.adjoint(transform.apply(x) * safe_divide(1, sum(gain**2 for gain in gains)))

    @property
    def norm_is_exact(self) -> bool:
        return True

    def norm_bound(self) -> Bound:
        squares = [2 + 2 * math.cos(math.pi / self.in_shape[axis]) for axis in self.axes]
        return (
            math.sqrt(sum(squares))
            if self.spacing is None
            else scaled_norm(jnp.sqrt(jnp.asarray(squares)) / self.spacing)
        )


class SecondDifference(FiniteDifference):
    """The distinct entries of the Hessian, with the mixed ones times √2: their length is its Frobenius norm.

    It is blind to a constant and to a ramp along each axis.
    """

    def __init__(self, shape: ShapeLike, axes: ShapeLike | None = None) -> None:
        super().__init__(shape, axes)
        if min(self.in_shape[axis] for axis in self.axes) < 3:
            raise ValueError(f"second differences need 3 samples along each of axes {self.axes} of {shape}")
        self._set(out_shape=(len(self._pairs), *self.in_shape))

    @property
    def _pairs(self) -> list[tuple[int, int]]:
        return list(combinations_with_replacement(self.axes, 2))

    def _first(self, shape: Shape) -> FiniteDifference:
        return FiniteDifference(shape, self.axes).replace(spacing=self.spacing)

    def _per_step(self, y: Blocks) -> Blocks:
        steps = dict(
            zip(self.axes, [1] * len(self.axes) if self.spacing is None else self.spacing, strict=True)
        )
        return y * Blocks(*((1 if i == j else 2**0.5) / (steps[i] * steps[j]) for i, j in self._pairs))

    def _padded(self, y: Array, i: int, j: int, width: int = 1) -> Array:
        """A zero for each entry that differencing along ``i`` and ``j`` took. A width of −1 removes them."""
        widths = [(width * (axis == i == j), width * (axis in (i, j)), 0) for axis in range(y.ndim)]
        return lax.pad(y, jnp.zeros((), y.dtype), widths)

    @traced_once
    def apply_apart(self, x: Array) -> Blocks:
        parts = (self._padded(jnp.diff(jnp.diff(x, axis=i), axis=j), i, j) for i, j in self._pairs)
        return self._per_step(Blocks(*parts))

    @traced_once
    def adjoint_apart(self, y: Blocks) -> Array:
        def back(part: Array, pair: tuple[int, int]) -> Array:
            framed = jnp.pad(self._padded(part, *pair, -1), [(pair.count(n),) * 2 for n in range(part.ndim)])
            return jnp.diff(jnp.diff(framed, axis=pair[0]), axis=pair[1])

        first, *rest = map(back, self._per_step(y), self._pairs)
        return sum(rest, start=first)

    @property
    def null_size(self) -> int:
        return super().null_size * (1 + len(self.axes))

    def null_part(self, x: Array) -> Array:
        part = super().null_part(x)
        for axis in self.axes:
            ramp = lax.broadcasted_iota(x.real.dtype, x.shape, axis) - (x.shape[axis] - 1) / 2
            part += ramp * (ramp * x).mean(self.axes, keepdims=True) * (12 / (x.shape[axis] ** 2 - 1))
        return part

    def preimage(self, x: Array) -> Blocks:
        """The Hessian is the gradient of each slope, so the preimage of first differences serves twice."""
        entries = {}
        for i, slope in zip(self.axes, self._first(self.in_shape).preimage(x), strict=True):
            slope = lax.slice_in_dim(slope, 0, -1, axis=i)
            for j, entry in zip(self.axes, self._first(slope.shape).preimage(slope), strict=True):
                widths = [(axis == i == j, axis == i != j) for axis in range(x.ndim)]
                entries[i, j] = jnp.pad(entry, np.array(widths, int))
        return Blocks(*((entries[i, j] + entries[j, i]) / (2 if i == j else 2**0.5) for i, j in self._pairs))

    @property
    def norm_is_exact(self) -> bool:
        return False

    def norm_bound(self) -> Bound:
        return cast(Scalar, super().norm_bound()) ** 2
