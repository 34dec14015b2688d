"""What identifies a compiled program, without tracing it.

The package's programs depend only on its source, on JAX's settings, and on the structure and types of their
arguments. So those make the key. A call whose structure holds anything else, such as a user's function, has
no key.
"""

import dataclasses
import hashlib
import os
import platform
import sys
import types
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import numpy as np

import palmjax
from palmjax.core.types import PyTree


class ProgramKeys:
    """Names that are equal in two processes only if their programs are."""

    def __init__(self) -> None:
        self.installation = _installation()
        self._settings = sorted(jax.config.values)  # Later imports define more, which would change the keys.

    def name(self, jitted: Any, arguments: PyTree, static: dict[str, object]) -> str | None:
        leaves, structure = jax.tree.flatten(arguments)
        try:
            call = _describe((jitted.__module__, jitted.__qualname__, structure, sorted(static.items())))
        except _UnknownError:
            return None
        kinds = [(kind.shape, str(kind.dtype), kind.weak_type) for kind in map(jax.typeof, leaves)]
        settings = itemgetter(*self._settings)(jax.config.values)
        key = hashlib.sha256(repr((self.installation, settings, call, kinds)).encode()).hexdigest()
        return f"{jitted.__name__}-{key}-program"


class _UnknownError(Exception):
    """A value that cannot be recognised in another process."""


def _describe(value: Any) -> object:
    """Plain values that are equal in two processes only if ``value`` means the same in both."""
    if value is None or type(value) in (bool, int, float, str) or isinstance(value, np.dtype | np.generic):
        return value
    if isinstance(value, type | types.FunctionType):
        module, name = value.__module__, value.__qualname__
        if module.partition(".")[0] in ("builtins", "numpy", "jax", "palmjax") and "<" not in name:
            return module, name
    elif isinstance(value, jax.tree_util.PyTreeDef):
        return _describe(value.node_data()), _describe(value.children())
    elif isinstance(value, tuple | list):
        return _describe(type(value)), [*map(_describe, value)]
    elif dataclasses.is_dataclass(value):
        return _describe(type(value)), _describe(sorted(vars(value).items()))
    raise _UnknownError


def _processor() -> str:
    """Programs use every instruction of the processor that compiled them, and computers may share a cache."""
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open() as lines:
        return next(line for line in lines if line.startswith(("flags", "Features")))
    return platform.node()


def _installation() -> str:
    """A digest of all that is the same for every program of this process."""
    package = Path(palmjax.__file__).parent
    files = sorted(file for file in package.rglob("*.*") if file.is_file() and file.suffix != ".pyc")
    versions = sys.version, np.__version__, jax.__version__, sys.modules["jaxlib"].__version__
    digest = hashlib.sha256(repr((versions, _processor(), os.environ.get("XLA_FLAGS"))).encode())
    for file in files:
        digest.update(hashlib.sha256(file.read_bytes()).digest())
    return digest.hexdigest()
