import gc
import os
from pathlib import Path

import jax
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")

# Parallel workers would each start a pool of spinning LAPACK threads.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

gc.set_threshold(50_000)  # or the collector keeps rescanning the millions of objects that tracing makes
jax.config.update("jax_numpy_rank_promotion", "raise")


def pytest_configure(config):
    """The tests compile thousands of tiny programs and hardly run them, so most are compiled the quick way.

    `test_optimised` runs the others in a process of their own.
    """
    if config.getoption("markexpr") == "optimised":
        return
    jax.config.update("jax_disable_most_optimizations", True)
    if jax.__version_info__ < (0, 11):  # Its older code generator compiles twice as fast.
        os.environ["XLA_FLAGS"] = os.environ.get("XLA_FLAGS", "") + " --xla_cpu_use_fusion_emitters=false"


@pytest.fixture(autouse=True, scope="module")
def _room_for_more_programs():
    """Each compiled kernel takes memory mappings, and Linux kills a process that needs more than 65,530."""
    mappings = Path("/proc/self/maps")
    if mappings.exists() and mappings.read_bytes().count(b"\n") > 30_000:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def x64():
    """Turns on 64-bit mode for one test."""
    previous = jax.config.jax_enable_x64
    jax.config.update("jax_enable_x64", True)
    yield
    jax.config.update("jax_enable_x64", previous)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def data_folder():
    """Public benchmark data, which is optional."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the optional benchmark data is not beside this checkout")
    return folder
