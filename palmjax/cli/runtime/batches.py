"""Running one function on many items: equal shapes together, on all local devices."""

from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import TypeVar

import jax
import numpy as np
from jax.tree_util import Partial

from palmjax.core.mapping import round_up, spread
from palmjax.core.types import PyTree

Item = TypeVar("Item")

# For each device. It runs until its slowest item is done, and gains nothing once they outgrow its cache.
MOST_ITEMS = 16
MOST_VALUES = 2**19
MOST_WAITING_BYTES = 2**28


def signature(tree: PyTree) -> Hashable:
    """What two pytrees must share to be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)


def batch_size(values: int, most_items: int = MOST_ITEMS, most_values: int = MOST_VALUES) -> int:
    """How many items of so many values the local devices take at once."""
    return jax.local_device_count() * max(min(most_items, most_values // values), 1)


def gather(items: Iterable[tuple[Item, PyTree, int]]) -> Iterator[list[Item]]:
    """Group a stream of ``(item, its pytree, its number of unknowns)`` into batches, keeping few waiting."""
    waiting: dict[Hashable, list[Item]] = {}
    held: dict[Hashable, int] = {}
    for item, tree, values in items:
        key = signature(tree)
        waiting.setdefault(key, []).append(item)
        held[key] = held.get(key, 0) + sum(leaf.nbytes for leaf in jax.tree.leaves(tree))
        if len(waiting[key]) >= batch_size(values):
            del held[key]
            yield waiting.pop(key)
        while sum(held.values()) > MOST_WAITING_BYTES:
            largest = max(held, key=held.__getitem__)
            del held[largest]
            yield waiting.pop(largest)
    yield from waiting.values()


class Batched:
    """``function(*shared, item)`` for each of a list of like pytrees, with the results on the host."""

    def __init__(self, function: Callable[..., PyTree]) -> None:
        self._function = function
        self._sizes: dict[Hashable, int] = {}

    def __call__(self, items: Sequence[PyTree], *shared: PyTree) -> list[PyTree]:
        # A short last batch is filled up with repeats, which costs less than compiling for its size.
        key = signature(items[0])
        size = self._sizes[key] = max(len(items), self._sizes.get(key, 1))
        if size == 1:
            return [jax.device_get(self._function(*shared, items[0]))]
        devices = tuple(jax.local_devices())
        filled = [*items, *[items[-1]] * (round_up(size, len(devices)) - len(items))]
        stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *filled)
        results = jax.device_get(spread(Partial(self._function, *shared), (stacked,), devices))
        return [_take(results, index) for index in range(len(items))]


def _take(tree: PyTree, index: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[index], tree)
