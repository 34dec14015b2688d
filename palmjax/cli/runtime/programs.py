"""Compiled programs on disk, found by their arguments.

JAX's own cache knows a program by its text, so every process must trace and lower it first, which takes
longer than most solves. A call that has no key here is left to that cache.
"""

import hashlib
import math
import pickle
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import serialize_executable
from jax.extend.core import get_opaque_trace_state

from palmjax.cli.runtime.program_keys import ProgramKeys
from palmjax.core.types import PyTree
from palmjax.files.atomic import write_bytes

Program = Callable[..., PyTree]

_CHECKSUM = hashlib.sha256().digest_size
_MOST_AHEAD = 8
_LEAST_TIME = "jax_persistent_cache_min_compile_time_secs"


class _Loaded(NamedTuple):
    """A program from and to lists of arrays. Loading it imports nothing, so any thread may do that."""

    executable: Callable[..., list[Any]]
    results: bytes
    """The pickled structure of its results."""
    calls_lapack: bool

    def as_program(self) -> Program:
        if self.calls_lapack:  # JAX links LAPACK only when it lowers a call to it.
            jax.jit(jnp.linalg.cholesky).lower(jax.ShapeDtypeStruct((1, 1), np.float32))
        return _on_trees(self.executable, pickle.loads(self.results))


def _on_trees(executable: Callable[..., list[Any]], results: jax.tree_util.PyTreeDef) -> Program:
    return lambda *args, **kwargs: jax.tree.unflatten(results, executable(*jax.tree.leaves((args, kwargs))))


class StoredPrograms:
    """`core.compiling.Programs` in a folder, for one CPU device. It must be made outside any trace."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._keys, self._untraced = folder, ProgramKeys(), get_opaque_trace_state()
        self._found: dict[str, Program] = {}
        self._ahead: dict[str, Future[_Loaded | None]] = {}

    def find(self, jitted: Any, arguments: PyTree, static: dict[str, object]) -> Program | None:
        compiles = get_opaque_trace_state() == self._untraced and not jax.config.values["jax_disable_jit"]
        if not compiles or [device.platform for device in jax.devices()] != ["cpu"]:
            return None
        if (name := self._keys.name(jitted, arguments, static)) is None:
            return None
        if name not in self._found:
            file, ahead = self._folder / name, self._ahead.get(name)
            loaded = _load(file) if ahead is None or ahead.cancel() else ahead.result()
            self._found[name] = loaded.as_program() if loaded else _compile(file, jitted, arguments, static)
        return self._found[name]

    @contextmanager
    def loading_ahead(self) -> Iterator[None]:
        """Load the programs of the last run on another core, while this one imports and reads its input."""
        record, names = self._folder / f"{self._keys.installation}-last-run", []
        with suppress(OSError):
            names = record.read_text("ascii", "replace").split()
        pool = ThreadPoolExecutor(1)
        self._ahead = {name: pool.submit(_load, self._folder / name) for name in names[:_MOST_AHEAD]}
        try:
            yield
        finally:
            pool.shutdown(cancel_futures=True)
            if list(self._found) != names:
                with suppress(Exception):
                    write_bytes(record, " ".join(self._found).encode())


def _load(file: Path) -> _Loaded | None:
    """None if the file is missing or damaged, and it is then written anew."""
    try:
        content = file.read_bytes()
    except OSError:
        return None
    if hashlib.sha256(content[_CHECKSUM:]).digest() != content[:_CHECKSUM]:
        return None
    serialised, results = pickle.loads(content[_CHECKSUM:])
    return _Loaded(
        serialize_executable.deserialize_and_load(*serialised), results, b"lapack_" in serialised[0]
    )


def _compile(file: Path, jitted: Any, arguments: PyTree, static: dict[str, object]) -> Program:
    """It stays out of JAX's cache, under a name of its own.

    A program that is loaded from there would lose its machine code when it is stored again.
    """
    leaves, structure = jax.tree.flatten(arguments)
    results = jitted.trace(*arguments[0], **arguments[1], **static).out_tree

    def stored_program(*leaves: Any) -> list[Any]:
        args, kwargs = jax.tree.unflatten(structure, leaves)
        return jax.tree.leaves(jitted(*args, **kwargs, **static))

    least_time = jax.config.values[_LEAST_TIME]
    jax.config.update(_LEAST_TIME, math.inf)
    try:
        executable = jax.jit(stored_program).lower(*leaves).compile()
    finally:
        jax.config.update(_LEAST_TIME, least_time)
    # A program that calls back to Python cannot be stored, and a full disk only costs time.
    with suppress(Exception):
        content = pickle.dumps((serialize_executable.serialize(executable), pickle.dumps(results)))
        write_bytes(file, hashlib.sha256(content).digest() + content)
    return _on_trees(executable, results)
