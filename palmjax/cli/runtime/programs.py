"""Compiled programs on disk, found by their arguments.

JAX's own cache knows a program by its text, so every process must trace and lower it first, which takes
longer than most solves. The package's programs depend only on its source, on JAX's settings, and on the
structure and types of their arguments. So those make the key here. A call whose structure holds anything
else, such as a user's function, is left to JAX.
"""

import dataclasses
import hashlib
import math
import os
import pickle
import platform
import sys
import types
from collections.abc import Callable
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import get_opaque_trace_state

import palmjax
from palmjax.core.types import PyTree
from palmjax.files.atomic import write_bytes

Program = Callable[..., PyTree]

_CHECKSUM = hashlib.sha256().digest_size
_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"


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


class StoredPrograms:
    """`core.compiling.Programs` in a folder, for one CPU device. It must be made outside any trace."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._installation, self._untraced = folder, _installation(), get_opaque_trace_state()
        self._settings = sorted(jax.config.values)  # Later imports define more, which would change the keys.
        self._found: dict[str, Program | None] = {}

    def find(self, jitted: Any, arguments: PyTree, static: dict[str, object]) -> Program | None:
        if get_opaque_trace_state() != self._untraced or [d.platform for d in jax.devices()] != ["cpu"]:
            return None
        leaves, structure = jax.tree.flatten(arguments)
        try:
            call = _describe((jitted.__module__, jitted.__qualname__, structure, sorted(static.items())))
        except _UnknownError:
            return None
        kinds = [(kind.shape, str(kind.dtype), kind.weak_type) for kind in map(jax.typeof, leaves)]
        settings = itemgetter(*self._settings)(jax.config.values)
        key = hashlib.sha256(repr((self._installation, settings, call, kinds)).encode()).hexdigest()
        if key not in self._found:
            file = self._folder / f"{jitted.__name__}-{key}-program"
            self._found[key] = _load(file, structure) or _compile(file, jitted, arguments, static)
        return self._found[key]


def _load(file: Path, structure: jax.tree_util.PyTreeDef) -> Program | None:
    """None if the file is missing or damaged, and it is then written anew."""
    try:
        content = file.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[_CHECKSUM:]).digest() != content[:_CHECKSUM]:
        return None
    executable, results, calls_lapack = pickle.loads(content[_CHECKSUM:])
    if calls_lapack:  # JAX links LAPACK only when it lowers a call to it.
        jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), np.float32))
    return serialize_executable.deserialize_and_load(executable, structure, results)


def _compile(file: Path, jitted: Any, arguments: PyTree, static: dict[str, object]) -> Program:
    """It stays out of JAX's cache, under a name of its own.

    A program that is loaded from there would lose its machine code when it is stored again.
    """

    def stored_program(*args: PyTree, **kwargs: PyTree) -> PyTree:
        return jitted(*args, **kwargs, **static)

    least_time = jax.config.values[_LEAST_TIME]
    jax.config.update(_LEAST_TIME, math.inf)
    try:
        program = jax.jit(stored_program).lower(*arguments[0], **arguments[1]).compile()
    finally:
        jax.config.update(_LEAST_TIME, least_time)
    # A program that calls back to Python cannot be stored, and a full disk only costs time.
    with suppress(Exception):
        executable, _, results = serialize_executable.serialize(program)
        content = pickle.dumps((executable, results, b"lapack_" in executable))
        write_bytes(file, hashlib.sha256(content).digest() + content)
    return program
