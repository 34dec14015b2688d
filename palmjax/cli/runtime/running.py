"""What every command sets up before it starts."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from palmjax.cli.runtime.cache import use_compilation_cache
from palmjax.cli.runtime.cluster import Cluster, joined
from palmjax.cli.runtime.terminal import Terminal
from palmjax.files.errors import FileWarning


@contextmanager
def running(json: bool, quiet: bool, cluster: Cluster | None = None) -> Iterator[Terminal]:
    """Join any cluster, turn on the compilation cache, show warnings as notes, and give the terminal."""
    terminal = Terminal(json=json, quiet=quiet)
    with warnings.catch_warnings(), ExitStack() as stack:
        if cluster is not None and cluster.is_wanted:
            terminal = stack.enter_context(joined(cluster, terminal))
        use_compilation_cache()
        warnings.simplefilter("always", FileWarning)
        warnings.filterwarnings("ignore", message=".*persistent compilation cache")
        warnings.showwarning = lambda message, *_, **__: terminal.note(str(message))
        yield terminal
