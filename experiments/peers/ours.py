"""palmjax as an entrant: `pj.solve` with its default settings."""

import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import jax

import palmjax as pj
from experiments.peers.entrants import OURS, Entrant, installed, iterations


@cache
def version() -> str:
    """With a digest of the source, so that any change to it is calibrated anew."""
    source = b"".join(path.read_bytes() for path in sorted(Path(pj.__file__).parent.rglob("*.py")))
    return f"{installed('palmjax')}+{hashlib.sha256(source).hexdigest()[:7]} on JAX {jax.__version__}"


def stopped(solve: Callable[..., pj.Solution]) -> Entrant:
    """Stopped at a count of iterations."""

    def run(count: int) -> Any:
        return solve(tol=0, max_iter=count).x

    return Entrant(OURS, "float32", version(), iterations(), run, reset=jax.clear_caches)


def certified(solve: Callable[..., pj.Solution]) -> Entrant:
    """Run until it proves its default tolerance, as a user who has no reference would."""

    def run(tol: float) -> Any:
        return solve(tol=tol).x

    return Entrant(f"{OURS}, certified", "float32", version(), [1e-4], run, reset=jax.clear_caches)
