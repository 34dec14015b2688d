"""What every command sets up before it starts."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from palmjax.cli.runtime.cache import heal_cache, use_compilation_cache
from palmjax.cli.runtime.cluster import Cluster, joined
from palmjax.cli.runtime.terminal import Terminal
from palmjax.files.errors import FileWarning


def _show(message: str, terminal: Terminal) -> None:
    if "persistent compilation cache" in message:
        heal_cache(message)
    else:
        terminal.note(message)


@contextmanager
def running(json: bool, quiet: bool, cluster: Cluster | None = None) -> Iterator[Terminal]:
    """Join any cluster, turn on the compilation cache, show warnings as notes, and give the terminal."""
    terminal = Terminal(json=json, quiet=quiet)
    with warnings.catch_warnings(), ExitStack() as stack:
        if cluster is not None and cluster.is_wanted:
            terminal = stack.enter_context(joined(cluster, terminal))
        warnings.simplefilter("always", FileWarning)
        warnings.showwarning = lambda message, *_, **__: _show(str(message), terminal)
        use_compilation_cache()
        yield terminal
