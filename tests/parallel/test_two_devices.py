import contextlib
import pickle
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import palmjax as pj
from tests.parallel import workloads

JOIN = """
import jax, runpy
jax.distributed.initialize("127.0.0.1:8476", 2, {rank}, coordinator_bind_address="127.0.0.1:8476",
                           cluster_detection_method="deactivate")
runpy.run_module("tests.parallel.workloads", run_name="__main__")
"""


@pytest.fixture(autouse=True)
def _own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def check_gradients(by_factor, by_items):
    assert by_factor == 30
    assert_array_equal(by_items, 6 * np.arange(5))


@pytest.fixture(scope="module")
def results(start, finish, tmp_path_factory):
    """Of the workloads, from one process with two devices."""
    names = "solutions", "turns", "gradients", "training", "shared_out"
    with contextlib.chdir(tmp_path_factory.mktemp("two_devices")):
        (done,) = finish(start("-m", workloads.__name__, "results", *names, devices=2))
        assert done.returncode == 0, done.stderr
        return pickle.loads(Path("results").read_bytes())


def test_in_one_process(results):
    assert results["solutions"].converged.all()
    assert_allclose(results["solutions"].x, [workloads.solve(b).x for b in workloads.DATA], atol=1e-4)
    assert results["turns"] == 2 + 9  # Each device stops at its own slowest item.
    check_gradients(*results["gradients"])

    run = results["training"]
    assert (run["devices"], run["resumed at"]) == (2, 11)
    assert np.abs(run["whole"] - run["start"]).max() > 0.05
    assert_allclose(run["whole"], workloads.training()["whole"], atol=1e-4)
    assert_array_equal(run["resumed"], run["whole"])


def test_views_and_coils_on_two_devices(results):
    results, devices = results["shared_out"]
    assert devices == 2
    for found, wanted in zip(results, workloads.shared_out(pj.ops.vstack)[0], strict=True):
        assert np.linalg.norm(found - wanted) < 0.01 * np.linalg.norm(wanted)


def test_distributed_operators_keep_what_they_declare(rng):
    spokes = [pj.ops.NUFFT(rng.uniform(-3, 3, (9, 2)), (6, 6)) for _ in range(2)]
    views = [pj.ops.Radon((6, 6), rng.random(3)) for _ in range(2)]
    functions = [pj.ops.Function(Partial(jnp.multiply, rng.random(5)), 5) for _ in range(2)]
    for parts in (spokes, views, functions, [pj.ops.DCT(4)] * 3):
        A = pj.ops.distribute(parts)
        pj.testing.check_operator(A)
        assert_allclose(A.to_dense(), np.vstack([part.to_dense() for part in parts]), atol=1e-5)
    with pytest.raises(ValueError, match="number 1 differs"):
        pj.ops.distribute([views[0], pj.ops.Radon((6, 6), [0, 1])])


def test_in_two_processes(start, finish, isolated, tmp_path):
    names = "squares", "gradients", "disagreement"
    for done in finish(*(start("-c", JOIN.format(rank=k), k, *names, prefix=isolated) for k in range(2))):
        assert done.returncode == 0, done.stderr
    for rank in "01":
        results = pickle.loads((tmp_path / rank).read_bytes())
        assert_array_equal(results["squares"], np.arange(7) ** 2)
        check_gradients(*results["gradients"])
        assert "process 1 has another seed" in results["disagreement"]
