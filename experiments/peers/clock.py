"""Timing one run, on a chosen number of threads."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from unittest.mock import patch

import jax
import numpy as np
import scipy.fft
from threadpoolctl import threadpool_limits

from experiments.peers.entrants import Entrant, Reported

CORES = os.cpu_count() or 1

_IMPORTS = {
    "palmjax": "import jax, palmjax; palmjax.solve; jax.devices()",
    "SPGL1": "import spgl1",
    "PyLops": "import pylops",
    "SigPy": "import sigpy",
    "celer": "import celer",
    "skglm": "import skglm",
    "ASTRA": "import astra",
    "FINUFFT": "import finufft",
    "HiGHS": "import scipy.optimize",
    "Clarabel": "import clarabel, scipy.sparse",
    **dict.fromkeys(["scikit-learn", "LARS", "OMP"], "import sklearn.linear_model"),
    # These have environments of their own, and need at least this.
    **dict.fromkeys(["SCICO", "CR-Sparse"], "import jax; jax.devices()"),
}


@cache
def start_up(solver: str) -> float:
    """The seconds that a new Python takes to import it, at best of three; 0 for a program such as BART."""

    def once() -> float:
        start, environment = time.perf_counter(), os.environ | {"PYTHONDONTWRITEBYTECODE": ""}
        subprocess.run([sys.executable, "-W", "ignore", "-c", _IMPORTS[solver]], env=environment, check=True)
        return time.perf_counter() - start

    return min(once() for _ in range(3)) if solver in _IMPORTS else 0


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Limit BLAS, SciPy's FFT and new OpenMP processes. JAX always has every core."""
    limit = patch.dict(os.environ, OMP_NUM_THREADS=str(count))
    with limit, threadpool_limits(count), scipy.fft.set_workers(count):
        yield


def allowed_threads() -> int:
    return int(os.environ.get("OMP_NUM_THREADS", CORES))


def warm_up(entrant: Entrant) -> None:
    """Import and compile, by a run at the least effort, unless that is as good as a whole solve."""
    if entrant.reset or len(entrant.efforts) > 2:
        timed(entrant, entrant.efforts[0])


def timed(entrant: Entrant, effort: float) -> Reported:
    wall, cpu = time.perf_counter(), time.process_time()
    x = jax.block_until_ready(entrant.run(effort))
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    return x if isinstance(x, Reported) else Reported(np.asarray(x), wall, cpu)
