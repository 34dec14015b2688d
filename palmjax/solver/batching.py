"""How a solve runs under ``vmap``.

Items that advance together wait for the slowest, and leave the processor's cache. That pays on an
accelerator, for tiny items, and where a shared matrix turns their products into one. A CPU otherwise does
better to take them one after another. The results are the same.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax.custom_batching import custom_vmap

from palmjax.core.sharding import is_spread
from palmjax.ops.matrix import Matrix
from palmjax.solver.units import Model

_TINY = 2048  # entries of the unknown, or of an item's own matrix


@custom_vmap
def least_of_batch(count: Array) -> Array:
    """Under ``vmap``, one count for all. A loop over each item's own would mask its state at every turn."""
    return count


@least_of_batch.def_vmap
def _least(size: int, batched: list[bool], counts: Array) -> tuple[Array, bool]:
    return least_of_batch(counts.min(initial=2**30)), False


def _matrices(tree: Any) -> list[Any]:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Matrix))
    return [node for node in nodes if isinstance(node, Matrix)]


def _is_better_in_turn(model: Model, batched: Model) -> bool:
    if not all(each.matrix for each in _matrices(batched)):
        return False
    return max([model.A.shape[1], *(each.shape[0] * each.shape[1] for each in _matrices(model))]) > _TINY


def batched_as_suits(function: Callable[..., Any]) -> Callable[..., Any]:
    """Give ``function(model, ...)`` that rule for ``vmap``. It cannot be differentiated."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def rule(count: int, batched: list[Any], *arguments: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(batched))

        def together(*arguments: Any) -> Any:
            return jax.vmap(function, axes, axis_size=count)(*arguments)

        def in_turn(*arguments: Any) -> Any:
            def item(index: Any) -> Any:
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
