"""Telling the host how a long solve is going. A program that does so cannot be cached or exported."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import jax
from jax import Array


class Check(NamedTuple):
    """Where a solve stands, and where it will stop."""

    iterations: float
    error: float
    max_iter: float
    tol: float


# Not a context variable, since JAX calls back on a thread of its own.
_watchers: list[Callable[[Check], None]] = []


@contextmanager
def watching(watcher: Callable[[Check], None]) -> Iterator[None]:
    """Call ``watcher`` at each check of the solves that start within."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


def is_watched() -> bool:
    return bool(_watchers)


def _on_host(*values: Array) -> None:
    for watcher in _watchers:
        watcher(Check(*map(float, values)))


def tell(*values: Array | float) -> None:
    """The fields of a `Check`, from inside the loop."""
    jax.debug.callback(_on_host, *values)
