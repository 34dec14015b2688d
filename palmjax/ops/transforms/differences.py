"""Forward differences, zero across the far edge."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import Blocks, safe_divide, scaled_norm
from palmjax.core.checks import as_axes, as_shape
from palmjax.core.compiling import traced_once
from palmjax.core.pytree import static
from palmjax.core.types import Shape, ShapeLike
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

    def constant_part(self, x: Array) -> Array:
        """The projection of ``x`` onto the null space."""
        return jnp.broadcast_to(x.mean(self.axes, keepdims=True), x.shape)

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
