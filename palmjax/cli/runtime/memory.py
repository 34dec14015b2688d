"""Refusing work that memory cannot hold, before minutes are spent on it."""

import os
from contextlib import suppress
from pathlib import Path

import jax

from palmjax.files.errors import FileError
from palmjax.files.limits import check_size, readable

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def most_memory() -> float:
    """The least of the limits that can be found on the memory of the device, in bytes."""
    device = jax.local_devices()[0]
    if device.platform != "cpu":
        return (device.memory_stats() or {}).get("bytes_limit", float("inf"))
    limits = [float("inf")]
    with suppress(AttributeError, ValueError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with suppress(ImportError):
        import resource

        limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    for file in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(file).read_text()))
    return min(limit for limit in limits if limit > 0)


def check_memory(path: Path, size: int, cure: str) -> None:
    """Refuse a file whose solve takes at least ``size`` bytes, if the machine or the size limit has fewer."""
    if size > (most := most_memory()):
        cause = f"needs {readable(size)} of memory or more, and only {readable(int(most))} can be had here"
        raise FileError(path, f"{cause}; {cure}")
    check_size(path, size)
