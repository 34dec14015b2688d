"""One function on a stream of items, in a pool of threads. Compiled code and NumPy let go of the GIL."""

from collections import deque
from collections.abc import Callable, Generator, Iterable, Sequence, Sized
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import dataclass, field
from queue import SimpleQueue
from threading import Event
from typing import Any, TypeVar

import jax

from palmjax.core import machine, progress
from palmjax.core.compiling import is_transformed
from palmjax.core.placement import local_devices

Item = TypeVar("Item")
Result = TypeVar("Result")

# JAX keeps these for each thread, so a worker must be given the caller's.
_SETTINGS = (
    "enable_x64",
    "default_matmul_precision",
    "numpy_dtype_promotion",
    "numpy_rank_promotion",
    "threefry_partitionable",
    "debug_nans",
    "disable_jit",
)
_BYTES_PER_BYTE = 64  # of work, for an item whose needs are not stated
_GLANCE = 0.1  # seconds between two looks at the progress


def imap(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    memory: Callable[[Item], float] | None = None,
    devices: Sequence[jax.Device] | None = None,
) -> Generator[Result]:
    """``function(item)`` for each item, in order, worked out on all cores and all of this process's devices.

    Unlike `map` it traces nothing. So items may differ in shape, a solve warns, and each result has the bits
    of a plain call, however many threads there are. Only a few items are read ahead.

    Args:
        function: It is called from several threads at once.
        memory: The bytes that the work on an item takes; by default 64 times those of its arrays. Items are
            begun only while they fit in half of the memory together.
        devices: By default ``jax.local_devices()``. An accelerator takes one item at a time.

    >>> import palmjax as pj
    >>> solutions = pj.imap(lambda b: pj.solve(pj.ops.Identity(len(b)), b, mu=1), [[3], [0, 2]])
    >>> [each.x.round().tolist() for each in solutions]
    [[2.0], [0.0, 1.0]]
    """
    places = _places(tuple(devices or local_devices()))
    is_one = len(places) == 1 or (isinstance(items, Sized) and len(items) == 1)
    is_in_pool = progress.is_dropped.get() is not None  # whose threads fill the cores already

    def here(item: Item) -> Result:
        with jax.default_device(machine.setting("default_device") if is_in_pool else places[0]):
            return function(item)

    if is_one or is_in_pool or is_transformed() or not jax.sharding.get_abstract_mesh().empty:
        yield from map(here, items)
        return
    free: SimpleQueue[jax.Device | None] = SimpleQueue()
    for place in places:
        free.put(place)
    settings = {name: machine.setting(name) for name in _SETTINGS}
    room, begun, is_dropped = machine.most_memory() / 2, deque[_Task](), Event()

    def work(item: Item, task: _Task) -> Result:
        with ExitStack() as stack:
            stack.callback(free.put, place := free.get())
            for name, value in (settings | {"default_device": place}).items():
                stack.enter_context(getattr(jax, name)(value))
            stack.enter_context(progress.told_to(task.note))
            progress.is_dropped.set(is_dropped)
            return jax.block_until_ready(function(item))

    def is_full(more: float) -> bool:
        return bool(begun) and (
            len(begun) >= 2 * len(places) or sum(task.size for task in begun) + more >= room
        )

    pool = ThreadPoolExecutor(len(places), "palmjax")
    with machine.one_blas_thread(), ExitStack() as ending:  # Only one thread can set that limit.
        ending.callback(pool.shutdown, wait=False, cancel_futures=True)
        ending.callback(is_dropped.set)
        for item in items:
            task = _Task((memory or _guessed_memory)(item))
            while is_full(task.size):
                yield _next_result(begun)
            if task.size >= room:  # It is alone, and may start a pool of its own.
                yield here(item)
                continue
            task.future = pool.submit(work, item, task)
            begun.append(task)
            while is_full(0):
                yield _next_result(begun)
        while begun:
            yield _next_result(begun)


def _places(devices: tuple[jax.Device, ...]) -> list[jax.Device | None]:
    """The device of each thread. The devices of a CPU share its cores, so the default one serves for all."""
    if devices[0].platform != "cpu":
        return list(devices) if devices != local_devices()[:1] else [machine.setting("default_device")]
    return [machine.setting("default_device")] * machine.cores()


def _guessed_memory(item: Any) -> float:
    return _BYTES_PER_BYTE * sum(getattr(leaf, "nbytes", 0) for leaf in jax.tree.leaves(item))


@dataclass
class _Task:
    size: float
    future: Future[Any] = field(default_factory=Future)
    latest: tuple[float, str] = (0, "")

    def note(self, share: float, detail: str) -> None:
        self.latest = share, detail


def _next_result(begun: deque[_Task]) -> Any:
    """The caller's thread passes on the progress, so a function that shows it need not be safe in threads."""
    while not wait([begun[0].future], _GLANCE).done:
        progress.tell(*begun[0].latest)
    return begun.popleft().future.result()
