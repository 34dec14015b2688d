"""One solve of each kind with XLA's optimisation on, as users run them, against an independent answer."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import pywt
from numpy.testing import assert_allclose
from skimage.restoration import denoise_tv_chambolle
from sklearn.linear_model import Lasso

import palmjax as pj
from experiments.photographs import photograph
from tests.helpers import sparse_problem


def test_the_marked_tests_pass_as_users_compile():
    root = Path(__file__).parents[1]
    files = [path for path in root.glob("tests/**/test_*.py") if "mark.optimised" in path.read_text("utf-8")]
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("XLA_", "PYTEST_"))
    }
    command = [sys.executable, "-m", "pytest", "-q", "-m", "optimised", *files]
    result = subprocess.run(command, cwd=root, env=environment, capture_output=True, text=True)
    assert result.returncode == 0, result.stdout


@pytest.mark.optimised
def test_nothing_has_turned_the_optimisation_off():
    assert not jax.config.read("jax_disable_most_optimizations")
    assert "XLA_FLAGS" not in os.environ


@pytest.mark.optimised
def test_a_small_lasso_and_its_derivative(rng):
    A, _, b = sparse_problem(rng, dtype=np.float32)
    x, slope = jax.jvp(lambda mu: pj.solve(A, b, mu=mu, tol=1e-5).x, (0.1,), (1.0,))
    low, high = (
        Lasso(mu / 50, fit_intercept=False, tol=1e-10).fit(np.float64(A), b).coef_ for mu in (0.099, 0.101)
    )
    assert_allclose(x, (low + high) / 2, atol=1e-3)
    assert_allclose(slope, (high - low) / 0.002, atol=1e-2)


@pytest.mark.optimised
def test_a_shrinkage_in_wavelets_at_an_odd_length(rng):
    W, b = pj.ops.Wavelet(500, "db4", 2), rng.standard_normal(500, np.float32)
    bands = pywt.wavedec(b, "db4", "periodization", level=2)
    expected = pywt.waverec([pywt.threshold(band, 0.5) for band in bands], "db4", "periodization")
    assert_allclose(
        pj.solve(pj.ops.Identity(500), b, mu=0.5, prior=pj.L1(basis=W), tol=1e-5).x, expected, atol=5e-3
    )


@pytest.mark.optimised
def test_total_variation_of_a_large_picture(rng):
    noisy = photograph("camera", 512) + 0.1 * rng.standard_normal((512, 512), np.float32)
    m = pj.Measurements(pj.ops.Identity(noisy.shape), noisy, bounds=(-1, 2))
    expected = denoise_tv_chambolle(np.float64(noisy), 0.05, eps=1e-9, max_num_iter=300)
    assert pj.psnr(pj.reconstruct(m, mu=0.05, tol=1e-4), expected) > 60


@pytest.mark.optimised
@pytest.mark.parametrize("kind", ["Radon", "NUFFT", "Convolution"])
def test_an_instrument_in_the_papers_iteration_agrees_with_its_matrix(kind, rng):
    """The same updates in NumPy, on the matrix that the operator gives outside any loop."""
    A = {
        "Radon": lambda: pj.ops.Radon((13, 13), np.linspace(0, 3, 7)),
        "NUFFT": lambda: pj.ops.NUFFT(rng.uniform(-3, 3, (60, 2)), (13, 13)),
        "Convolution": lambda: pj.ops.Convolution(rng.random((3, 4)), (13, 13), "valid"),
    }[kind]()
    M = np.asarray(A.to_dense(), complex)
    b, tau = A @ np.float32(rng.random((13, 13)) < 0.1), 0.8 / np.linalg.norm(M, 2) ** 2
    x, y, data = np.zeros(169), 0, np.ravel(b)
    for _ in range(20):
        r = (y - (M @ x - data)) / 2
        v = x - tau * M.conj().T @ (M @ x + r - data - y)
        x = v * np.maximum(1 - tau / np.maximum(abs(v), 1e-30), 0)
        y = y - (M @ x + r - data)
    assert_allclose(pj.palm(A, b, mu=1, beta=1, tau=tau, gamma=1, steps=20).x.ravel(), x, atol=1e-3)


@pytest.mark.optimised
def test_mri_and_the_shipped_network_recover_a_photograph():
    truth = photograph("camera", 64)
    kspace = pj.mri.operator(pj.mri.mask(truth.shape, 0.5)) @ truth
    zero_filled = np.fft.fftshift(np.fft.ifft2(np.fft.ifftshift(kspace), norm="ortho"))
    assert pj.psnr(abs(pj.mri.reconstruct(kspace)), truth) > pj.psnr(abs(zero_filled), truth) + 2
    assert pj.psnr(pj.reconstruct(pj.sense(truth, 0.5), model="natural"), truth) > 29
