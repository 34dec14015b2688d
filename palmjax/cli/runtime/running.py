"""What every command sets up before it starts, and how it ends."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import typer

import palmjax as pj
from palmjax.cli.runtime.cache import heal_cache, use_compilation_cache
from palmjax.cli.runtime.cluster import Cluster, joined
from palmjax.cli.runtime.failures import ExitCode
from palmjax.cli.runtime.flags import words_of
from palmjax.cli.runtime.terminal import Terminal


@contextmanager
def running(json: bool, quiet: bool, cluster: Cluster | None = None) -> Iterator[Terminal]:
    """Join any cluster, turn on the compilation cache, show warnings as notes, and give the terminal.

    The warnings of a solve are not shown: a command gives its report to `Terminal.doubts`, and then ends
    with status 3 here if it did not converge.
    """
    terminal = Terminal(json=json, quiet=quiet)
    with warnings.catch_warnings(), ExitStack() as stack:
        if cluster is not None and cluster.is_wanted:
            terminal = stack.enter_context(joined(cluster, terminal))
        warnings.simplefilter("always", pj.files.FileWarning)
        warnings.simplefilter("ignore", pj.ConvergenceWarning)
        warnings.simplefilter("ignore", pj.ModelWarning)
        warnings.showwarning = lambda message, *_, **__: _show(message, terminal)
        use_compilation_cache()
        yield terminal
    if terminal.has_unconverged:
        raise typer.Exit(ExitCode.NOT_CONVERGED)


def _show(warning: Warning | str, terminal: Terminal) -> None:
    if "persistent compilation cache" in str(warning):
        heal_cache(str(warning))
    else:
        terminal.note(warning if isinstance(warning, str) else words_of(warning))
