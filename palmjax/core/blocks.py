"""Vectors made of several arrays, and the real inner product over them."""

import operator
from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.compiling import traced_once
from palmjax.core.dtypes import Tree
from palmjax.core.machine import is_cpu
from palmjax.core.pytree import Pytree
from palmjax.core.types import Flag, PyTree, Scalar


class Blocks(Pytree):
    """A tuple of arrays, or of further `Blocks`, that adds and scales like one vector.

    Keeping the parts apart spares the copy that joining them would cost at every step.
    """

    parts: tuple[PyTree, ...]

    def __init__(self, *parts: PyTree) -> None:
        self._set(parts=parts)

    def __iter__(self) -> Iterator[PyTree]:
        return iter(self.parts)

    def __getitem__(self, index: int) -> PyTree:
        return self.parts[index]

    def _combine(self, function: Callable[[PyTree, PyTree], PyTree], other: "Blocks | Scalar") -> "Blocks":
        others = other.parts if isinstance(other, Blocks) else (other,) * len(self.parts)
        return Blocks(*map(function, self.parts, others))

    def __add__(self, other: "Blocks | Scalar") -> "Blocks":
        return self._combine(operator.add, other)

    def __sub__(self, other: "Blocks | Scalar") -> "Blocks":
        return self._combine(operator.sub, other)

    def __mul__(self, other: "Blocks | Scalar") -> "Blocks":
        return self._combine(operator.mul, other)

    def __truediv__(self, other: "Blocks | Scalar") -> "Blocks":
        if isinstance(other, Blocks):
            return self._combine(operator.truediv, other)
        return self * (1 / other)  # one division, rather than one for each entry

    def __neg__(self) -> "Blocks":
        return Blocks(*map(operator.neg, self.parts))

    __rmul__ = __mul__


Vector: TypeAlias = Array | Blocks


def squared(x: Array) -> Array:
    """``|x|²`` entry by entry, smooth at zero."""
    return x.real**2 + x.imag**2 if jnp.iscomplexobj(x) else x * x


@traced_once
def safe_sqrt(x: Array) -> Array:
    """The square root, with derivative zero rather than infinite at zero."""
    zero = x == 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, x)))


@traced_once
def safe_divide(top: Scalar, bottom: Scalar, otherwise: Scalar = 0) -> Array:
    """``top / bottom``, or ``otherwise`` where ``bottom`` is zero, with finite derivatives."""
    zero = bottom == 0
    return jnp.where(zero, otherwise, jnp.divide(top, jnp.where(zero, 1, bottom)))


@traced_once
def dot(u: PyTree, v: PyTree) -> Array:
    """``Re⟨u, v⟩``."""
    pairs = zip(jax.tree.leaves(u), jax.tree.leaves(v), strict=True)
    first, *rest = [jnp.sum((a.conj() * b).real) for a, b in pairs] or [jnp.asarray(0)]
    return sum(rest, start=first)


@traced_once
def norm(v: PyTree) -> Array:
    """The 2-norm over all entries."""
    return safe_sqrt(dot(v, v))


def largest(v: PyTree) -> Array:
    """The largest magnitude of any entry."""
    return jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(v)]).max()


@traced_once
def power_of_two(x: Array) -> Array:
    """A power of two near ``x``, or 1 for zero: a scale that adds no rounding error."""
    x = jnp.asarray(x)
    info = jnp.finfo(x.dtype)
    # Clearing the mantissa takes far fewer operations to compile than `frexp` and `ldexp`.
    bits = lax.bitcast_convert_type(jnp.where((x >= info.tiny) & (x <= info.max), x, 1), f"int{info.bits}")
    return lax.bitcast_convert_type(bits & -(1 << info.nmant), x.dtype)


@traced_once
def scaled_norm(v: Array) -> Array:
    """The 2-norm, also where the squares would overflow or vanish."""
    peak = power_of_two(lax.stop_gradient(jnp.abs(v).max()))
    return peak * norm(v / peak)


def zeros_like(v: Tree) -> Tree:
    return jax.tree.map(jnp.zeros_like, v)


@traced_once
def materialise(x: Array) -> Array:
    """``x`` itself, computed once and stored.

    XLA's CPU backend copies a chain of cheap operations into each of its readers, so a stencil would repeat
    the whole chain for every neighbour. It ignores barriers there, but stores what is updated in place.
    A GPU does better to repeat the work.
    """
    return lax.dynamic_update_slice(x, x[(slice(1),) * x.ndim], (0,) * x.ndim) if is_cpu() else x


def select(condition: Flag, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees of the same structure."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)


def cond(condition: Flag, if_true: Callable[[], Tree], if_false: Callable[[], Tree]) -> Tree:
    """``lax.cond``, which traces only one branch if the condition is known beforehand."""
    if isinstance(condition, bool):
        return if_true() if condition else if_false()
    return lax.cond(condition, if_true, if_false)


@traced_once
def weighted_mean(x: Array, weights: Scalar) -> Array:
    """The mean of ``x`` under non-negative weights, or a mask, that broadcast to it; zero if all are zero."""
    weights = jnp.broadcast_to(weights, x.shape).astype(x.real.dtype)
    return safe_divide(jnp.sum(weights * x), weights.sum())


@traced_once
def root_mean_square(x: Array, weights: Scalar = 1.0) -> Array:
    """Under such weights, and also where the squares would overflow or vanish."""
    x = jnp.where(weights > 0, x, 0)
    peak = power_of_two(lax.stop_gradient(jnp.abs(x).max()))
    return peak * safe_sqrt(weighted_mean(squared(x / peak), weights))
