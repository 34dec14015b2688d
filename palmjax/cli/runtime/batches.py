"""Which inputs of a folder go through `palmjax.map` together."""

from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator
from operator import itemgetter
from typing import Any

import jax
import numpy as np

import palmjax as pj
from palmjax.cli.runtime.jobs import Job, Work

# For each device. It runs until its slowest item is done, and gains nothing once they outgrow its cache.
MOST_ITEMS = 16
MOST_SAMPLES = 2**19
MOST_WAITING_BYTES = 2**28

Batch = list[tuple[Job, Work]]


def gather(prepared: Iterable[tuple[Job, Work]]) -> Iterator[tuple[Batch, int]]:
    """Batches of like inputs, with few kept waiting; and for each, the size to compute it at.

    That is the largest yet for its shape: filling up a short batch costs less than compiling for it.
    """
    waiting: dict[Hashable, Batch] = defaultdict(list)
    held, sizes = Counter[Hashable](), Counter[Hashable]()

    def release(key: Hashable) -> tuple[Batch, int]:
        del held[key]
        sizes[key] = max(sizes[key], len(waiting[key]))
        return waiting.pop(key), sizes[key]

    for job, work in prepared:
        if work.samples is None:
            yield [(job, work)], 1
            continue
        leaves, structure = jax.tree.flatten(work.data)
        key = structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves)
        waiting[key].append((job, work))
        held[key] += sum(leaf.nbytes for leaf in leaves)
        if len(waiting[key]) >= jax.local_device_count() * np.clip(
            MOST_SAMPLES // work.samples, 1, MOST_ITEMS
        ):
            yield release(key)
        while held.total() > MOST_WAITING_BYTES:
            yield release(held.most_common(1)[0][0])
    yield from map(release, list(waiting))


def compute_together(compute: Callable[..., Any], items: list[Any], size: int) -> list[Any]:
    """The result of each item, on the host."""
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *items, *items[-1:] * (size - len(items)))
    results = pj.map(compute, stacked, batch_size=size, devices=jax.local_devices(), progress=False)
    on_host = jax.device_get(results)
    return [jax.tree.map(itemgetter(index), on_host) for index in range(len(items))]
