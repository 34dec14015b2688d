"""The size limit, which readers check against a file's header before they allocate anything."""

import math
import os
import re
from collections.abc import Iterable

from palmjax.files.errors import FileError, StrPath

VARIABLE = "PALMJAX_MAX_BYTES"
DEFAULT = "16G"
_UNITS = {"": 1, "K": 2**10, "M": 2**20, "G": 2**30, "T": 2**40}


def check_size(path: StrPath, size: int) -> None:
    """Refuse a file whose contents would take ``size`` bytes of memory, if that is beyond the limit."""
    limit = max_bytes(path)
    if size > limit:
        cause = f"needs {readable(size)} of memory, above the limit of {readable(limit)}"
        raise FileError(path, f"{cause}; if that is intended, raise {VARIABLE}")


def max_bytes(path: StrPath) -> int:
    """The limit now in force; ``path`` is the file to name if the setting makes no sense."""
    setting = os.environ.get(VARIABLE) or DEFAULT
    match = re.fullmatch(r"(\d{1,18}(?:\.\d+)?(?:E\d\d?)?) *(?:([KMGT])I?)?B?", setting.strip().upper())
    if not match:
        raise FileError(path, f"not read, because {VARIABLE}={setting} is not a size such as 64G or 5000000")
    return int(float(match[1]) * _UNITS[match[2] or ""])


def dense_bytes(shape: Iterable[int], itemsize: int) -> int:
    """The size of an array, in Python integers, which a forged shape cannot overflow."""
    lengths = [int(length) for length in shape]
    if min(lengths, default=0) < 0:
        raise ValueError("its header gives a negative size")
    return math.prod(lengths) * itemsize


def sparse_bytes(shape: Iterable[int], entries: int) -> int:
    """The size of a sparse matrix's values and indices, and of the vectors that it maps between.

    The vectors count because a vast shape with few entries is small on disk, yet cannot be used.
    """
    return dense_bytes([entries], 24) + sum(dense_bytes([length], 8) for length in shape)


def readable(size: int) -> str:
    """
    >>> readable(800), readable(3 * 2**29), readable(10**400)
    ('800 bytes', '1.5 GiB', 'more than 1000 TiB')
    """
    if size > 1000 * _UNITS["T"]:
        return "more than 1000 TiB"
    for unit in "TGMK":
        if size >= _UNITS[unit]:
            return f"{size / _UNITS[unit]:.4g} {unit}iB"
    return f"{size} bytes"


def check_memory(path: StrPath, size: int) -> None:
    """`check_size` for work on a file, which is also refused if this machine cannot hold it."""
    from palmjax.core import machine  # It imports JAX.

    if size > (most := machine.most_memory()):
        cause = f"needs {readable(size)} of memory or more, and only {readable(int(most))} can be had here"
        raise FileError(path, f"{cause}; use a smaller or grey image")
    check_size(path, size)
