"""The pool of threads. Barriers and events stand in for timing."""

import threading
from concurrent.futures import CancelledError

import jax
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_array_equal
from scipy.sparse.linalg import LinearOperator

import palmjax as pj
from experiments.photographs import photograph
from palmjax.core import machine, progress
from tests.helpers import sparse_problem

A, X, B = sparse_problem(np.random.default_rng(0), dtype=np.float32)
PATIENCE = 60


@pytest.fixture(autouse=True)
def _three_cores(monkeypatch):
    monkeypatch.setattr(machine, "cores", lambda: 3)
    with jax.default_device("cpu"):
        yield


def test_every_core_works_at_once_and_results_keep_their_order():
    everyone = threading.Barrier(3, timeout=PATIENCE)
    assert list(pj.imap(lambda item: (everyone.wait(), item)[1], range(9))) == list(range(9))


@pytest.mark.parametrize(("size", "ahead"), [(0, 6), (20, 3), (np.inf, 1)])
def test_a_stream_is_read_only_as_far_as_the_threads_and_the_memory_allow(size, ahead, monkeypatch):
    monkeypatch.setattr(machine, "most_memory", lambda: 100)
    stream = iter(range(100))
    assert next(pj.imap(abs, stream, memory=lambda _: size)) == 0
    assert next(stream) == ahead


def test_an_error_comes_in_its_turn_and_ends_the_work_in_hand():
    begun, ended = threading.Event(), threading.Event()

    def work(item):
        if item == 1:
            begun.wait(PATIENCE)
            raise KeyError(item)
        while item == 2:
            begun.set()
            try:
                progress.tell(0)
            except CancelledError:
                return ended.set()
        return item

    results = pj.imap(work, range(3))
    assert next(results) == 0
    with pytest.raises(KeyError):
        next(results)
    assert ended.wait(PATIENCE)


def test_threads_have_the_callers_precision():
    with jax.enable_x64(True):
        b = np.float64([B, 2 * B])
        assert [each.x.dtype for each in pj.imap(Partial(pj.solve, A, mu=0.1), b)] == [np.float64] * 2
        assert pj.map(lambda row: row + 1e-12, b).dtype == np.float64


@pytest.mark.parametrize(("size", "starts_a_pool"), [(0, False), (np.inf, True)])
def test_only_an_item_that_is_alone_starts_a_pool_of_its_own(size, starts_a_pool):
    def uses_other_threads(_):
        return set(pj.imap(lambda _: threading.get_ident(), range(4))) != {threading.get_ident()}

    assert list(pj.imap(uses_other_threads, range(2), memory=lambda _: size)) == [starts_a_pool] * 2


def test_under_a_transformation_it_is_a_plain_loop():
    assert jax.grad(lambda factor: sum(pj.imap(lambda item: factor * item, range(5))))(1.0) == 10


def slices_of_mri():
    ramp = np.linspace(0, 1.5, 32) + np.zeros((32, 1))
    scanner = pj.mri.operator(pj.mri.mask((32, 32), 0.6), np.stack([np.cos(ramp), 1j * np.sin(ramp)]))
    kspace = [scanner @ photograph(name, 32) for name in ("camera", "coins", "moon", "text")]
    return pj.mri.reconstruct(np.stack(kspace), axes="scxy")


def slices_of_ct():
    angles, block = np.linspace(0, np.pi, 12, endpoint=False), np.pad(np.ones((6, 8)), [(5, 5), (4, 4)])
    volume = np.stack([np.roll(block, shift, 0) for shift in range(4)])
    return pj.ct.reconstruct(
        (pj.ops.Radon(volume.shape, angles, 16) @ volume).swapaxes(0, 1), angles, centre=7.5
    )


@pytest.mark.parametrize(
    "call",
    [slices_of_mri, slices_of_ct, lambda: pj.map(Partial(pj.solve, A, mu=0.1), np.outer(range(9), B)).x],
)
def test_the_number_of_threads_changes_no_bit(call, monkeypatch):
    with_three = call()
    monkeypatch.setattr(machine, "cores", lambda: 1)
    assert_array_equal(call(), with_three)


@pytest.mark.parametrize(
    "mapper", [pj.map, lambda *given: jax.tree.map(lambda *x: np.stack(x), *pj.imap(*given))]
)
def test_an_operator_in_python_is_never_called_from_two_threads_at_once(mapper):
    inside = threading.Lock()

    def product(matrix, v):
        assert inside.acquire(blocking=False)
        threading.Event().wait(1e-4)
        inside.release()
        return matrix @ v

    operator = LinearOperator(A.shape, lambda x: product(A, x), lambda y: product(A.T, y), dtype=A.dtype)
    wrapped = pj.ops.as_operator(operator)
    assert mapper(
        lambda b: pj.solve(wrapped, b, mu=0.1), np.float32(np.outer(range(1, 5), B))
    ).converged.all()
