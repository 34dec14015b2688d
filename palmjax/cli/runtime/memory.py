"""Refusing work that memory cannot hold, before minutes are spent on it."""

import os
from contextlib import suppress
from pathlib import Path

import jax

from palmjax.files import FileError, check_size

_WORKING_BYTES_PER_SAMPLE = 104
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


def check_memory(path: Path, samples: int) -> None:
    """Refuse a file whose image has too many ``samples`` for this machine or for the size limit."""
    from rich.filesize import decimal

    size = samples * _WORKING_BYTES_PER_SAMPLE
    if size > (most := most_memory()):
        cause = f"needs {decimal(size)} of memory or more, and only {decimal(int(most))} can be had here"
        raise FileError(path, f"{cause}; use a smaller or grey image")
    check_size(path, size)
