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

    The warnings of a solve wait: the command prints them from the report, under the name of their input.
    Any that it has not are printed at the end. If a solve did not converge, the exit status is then 3.
    """
    terminal, waiting = Terminal(json=json, quiet=quiet), dict[str, bool]()

    def show(warning: Warning | str) -> None:
        if isinstance(warning, pj.ConvergenceWarning | pj.ModelWarning):
            waiting[words_of(warning)] = isinstance(warning, pj.ModelWarning)
        elif "persistent compilation cache" in str(warning):
            heal_cache(str(warning))
        else:
            terminal.note(words_of(warning))

    with warnings.catch_warnings(), ExitStack() as stack:
        if cluster is not None and cluster.is_wanted:
            terminal = stack.enter_context(joined(cluster, terminal))
        for category in (pj.files.FileWarning, pj.ConvergenceWarning, pj.ModelWarning):
            warnings.simplefilter("always", category)
        warnings.showwarning = lambda message, *_, **__: show(message)
        use_compilation_cache()
        yield terminal
    for warning, converged in waiting.items():
        if warning not in terminal.told:
            terminal.verdict({"warning": warning, "converged": converged})
    if terminal.has_unconverged:
        raise typer.Exit(ExitCode.NOT_CONVERGED)
