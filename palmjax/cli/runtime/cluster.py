"""The options that make a command one process of a cluster, and its joining and leaving."""

import atexit
import ipaddress
import os
import re
import socket
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

import typer

import palmjax as pj
from palmjax.cli.runtime.failures import UsageError, explain
from palmjax.cli.runtime.terminal import Terminal

_PATIENCE = 300  # seconds for a launcher to name the coordinator, as in JAX
_BROKEN_LINK = re.compile(r"[A-Z_]+: .*\bGloo ", re.DOTALL)  # JAX has no class for it, only words.


def _host_and_port(text: str) -> tuple[str, int]:
    """
    >>> _host_and_port("[::1]:8476")
    ('::1', 8476)
    """
    try:
        parts = urlsplit(f"//{text}")
        if parts.hostname and parts.port and parts.netloc == text and "@" not in text:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise typer.BadParameter(f"{text} is not a host and a port, such as node0:8476")


def _address(help: str) -> Any:
    def parse(text: str) -> str:
        _host_and_port(text)
        return text

    return typer.Option(parser=parse, metavar="HOST:PORT", help=help)


Coordinator = Annotated[str | None, _address("Join the cluster whose process 0 is at this address.")]
Processes = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="How many processes the cluster has.")
]
Rank = Annotated[int | None, typer.Option(min=0, metavar="K", help="Which of them this is, from 0.")]
Bind = Annotated[str | None, _address("Where process 0 listens, if not at --coordinator.")]
Launcher = Annotated[
    Literal["slurm", "ompi", "k8s", "gcetpu", "gketpu"] | None,
    typer.Option(
        metavar="NAME",
        help="Ask slurm, ompi, k8s, gcetpu or gketpu for the coordinator, the processes and the rank.",
    ),
]


@dataclass(frozen=True)
class Cluster:
    """The options as they were given. With none, the command runs alone."""

    coordinator: str | None = None
    processes: int | None = None
    rank: int | None = None
    bind: str | None = None
    launcher: str | None = None

    def __post_init__(self) -> None:
        needed = {"--coordinator": self.coordinator, "--processes": self.processes, "--rank": self.rank}
        missing = [name for name, value in needed.items() if value is None]
        if self.is_wanted and missing and self.launcher is None:
            raise UsageError(f"to join a cluster, also give {' and '.join(missing)}; or give --launcher")
        if self.rank is not None and self.processes is not None and self.rank >= self.processes:
            raise UsageError(f"--rank counts from 0, so it must be below --processes {self.processes}")

    @property
    def is_wanted(self) -> bool:
        return any(value is not None for value in vars(self).values())

    def sharing(self, source: Path) -> "Cluster":
        """For a command that has only files to share out."""
        if self.is_wanted and not source.is_dir():
            raise UsageError(f"a cluster shares out the files of a folder, but {source} is not a folder")
        return self


def is_leader() -> bool:
    """Whether this is the process that prints, and writes the files that belong to the whole run."""
    import jax

    return jax.process_index() == 0


@contextmanager
def joined(cluster: Cluster, terminal: Terminal) -> Iterator[Terminal]:
    """Wait for the other processes, and give the terminal to use: only the leader's shows results."""
    import jax

    with terminal.progress("Waiting for the other processes"):
        _initialize(cluster)
    _reserve_stdout()
    try:
        # This also connects the devices, which JAX does only for processes that arrive close together.
        pj.check_agreement({"version of JAX": jax.__version__})
        yield terminal if is_leader() else Terminal(is_leader=False)
    except typer.Exit:  # All processes end this way together.
        raise
    except Exception as error:
        # JAX's own exit handler, which would come after this one, waits at a barrier for minutes.
        atexit.register(os._exit, explain(error)[1])
        if _BROKEN_LINK.match(str(error)):
            raise ValueError("lost another process of the cluster; see its output for the cause") from error
        raise


def _initialize(cluster: Cluster) -> None:
    import jax

    coordinator, processes, rank, devices = _membership(cluster)
    bind = cluster.bind or coordinator  # Left to itself, JAX listens on every interface.
    if rank == 0:
        _check_can_listen(bind, is_chosen=cluster.bind is not None)
    if devices is None:  # Processes on one host may see the same GPUs, and each would claim 75 % of them.
        os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    jax.config.update("jax_enable_preemption_service", False)  # It would swallow SIGTERM.
    # With JAX 0.12 on CPUs, programs that differ only in their source locations wait for each other for ever.
    jax.config.update("jax_traceback_in_locations_limit", 0)
    jax.distributed.initialize(
        coordinator,
        processes,
        rank,
        local_device_ids=devices,
        cluster_detection_method="deactivate",
        coordinator_bind_address=bind,
    )


def _membership(cluster: Cluster) -> tuple[Any, ...]:
    """The coordinator, the number of processes, the rank and the local devices, from any launcher."""
    given = cluster.coordinator, cluster.processes, cluster.rank, None
    if cluster.launcher is None:
        return given
    # JAX offers no public way to learn the coordinator before it starts to listen.
    from jax._src.clusters import ClusterEnv

    try:
        return ClusterEnv.auto_detect_unset_distributed_params(*given, cluster.launcher, _PATIENCE)
    except KeyError as error:
        raise UsageError(f"--launcher {cluster.launcher} did not start this: {error} is not set") from error


def _reserve_stdout() -> None:
    """Send to stderr what compiled libraries print. Gloo's greetings would spoil ``--json``."""
    sys.stdout.flush()
    sys.stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors=sys.stdout.errors)
    os.dup2(2, 1)


def _check_can_listen(address: str, is_chosen: bool) -> None:
    """JAX would crash at an address that is taken. Only ``--bind`` may open every interface."""
    try:
        family, *_, place = socket.getaddrinfo(*_host_and_port(address), type=socket.SOCK_STREAM)[0]
        if not is_chosen and ipaddress.ip_address(place[0]).is_unspecified:
            raise UsageError(f"--coordinator {address} is every interface; name this host, or give --bind")
        socket.create_server(place, family=family).close()
    except OSError as error:
        cause = error.strerror if isinstance(error, socket.gaierror) else explain(error)[0]
        raise ValueError(f"cannot listen at {address}: {cause}; choose another port, or --bind") from error
