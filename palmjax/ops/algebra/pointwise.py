"""Operators that scale, pick or move entries without mixing them."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import squared
from palmjax.core.checks import as_array, as_finite, as_shape, is_concrete
from palmjax.core.pytree import static
from palmjax.core.types import Numbers, Shape, ShapeLike
from palmjax.ops.algebra.unitary import Reshape, Unitary
from palmjax.ops.base import Bound, Learnable, Operator


def Identity(shape: ShapeLike) -> Operator:
    """``x`` itself."""
    return Reshape(shape, shape)


class Transpose(Unitary):
    """``x.transpose(axes)``."""

    axes: Shape = static()

    def __init__(self, shape: Shape, axes: Sequence[int]) -> None:
        self._set(in_shape=shape, out_shape=tuple(shape[axis] for axis in axes), axes=tuple(axes))

    def apply(self, x: Array) -> Array:
        return x.transpose(self.axes)

    def adjoint(self, y: Array) -> Array:
        return y.transpose(np.argsort(self.axes).tolist())


class Real(Operator):
    """Declares the unknown real: the adjoint of ``A @ Real(shape)`` is ``Re(Aᴴy)``."""

    def __init__(self, shape: ShapeLike) -> None:
        self._set(in_shape=as_shape(shape), out_shape=as_shape(shape))

    def apply(self, x: Array) -> Array:
        return x.real

    def adjoint(self, y: Array) -> Array:
        return y.real

    @property
    def _keeps_entries(self) -> bool:
        return True

    @property
    def _is_balanced(self) -> bool:
        return True

    def norm_bound(self) -> Bound:
        return 1.0


class Diagonal(Operator):
    """``d * x``.

    ``x`` has the shape of ``d``, unless ``shape`` is given; then the two broadcast. Coil maps of shape
    ``(coils, h, w)`` with ``shape=(h, w)`` turn one image into one for each coil.
    """

    diagonal: Array

    def __init__(self, d: Numbers, shape: ShapeLike | None = None) -> None:
        d = as_array(d, "d")
        d = d if d.dtype in (jnp.bool_, jnp.int8) else as_finite(d, "d")  # masks and signs stay small
        shape = as_shape(d.shape, "the shape of d") if shape is None else as_shape(shape)
        try:
            self._set(in_shape=shape, out_shape=np.broadcast_shapes(d.shape, shape), diagonal=d)
        except ValueError:
            raise ValueError(f"d has shape {d.shape}, which does not broadcast with {shape}") from None

    def _times(self, d: Array, x: Array) -> Array:
        d = d if jnp.issubdtype(d.dtype, jnp.inexact) else d.astype(x.real.dtype)
        return jnp.broadcast_to(d, self.out_shape) * jnp.broadcast_to(x, self.out_shape)

    def _fold(self, y: Array) -> Array:
        """Sum over the axes that broadcasting added."""
        padded = (1,) * (y.ndim - len(self.in_shape)) + self.in_shape
        added = tuple(axis for axis, size in enumerate(padded) if size != y.shape[axis])
        return y.sum(added).reshape(self.in_shape)

    def apply(self, x: Array) -> Array:
        return self._times(self.diagonal, x)

    def adjoint(self, y: Array) -> Array:
        return self._fold(self._times(self.diagonal.conj(), y))

    @property
    def norm_is_exact(self) -> bool:
        return True

    def norm_bound(self) -> Bound:
        return jnp.sqrt(self._fold(squared(self._times(self.diagonal, jnp.ones((), jnp.float32)))).max())

    @property
    def _is_balanced(self) -> bool:
        return True

    def learnable(self) -> list[Learnable]:
        """Numbers may be gains or coil maps, which nobody chooses."""
        if self.diagonal.dtype != bool:
            return []
        unmasked = self.replace(diagonal=np.ones((), bool))
        return [Learnable("mask", self.diagonal, lambda mask: self.replace(diagonal=mask), unmasked)]


class Signs(Diagonal, Unitary):
    """A diagonal of ``±1``."""

    def __init__(self, signs: Numbers) -> None:
        with jax.ensure_compile_time_eval():
            Diagonal.__init__(self, as_array(signs, "signs").astype(jnp.int8))

    def norm_bound(self) -> Bound:
        return 1.0


class Crop(Operator):
    """The middle of ``x``. An odd margin leaves its extra entry at the far end."""

    @property
    def _margins(self) -> list[tuple[int, int]]:
        spare = (whole - kept for whole, kept in zip(self.in_shape, self.out_shape, strict=True))
        return [(each // 2, each - each // 2) for each in spare]

    def apply(self, x: Array) -> Array:
        return x[tuple(slice(before, -after or None) for before, after in self._margins)]

    def adjoint(self, y: Array) -> Array:
        return jnp.pad(y, self._margins)

    @property
    def orthonormal_rows(self) -> bool:
        return True


def as_indices(indices: Numbers, size: int) -> Array:
    """Distinct positions in a flat array of ``size`` entries."""
    indices = as_array(indices, "indices")
    if indices.ndim != 1 or indices.size == 0 or not jnp.issubdtype(indices.dtype, jnp.integer):
        raise ValueError(f"indices must be a list of integers, not {indices.dtype} of shape {indices.shape}")
    if is_concrete(indices):
        host = np.asarray(indices)
        if host.min() < 0 or host.max() >= size:
            raise ValueError(f"indices must lie in [0, {size}), but run from {host.min()} to {host.max()}")
        seen = np.zeros(size, bool)
        seen[host] = True
        if np.count_nonzero(seen) != host.size:
            raise ValueError("indices must be distinct")
    return indices


def gather(x: Array, indices: Array) -> Array:
    return x.ravel().at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


class Select(Operator):
    """``x[mask]``; or, given ``shape``, ``x.ravel()[indices]`` for distinct ``indices``.

    >>> import palmjax as pj
    >>> (pj.ops.Select([2, 0], shape=3) @ [10, 20, 30]).tolist()
    [30.0, 10.0]
    """

    indices: Array

    def __init__(self, mask: Any, shape: ShapeLike | None = None) -> None:
        indices = mask
        if shape is None:
            if not is_concrete(mask):
                raise TypeError(
                    "a traced mask leaves the output shape of Select unknown; "
                    "use Diagonal(mask), or Select(indices, shape)"
                )
            mask = np.asarray(mask)
            if not np.isin(mask, (0, 1)).all():
                raise ValueError(
                    "mask must hold only true and false; for indices, use Select(indices, shape)"
                )
            if not mask.any():
                raise ValueError("mask selects nothing")
            indices, shape = np.flatnonzero(mask), mask.shape
        shape = as_shape(shape)
        indices = as_indices(indices, math.prod(shape))
        self._set(in_shape=shape, out_shape=indices.shape, indices=indices)

    def apply(self, x: Array) -> Array:
        return gather(x, self.indices).reshape(self.out_shape)

    def adjoint(self, y: Array) -> Array:
        slots = jnp.zeros(self.shape[1], y.dtype).at[self.indices]
        x = slots.set(y.ravel(), mode="promise_in_bounds", unique_indices=True, wrap_negative_indices=False)
        return x.reshape(self.in_shape)

    @property
    def orthonormal_rows(self) -> bool:
        return True

    @property
    def orthonormal_columns(self) -> bool:
        return self.shape[0] == self.shape[1]

    @property
    def mask(self) -> Array:
        """True at the entries that it picks."""
        return jnp.zeros(self.shape[1], bool).at[self.indices].set(True).reshape(self.in_shape)

    def learnable(self) -> list[Learnable]:
        def rebuild(mask: Array) -> Operator:
            return self.replace(indices=jnp.flatnonzero(mask, size=self.shape[0]).astype(self.indices.dtype))

        is_permutation = self.orthonormal_columns
        return [] if is_permutation else [Learnable("mask", self.mask, rebuild, Identity(self.in_shape))]


def Permutation(order: Numbers) -> Operator:
    """``x.ravel()[order]``, where ``order`` has the shape of ``x`` and holds each position once."""
    order = as_array(order, "order")
    with jax.ensure_compile_time_eval():
        return Select(order.ravel(), order.shape).replace(out_shape=order.shape)
