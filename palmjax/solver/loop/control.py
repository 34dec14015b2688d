"""Control flow that is Python's on values, and JAX's under a transformation.

A loop that is written with these functions is written once. On values its scalars are NumPy's, so only its
array work is compiled, it can show progress, and Ctrl-C ends it. Traced, it is one ``lax.while_loop``.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from palmjax.core import blocks
from palmjax.core.checks import is_concrete
from palmjax.core.compiling import compiled
from palmjax.core.dtypes import Tree
from palmjax.core.types import PyTree

Number = Any
"""One number or truth value: NumPy's on the host, and otherwise a traced one."""


def to_host(scalars: Tree) -> Tree:
    """Results of a compiled function as NumPy's, unless they are traced."""
    return jax.tree.map(np.asarray, scalars) if is_concrete(scalars) else scalars


def namespace(number: Number) -> ModuleType:
    """NumPy on the host, and otherwise ``jax.numpy``."""
    return jnp if isinstance(number, Array) else np


def divide(top: Number, bottom: Number, otherwise: Number = 0) -> Number:
    """``top / bottom``, or ``otherwise`` where ``bottom`` is zero."""
    xp = namespace(bottom)
    return xp.where(bottom == 0, otherwise, top / xp.where(bottom == 0, 1, bottom))


def select(condition: Number, if_true: Tree, if_false: Tree) -> Tree:
    """One of two pytrees. On the host that copies nothing."""
    if isinstance(condition, Array):
        return blocks.select(condition, if_true, if_false)
    return if_true if condition else if_false


def cond(condition: Number, function: Callable[[Tree], Tree], state: Tree) -> Tree:
    """``function(state)`` if the condition holds, and otherwise ``state``."""
    if isinstance(condition, Array):
        return lax.cond(condition, function, lambda same: same, state)
    return function(state) if condition else state


def while_loop(goes_on: Callable[[Tree], Number], advance: Callable[[Tree], Tree], state: Tree) -> Tree:
    if not is_concrete(state):
        return lax.while_loop(goes_on, advance, state)
    with np.errstate(all="ignore"):  # As in JAX, a rule may compute the NaN or infinity that it then rejects.
        while goes_on(state):
            state = advance(state)
    return state


@compiled()
def row(stack: PyTree, index: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], stack)


@compiled()
def stacked(rows: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: jnp.stack(leaves), *rows)


def map_rows(function: Callable[[PyTree], PyTree], stack: PyTree) -> PyTree:
    """``lax.map``."""
    if not is_concrete(stack):
        return lax.map(function, stack)
    return stacked([function(row(stack, index)) for index in range(len(jax.tree.leaves(stack)[0]))])


def with_row(table: Number, index: Number, entries: list[Number]) -> Number:
    """A table with one row replaced."""
    if isinstance(table, Array):
        return table.at[index].set(jnp.stack([jnp.asarray(entry, table.dtype) for entry in entries]))
    table[index] = entries
    return table


@custom_vmap
def _least_of_batch(count: Array) -> Array:
    return count


@_least_of_batch.def_vmap
def _least(size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return _least_of_batch(counts.min(initial=2**30)), False


def least_of_batch(count: Number) -> Number:
    """Under ``vmap``, one count for all. A loop over each item's own would mask its state at every turn."""
    return _least_of_batch(count) if isinstance(count, Array) else count
