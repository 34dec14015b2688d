"""One function on many items, a chunk at a time, with a share of each chunk on every device.

This is the one place that batches: for `palmjax.map`, for training, and for slices in a cluster.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from itertools import groupby, islice
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import ClosedJaxpr
from jax.sharding import PartitionSpec
from jax.tree_util import Partial

from palmjax.core.checks import as_count
from palmjax.core.compiling import is_transformed
from palmjax.core.host import units
from palmjax.core.placement import AXIS, Devices, all_devices, fetch, mesh_of, replicate
from palmjax.core.progress import Progress, showing, tell
from palmjax.core.threads import imap
from palmjax.core.types import PyTree

_BATCH_SIZE, _FEWEST_CHUNKS = 16, 4
_CACHED = 2**16  # entries of the items of one chunk. A core gains nothing from more than its cache holds.
_BYTES_PER_ENTRY = 128  # of the work, for each entry of its largest array

Items = tuple[PyTree, ...]
"""The arguments of a function, with the items along the first axis of every leaf."""


def map(
    function: Callable[..., PyTree],
    *items: PyTree,
    batch_size: int | None = None,
    devices: Sequence[jax.Device] | None = None,
    progress: Progress = None,
) -> PyTree:
    """What ``jax.vmap(function)(*items)`` gives, in bounded memory and on all cores and devices.

    ``vmap`` holds the working arrays of every item at once, and iterates until the slowest is done. Here each
    device, or each core of a CPU, takes ``batch_size`` items at a time. One compilation serves all chunks, a
    short last one too. It works under ``jit``, ``vmap`` and ``grad``. In a cluster, every process makes the
    same call and gets the whole result.

    Args:
        function: It is traced, so a solve reports in its ``status`` and does not warn. The arrays in a
            ``jax.tree_util.Partial`` are shared by all items; unlike those of a closure, they are not
            compiled in, and can change without a new compilation.
        items: Arrays, which may be memory-mapped, or pytrees of them, with the items along the first axis.
        batch_size: The most items that one of them works on at a time. By default 16; on a CPU, as many as
            suit their size. The number of cores never changes a result.
        devices: By default those of every process. With ``jax.local_devices()``, each process works alone.
        progress: True for a bar, False for none, or a function ``(share, detail)``. By default a long call
            shows a bar on a terminal.

    >>> import numpy as np, palmjax as pj
    >>> A, bs = np.array([[1, 0, 1], [0, 1, 1]]), np.array([[2, 2], [1, 0], [0, 3]])
    >>> sols = pj.map(lambda b: pj.solve(A, b), bs, batch_size=2)
    >>> abs(sols.x).round(2).tolist()
    [[0.0, 0.0, 2.0], [1.0, 0.0, 0.0], [0.0, 3.0, 0.0]]
    """
    if not callable(function):
        raise TypeError(f"function must be callable, not {type(function).__name__}")
    function = function if isinstance(function, Partial) else Partial(function)
    count, devices = _count(items), tuple(devices or all_devices())
    most = _BATCH_SIZE if batch_size is None else as_count(batch_size, "batch_size")
    if is_transformed():
        return spread(function, items, devices, most)
    shared, items = replicate(function, devices), fetch(items)
    one = _alone.trace(shared, jax.tree.map(itemgetter(0), items)).jaxpr

    is_one_cpu = len(devices) == 1 and devices[0].platform == "cpu"
    if is_one_cpu and batch_size is None:
        most = _batch_size_on_cpu(one, len(jax.tree.leaves(shared)), count)
    size = min(most * len(devices), round_up(count, len(devices)))
    program = units.one_at_a_time(partial(spread, shared, devices=devices), one.eqns)

    def chunk(start: int) -> PyTree:
        return _first(fetch(program(_window(items, start, size))), count - start)

    starts, chunks = range(0, count, size), []
    needs = size * _BYTES_PER_ENTRY * units.survey(one.eqns).largest
    results = (
        imap(chunk, starts, memory=lambda _: needs) if is_one_cpu else (chunk(start) for start in starts)
    )
    with showing(progress, "Mapping"):
        for start, result in zip(starts, results, strict=True):
            chunks.append(result)
            tell((start + size) / count, f"{min(start + size, count):,} of {count:,}")
    return jax.device_put(jax.tree.map(_joined, *chunks))


def _batch_size_on_cpu(one: ClosedJaxpr, shared: int, count: int) -> int:
    """From the trace of one item, whose first arguments are ``shared``. It must not depend on the cores."""

    def entries(arrays: Sequence[Any]) -> int:
        return max([1, *(math.prod(np.shape(each)) for each in arrays)])

    own = entries([*one.in_avals[shared:], *one.out_avals])
    for_cache = min(_CACHED // own, _BATCH_SIZE)
    # Products with a large shared matrix gain from many items, which take little memory beside it.
    for_matrix = entries([*one.in_avals[:shared], *one.consts]) // (8 * own)
    return min(max(for_cache, for_matrix, 1), math.ceil(count / _FEWEST_CHUNKS))


def _joined(*parts: PyTree) -> PyTree:
    return (np if isinstance(parts[0], np.ndarray) else jnp).concatenate(parts)


@jax.jit
def _alone(function: Partial, item: Items) -> PyTree:
    return function(*item)


def each(function: Callable[..., PyTree], items: Iterable[Items], devices: Devices) -> Iterator[PyTree]:
    """``function(*item)``, fetched, for a stream of concrete items and the devices of several processes.

    Each device takes one at a time. It is traced, for neighbours of the same shapes together.
    """
    for _, alike in groupby(items, signature):
        while chunk := list(islice(alike, len(devices))):
            stack = _window(jax.tree.map(lambda *leaves: np.stack(leaves), *chunk), 0, len(devices))
            results = fetch(spread(Partial(function), stack, devices))
            yield from (jax.tree.map(itemgetter(index), results) for index in range(len(chunk)))


def signature(tree: PyTree) -> Hashable:
    """Equal for trees that can be stacked."""
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple((np.shape(leaf), jnp.result_type(leaf)) for leaf in leaves)


@partial(jax.jit, static_argnames=("devices", "batch_size"))
def spread(function: Partial, items: Items, devices: Devices, batch_size: int | None = None) -> PyTree:
    """Give each device an equal share of the items, to take all at once or ``batch_size`` at a time.

    Under ``shard_map`` each device runs its own program, so a ``while_loop`` ends when that device's items
    are done. A sharded ``vmap`` would have all devices vote on it at every turn.
    """
    count = _count(items)
    share = round_up(count, len(devices)) // len(devices)
    size = min(batch_size or share, share)

    def run(function: Partial, items: Items) -> PyTree:
        if share == 1:  # not a loop of one turn: on a CPU, convolutions are very slow to differentiate there
            result = _alone(function, jax.tree.map(lambda leaf: leaf[0], items))
            return jax.tree.map(lambda leaf: jnp.expand_dims(leaf, 0), result)
        if size == share:
            return jax.vmap(partial(_alone, function))(items)
        return lax.map(partial(_alone, function), items, batch_size=size if size > 1 else None)

    if len(devices) > 1:
        whole, split = PartitionSpec(), PartitionSpec(AXIS)
        # The check would refuse any loop that starts from a constant, as the solver's does.
        run = jax.shard_map(
            run, mesh=mesh_of(devices), in_specs=(whole, split), out_specs=split, check_vma=False
        )
    return _first(run(function, _window(items, 0, round_up(count, size * len(devices)))), count)


def round_up(count: int, multiple: int) -> int:
    return count + -count % multiple


def _count(items: Items) -> int:
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(items)]
    lengths = {shape[0] if shape else 0 for shape in shapes}
    if len(lengths) != 1 or 0 in lengths:
        raise ValueError(
            f"items must be arrays with one length, above zero, along their first axis, but have shapes "
            f"{shapes}; stack the items, and put what they share in the function"
        )
    return lengths.pop()


def _window(items: Items, start: int, size: int) -> Items:
    """Past the end it repeats the last item, which is valid input and adds no iterations."""
    count = _count(items)
    indices = np.arange(start, start + size).clip(max=count - 1)
    chosen = slice(start, start + size) if start + size <= count else indices
    return jax.tree.map(lambda leaf: leaf[chosen], items)


def _first(results: PyTree, count: int) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[:count], results)
