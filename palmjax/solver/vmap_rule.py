"""How a solve runs under ``vmap``.

Items that advance together wait for the slowest, and leave the processor's cache. That pays on an
accelerator, for tiny items, and where a shared matrix turns their products into one. A CPU otherwise does
better to take them one after another. The results are the same.
"""

from collections.abc import Callable

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from palmjax.core.compiling import standard_promotion
from palmjax.core.pytree import find
from palmjax.core.sharding import is_spread
from palmjax.core.types import PyTree
from palmjax.ops.base import Operator
from palmjax.solver.problem import Problem

_TINY = 2048  # entries of the unknown, or of an item's own matrix


def _matrices(tree: PyTree) -> list[Operator]:
    return find(tree, Operator, lambda A: A.dense is not None)


def _is_better_in_turn(problem: Problem, batched: Problem) -> bool:
    if not all(each.dense for each in _matrices(batched)):
        return False
    return max([problem.A.shape[1], *(each.shape[0] * each.shape[1] for each in _matrices(problem))]) > _TINY


def with_vmap_rule(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    """Give ``function(problem, ...)`` that rule for ``vmap``. It cannot be differentiated."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    @standard_promotion
    def rule(count: int, batched: list[PyTree], *arguments: PyTree) -> tuple[PyTree, PyTree]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))

        def together(*arguments: PyTree) -> PyTree:
            return jax.vmap(function, axes, axis_size=count)(*arguments)

        def in_turn(*arguments: PyTree) -> PyTree:
            def item(index: Array) -> PyTree:
                return wrapped(
                    *jax.tree.map(lambda a, flag: a[index] if flag else a, arguments, tuple(batched))
                )

            return lax.map(item, lax.iota("int32", count))

        if count and _is_better_in_turn(arguments[0], batched[0]) and not is_spread(arguments):
            result = lax.platform_dependent(*arguments, cpu=in_turn, default=together)
        else:
            result = together(*arguments)
        return result, jax.tree.map(lambda _: True, result)

    return wrapped


def for_all_items(reduce: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """The identity, except that under ``vmap`` all items get ``reduce`` of the batch, and so decide alike."""
    shared = custom_vmap(lambda value: value)
    shared.def_vmap(lambda count, batched, values: (shared(reduce(values)), False))
    return shared
