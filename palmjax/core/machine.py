"""The cores and the memory that this process may use, and NumPy's share of them."""

import math
import os
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax
from threadpoolctl import ThreadpoolController

_CONTAINER = Path("/sys/fs/cgroup")


def setting(name: str) -> Any:
    """One of JAX's, as it stands in this thread."""
    return getattr(jax.config, f"jax_{name}")


def platform() -> str:
    """That of the default device, which the caller may have set."""
    chosen = setting("default_device")
    return getattr(chosen, "platform", chosen) or jax.default_backend()


def is_cpu() -> bool:
    """Whether the default device is one. It may only choose between ways that are right on any device."""
    return platform() == "cpu"


def unrolled_turns() -> int:
    """For a loop that adds cheap terms to one array. A GPU then adds that many in one kernel."""
    return 1 if is_cpu() else 16


def cores() -> int:
    """Those that ``taskset`` or a scheduler leaves it, within its container's quota."""
    count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    with suppress(OSError, ValueError):
        quota, period = map(int, (_CONTAINER / "cpu.max").read_text().split())
        count = min(count, math.ceil(quota / period))
    return count


def one_blas_thread() -> AbstractContextManager[object]:
    """For NumPy. Its other threads would spin for a while after each product, and would change the bits."""
    return _numpys_blas().limit(limits=1)


@cache
def _numpys_blas() -> ThreadpoolController:
    """SciPy's, which XLA calls for large factorisations, keeps its threads if it is another library."""
    blas = ThreadpoolController().select(user_api="blas")
    bundled = [each["filepath"] for each in blas.info() if "numpy" in each["filepath"]]
    return blas.select(filepath=bundled) if bundled else blas


def most_memory() -> float:
    """The least of the limits that can be found on the memory of the device, in bytes."""
    device = jax.local_devices(backend=platform())[0]
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", math.inf)
    limits = [math.inf]
    with suppress(AttributeError, ValueError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            limits.append(int((_CONTAINER / name).read_text()))
    return min(limit for limit in limits if limit > 0)
