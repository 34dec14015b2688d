"""palmjax as an entrant: `pj.solve` with its default settings."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax

import palmjax as pj
from experiments.peers.entrants import OURS, Entrant, installed, tolerances
from palmjax.core import compiling

TOLERANCES = [tol for tol in tolerances() if 1e-6 <= tol < 1]


@cache
def version() -> str:
    """With a digest of the source, so that any change to it is calibrated anew."""
    source = b"".join(path.read_bytes() for path in sorted(Path(pj.__file__).parent.rglob("*.py")))
    return f"{installed('palmjax')}+{hashlib.sha256(source).hexdigest()[:7]} on JAX {jax.__version__}"


def forget() -> None:
    """All that was traced or compiled, so that the next call is a first one."""
    jax.clear_caches()
    compiling._from_host.cache_clear()


def entrant(solve: Callable[..., pj.Solution]) -> Entrant:
    """Stopped by its own certificate, as for a user who has no reference."""

    def run(tol: float) -> Any:
        return solve(tol=tol).x

    return Entrant(OURS, "float32", version(), TOLERANCES, run, reset=forget, default=1e-4)
