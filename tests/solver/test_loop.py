"""The loop on the host and the traced loop are one loop. Small problems stand in for large ones here."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from skimage.util import random_noise

import palmjax as pj
from experiments.photographs import photograph
from palmjax.solver import minimise
from palmjax.solver.loop import drive, kernel
from tests.helpers import sparse_problem

A, X, B = sparse_problem(np.random.default_rng(0), dtype=np.float32)
NOISY = B + np.float32(0.01 * np.random.default_rng(1).standard_normal(B.shape))
PHOTO = photograph("camera", 64)
SENSED = pj.sense(random_noise(PHOTO, rng=0, var=0.01), 0.5)


def picture(m, **options):
    x, report = pj.reconstruct(m, report=True, **options)
    return pj.Solution(x, 0.0, 0.0, None, 0.0, **vars(report))


CALLS = {
    "lasso": lambda: pj.solve(A, B, mu=0.1),
    "zero": lambda: pj.solve(A, B, mu=100.0),
    "cut short": lambda: pj.solve(A, B, mu=0.1, max_iter=3),
    "with a proof": lambda: pj.solve(A, NOISY, mu=0.1, prior=pj.TV(), tol=1e-2, history=True),
    "search": lambda: pj.solve(A, NOISY, mu="auto"),
    "path": lambda: pj.path(pj.ops.DCT(50), B, [0.1, 1.0, 0.01]),
    "pilot": lambda: picture(SENSED),
}


@pytest.fixture
def on_host(monkeypatch):
    """Every problem counts as large. It gives the list of the chunks that the host has asked for."""
    chunks = []

    def take_steps(*arguments):
        chunks.append(arguments[-1])
        return kernel.take_steps(*arguments)

    monkeypatch.setattr(minimise, "LEAST_ON_HOST", 0)
    monkeypatch.setattr(drive, "take_steps", take_steps)
    return chunks


@pytest.mark.filterwarnings("ignore::palmjax.ConvergenceWarning")
@pytest.mark.parametrize("name", CALLS)
def test_both_loops_give_the_same_result(name, request, monkeypatch):
    monkeypatch.setattr(minimise, "LEAST_ON_HOST", np.inf)
    traced = CALLS[name]()
    chunks = request.getfixturevalue("on_host")
    found = CALLS[name]()
    assert sum(int(chunk.steps) for chunk in chunks) == found.iterations.sum()
    assert_array_equal(found.status, traced.status)
    assert_allclose(found.iterations, traced.iterations, rtol=0.05)
    assert jax.tree.structure(found) == jax.tree.structure(traced)
    # The last three come from trials, which are solved to 1 %.
    for field, share in {"x": 2e-3, "objective": 2e-3, "mu": 1e-2, "holdout": 1e-2, "noise": 1e-2}.items():
        if (wanted := getattr(traced, field)) is not None:
            assert jax.typeof(getattr(found, field)).dtype == jax.typeof(wanted).dtype
            assert_allclose(getattr(found, field), wanted, rtol=0, atol=share * np.abs(wanted).max())
    if found.history is not None:
        assert_allclose(found.history[:5], traced.history[:5], rtol=1e-2)


def test_each_mu_of_a_search_and_of_a_path_reuses_one_kernel(on_host):
    for call in (
        lambda: pj.solve(A[:40], NOISY[:40], mu="auto"),
        lambda: pj.path(pj.ops.DCT(40), B[:40], [0.1, 0.03]),
    ):
        before = kernel.take_steps._cache_size()
        assert call().converged.all()
        assert kernel.take_steps._cache_size() == before + 1


@pytest.mark.optimised
def test_a_large_problem_runs_on_the_host_and_tells_its_progress(rng):
    """The transform is complete, so the minimiser is a shrinkage."""
    H, b, told = pj.ops.Hadamard(2**18), rng.standard_normal(2**18, np.float32), []
    solution = pj.solve(H, b, mu=1.0, progress=lambda *each: told.append(each))
    coefficients = np.asarray(H.H @ b)
    assert_allclose(solution.x, np.sign(coefficients) * np.maximum(abs(coefficients) - 1, 0), atol=1e-2)
    shares, details = zip(*told, strict=True)
    assert shares == tuple(sorted(shares))
    assert (shares[0], shares[-1]) == (0, 1)
    assert details[1].startswith("step 10, gap")


def test_an_interrupt_ends_the_solve_at_its_next_check(on_host):
    def interrupt(share, detail):
        if detail:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pj.solve(A, B, mu=0.1, progress=interrupt)
    assert len(on_host) == 1


def test_a_bar_is_drawn_only_if_it_is_wanted(on_host, capsys):
    pj.solve(A, B, mu=0.1)
    assert capsys.readouterr() == ("", "")
    pj.solve(A, B, mu=0.1, progress=True)
    assert "100%" in capsys.readouterr().err


def test_the_host_leaves_its_arguments_whole_and_sets_off_no_nan_check(on_host):
    """The kernel works in place."""
    first = pj.solve(A, B, mu=0.1)
    before = jax.tree.map(np.array, first)
    with jax.debug_nans(True):
        assert pj.solve(A, B, mu=0.1, x0=first).iterations < first.iterations
    jax.tree.map(assert_array_equal, first, before)


def test_concrete_arguments_inside_jit_are_traced_all_the_same(on_host):
    assert_allclose(jax.jit(lambda: pj.solve(A, B, mu=0.1).x)(), pj.solve(A, B, mu=0.1).x, atol=1e-3)
