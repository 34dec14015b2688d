"""A solve that runs from the host is the one that ``jit`` compiles whole, and compiles only its steps."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.signal import convolve
from skimage.util import random_noise

import palmjax as pj
from experiments.photographs import photograph
from palmjax.core import compiling
from palmjax.core.host import units
from tests.helpers import compilations, sparse_problem

A, X, B = sparse_problem(np.random.default_rng(0), dtype=np.float32)
NOISY = B + np.float32(0.01 * np.random.default_rng(1).standard_normal(B.shape))
SHAKE = np.tri(3) / 6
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
    "search": lambda: pj.solve(A, np.float64(NOISY), mu="auto"),
    "path": lambda: pj.path(pj.ops.DCT(50), B, [0.1, 1.0, 0.01]),
    "pilot": lambda: picture(SENSED),
}


@pytest.fixture
def as_if_large(monkeypatch):
    """All but the scalars is left to XLA, as for a large problem."""
    compiling._from_host.cache_clear()
    monkeypatch.setattr(units, "MOST_ON_CPU", 32)
    monkeypatch.setattr(units, "MOST_ON_ACCELERATOR", 32)
    yield
    compiling._from_host.cache_clear()


@pytest.mark.filterwarnings("ignore::palmjax.ConvergenceWarning")
@pytest.mark.parametrize("name", CALLS)
def test_the_host_and_one_program_give_the_same_result(name, request):
    if name == "search":  # It takes some 2,000 steps, over which single precision would part the two.
        request.getfixturevalue("x64")
    traced = jax.jit(CALLS[name])()
    assert_alike(CALLS[name](), traced)
    request.getfixturevalue("as_if_large")
    assert_alike(CALLS[name](), traced)


def assert_alike(found, traced):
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


def test_only_the_steps_are_compiled_and_every_mu_of_a_search_and_of_a_path_reuses_them():
    for call in (
        lambda: pj.solve(A[:40], NOISY[:40], mu="auto"),
        lambda: pj.path(pj.ops.DCT(40), B[:40], [0.1, 0.03]),
        lambda: pj.solve(pj.ops.FFT((7, 7)), B[:49].reshape(7, 7), mu=0.1, prior=pj.TV(), tol=0.01),
        lambda: pj.deblur(convolve(PHOTO[:35, :35], SHAKE, "valid"), SHAKE, report=True)[1],  # and its rivals
    ):
        with compilations() as names:
            solution = call()
        assert np.all(solution.converged)
        assert [name for name in names if name != "_to_device"] == ["palmjax.solver.loop.kernel.take_steps"]


def test_other_values_and_limits_compile_nothing_and_the_same_give_the_same_bits(rng):
    kspace = np.asarray(pj.mri.operator(pj.mri.mask((32, 32), 0.5)) @ PHOTO[:32, :32])
    for call in (
        lambda scale, **options: pj.solve(scale * A, B + scale, mu=0.1 * scale, **options).x,
        lambda scale, **options: pj.reconstruct(SENSED.replace(b=SENSED.b / scale), **options),
        lambda scale, **options: pj.deblur(PHOTO[:20, :20] ** scale, np.ones((3, 3)), **options),
        lambda scale, **options: pj.mri.reconstruct(scale * kspace, mu=0.01 * scale, **options),
    ):
        first = call(1.0)
        with compilations() as names:
            call(1.1, tol=0.02, max_iter=1234)
        assert names == []
        assert_array_equal(call(1.0), first)


@pytest.mark.optimised
def test_a_large_problem_tells_its_progress(rng):
    """The transform is complete, so the minimiser is a shrinkage."""
    H, b, told = pj.ops.Hadamard(2**22), rng.standard_normal(2**22, np.float32), []
    solution = pj.solve(H, b, mu=1.0, progress=lambda *each: told.append(each))
    coefficients = np.asarray(H.H @ b)
    assert_allclose(solution.x, np.sign(coefficients) * np.maximum(abs(coefficients) - 1, 0), atol=1e-2)
    shares, details = zip(*told, strict=True)
    assert shares == tuple(sorted(shares))
    assert (shares[0], shares[-1]) == (0, 1)
    assert details[1].startswith("step 10, gap")


def test_an_interrupt_ends_the_solve_at_its_next_check():
    told = []

    def interrupt(share, detail):
        if detail:
            told.append(detail)
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        pj.solve(A, B, mu=0.1, progress=interrupt)
    assert len(told) == 1


def test_a_bar_is_drawn_only_if_it_is_wanted(capsys):
    pj.solve(A, B, mu=0.1)
    assert capsys.readouterr() == ("", "")
    pj.solve(A, B, mu=0.1, progress=True)
    assert "100%" in capsys.readouterr().err


def test_the_host_leaves_its_arguments_whole_and_sets_off_no_nan_check(as_if_large):
    """The kernel works in place."""
    first = pj.solve(A, B, mu=0.1)
    before = jax.tree.map(np.array, first)
    with jax.debug_nans(True):
        assert pj.solve(A, B, mu=0.1, x0=first).iterations < first.iterations
    jax.tree.map(assert_array_equal, first, before)


def test_concrete_arguments_inside_jit_are_traced_all_the_same():
    assert_allclose(jax.jit(lambda: pj.solve(A, B, mu=0.1).x)(), pj.solve(A, B, mu=0.1).x, atol=1e-3)
