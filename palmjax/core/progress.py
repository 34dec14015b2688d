"""How far a long call has come, for a bar or for a function of the caller's."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar
from threading import Event
from typing import TypeAlias

from palmjax.core.processes import is_leader

OnProgress: TypeAlias = Callable[[float, str], None]
"""Called with the estimated share of the work that is done, from 0 to 1, and a few words on its state."""

Progress: TypeAlias = bool | OnProgress | None
"""True for a bar on stderr, False for none, or a function. None shows a bar for a long call on a terminal."""

_LONG = 2.0  # seconds

_listener: ContextVar[OnProgress | None] = ContextVar("progress", default=None)
_stage: ContextVar[OnProgress | None] = ContextVar("stage", default=None)
is_dropped: ContextVar[Event | None] = ContextVar("is_dropped", default=None)


def tell(share: float, detail: str = "") -> None:
    """It is also the time to give up work that is no longer wanted."""
    if (dropped := is_dropped.get()) is not None and dropped.is_set():
        raise CancelledError
    if (listener := _stage.get() or _listener.get()) is not None:
        listener(share, detail)


@contextmanager
def told_to(listener: OnProgress | None) -> Iterator[None]:
    tokens = _listener.set(listener), _stage.set(None)
    try:
        yield
    finally:
        _listener.reset(tokens[0])
        _stage.reset(tokens[1])


def _part(done: float, total: float, name: str, size: float) -> OnProgress | None:
    outer = _listener.get()
    return outer and (
        lambda share, detail: outer(
            float((done + size * share) / total), ", ".join(filter(None, [name, detail]))
        )
    )


def portion(done: float, total: float, name: str = "", size: float = 1) -> AbstractContextManager[None]:
    """The work within is ``size`` of ``total`` equal parts, and follows ``done`` others."""
    return told_to(_part(done, total, name, size))


def enter(done: float, total: float, name: str = "", size: float = 1) -> None:
    """A `portion` that lasts until the next, for a traced loop, which cannot hold a context."""
    _stage.set(_part(done, total, name, size))


@contextmanager
def showing(progress: Progress, title: str) -> Iterator[None]:
    """Pass on what the work within tells. The share never falls, and ends at 1."""
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True, False or a function (share, detail), not {progress!r}")
    with ExitStack() as stack:
        show = progress if callable(progress) else None
        if progress is None or progress is True:  # Within other work, its bar serves.
            show = (None if progress else _listener.get()) or _bar(stack, title, progress)
        most = 0.0

        def rising(share: float, detail: str) -> None:
            nonlocal most
            most = max(most, min(share, 1))
            if show is not None:
                show(most, detail)

        with told_to(rising):
            if progress:
                tell(0)
            yield
            if progress:
                tell(1)


def _bar(stack: ExitStack, title: str, is_wanted: bool | None) -> OnProgress:
    """Unless it ``is_wanted``, it appears only once the call has proved long, and only on a terminal."""
    start, update = time.monotonic(), None

    def show(share: float, detail: str) -> None:
        nonlocal update
        if update is None and (is_wanted or time.monotonic() - start > _LONG):
            update = stack.enter_context(bar(title, 1, is_wanted, transient=not is_wanted))
        if update is not None:
            update(share, detail)

    return show


@contextmanager
def bar(title: str, total: float, is_wanted: bool | None, *, transient: bool = False) -> Iterator[OnProgress]:
    """The leader's bar on stderr, and the function that moves it. None shows it only to a live user."""
    from rich import progress as rich
    from rich.console import Console

    console = Console(stderr=True)
    is_shown = (console.is_terminal or console.is_jupyter if is_wanted is None else is_wanted) and is_leader()
    detail = rich.TextColumn("{task.description}", markup=False)
    columns = title, rich.BarColumn(), rich.TaskProgressColumn(), rich.TimeRemainingColumn(), detail
    with rich.Progress(*columns, console=console, disable=not is_shown, transient=transient) as shown:
        task = shown.add_task("", total=total)
        yield lambda done, words: shown.update(task, completed=done, description=words)
