"""Low rank, of a whole series or of its patches."""

import math
from collections.abc import Sequence

import jax.numpy as jnp
from jax import Array

from palmjax.core.checks import as_axes, as_count, as_shape
from palmjax.core.pytree import static
from palmjax.core.types import Shape, ShapeLike
from palmjax.ops.base import Operator
from palmjax.priors.base import Prior
from palmjax.priors.weights import as_axes_option
from palmjax.prox.nuclear import NuclearNorms
from palmjax.prox.split import Split


class _Tiles(Operator):
    """Cuts an array into patches, padded with zeros at its far edges: ``(patches, pixels, frames)``."""

    axes: Shape = static()
    patch: Shape = static()
    """Its size along every axis; it spans the whole of ``axes``, which count the frames."""

    def __init__(self, shape: Shape, axes: Shape, patch: Shape) -> None:
        self._set(in_shape=shape, axes=axes, patch=patch)
        frames = math.prod(shape[axis] for axis in axes)
        self._set(out_shape=(math.prod(self._counts), math.prod(patch) // frames, frames))

    @property
    def _counts(self) -> Shape:
        return tuple(math.ceil(n / size) for n, size in zip(self.in_shape, self.patch, strict=True))

    @property
    def _layout(self) -> tuple[list[int], list[int], list[int]]:
        """The padded shape; the same with each axis split in patches; and the order to put those axes in."""
        pairs, every = list(zip(self._counts, self.patch, strict=True)), range(len(self.patch))
        order = [2 * a for a in every] + [2 * a + 1 for a in sorted(every, key=self.axes.__contains__)]
        return [count * size for count, size in pairs], [n for pair in pairs for n in pair], order

    def apply(self, x: Array) -> Array:
        padded, split, order = self._layout
        x = jnp.pad(x, [(0, whole - n) for whole, n in zip(padded, x.shape, strict=True)])
        return x.reshape(split).transpose(order).reshape(self.out_shape)

    def adjoint(self, y: Array) -> Array:
        padded, split, order = self._layout
        y = y.reshape([split[a] for a in order]).transpose([order.index(a) for a in sorted(order)])
        return y.reshape(padded)[tuple(map(slice, self.in_shape))]

    @property
    def orthonormal_columns(self) -> bool:
        return True


class LowRank(Prior):
    """The nuclear norm of the matrix that has one column for each index along ``axis``.

    It favours frames, echoes or bands that are mixtures of a few images. Its derivatives stay finite where
    singular values repeat.

    Args:
        axis: The axis, or axes, that count the frames. For a matrix, either gives its nuclear norm.
        patch: A size for all the other axes, or one for each. The norm is then summed over patches of that
            size, side by side, so that each region may have its own few patterns in time.

    >>> import palmjax as pj
    >>> round(float(pj.LowRank()([[3, 0], [0, -4]])), 3)
    7.0
    """

    axis: Shape = static()
    patch: Shape | int | None = static()

    def __init__(self, axis: ShapeLike = 0, patch: ShapeLike | None = None) -> None:
        if patch is not None:
            patch = as_shape(patch, "patch") if isinstance(patch, Sequence) else as_count(patch, "patch")
        self._set(axis=as_axes_option(axis), patch=patch)

    def split(self, shape: Shape) -> Split:
        axes = as_axes(self.axis, shape, "axis")
        others = [axis for axis in range(len(shape)) if axis not in axes]
        if not others:
            raise ValueError(f"LowRank needs an axis besides axis={self.axis}, but x has shape {shape}")
        given = self.patch if isinstance(self.patch, tuple) else (self.patch or max(shape),) * len(others)
        if len(given) != len(others):
            raise ValueError(
                f"patch={given} must have one size for each of the {len(others)} axes of shape {shape} "
                "that do not count frames"
            )
        sizes = dict(zip(others, given, strict=True))
        patch = tuple(min(sizes.get(axis, n), n) for axis, n in enumerate(shape))
        return Split(NuclearNorms(_Tiles(shape, axes, patch)))

    def couples_columns(self, ndim: int) -> bool:
        return True
