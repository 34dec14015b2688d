"""The solver's constants change how soon it ends, so these tests count steps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from skimage import data

import palmjax as pj
from palmjax.core.blocks import Blocks
from palmjax.solver.loop.acceleration import Carried, mix
from tests.helpers import normal
from tests.mri.phantoms import phantom, spokes


def scan_in_wavelets(rng, dtype):
    """A fully sampled centre makes the coarse coefficients both the largest and the stiffest."""
    image = data.camera()[::4, ::4] / 255
    frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128)] * 2))
    mask = (frequency < 0.08) | (rng.random(image.shape) < 0.2)
    b = np.fft.fft2(image, norm="ortho")[mask].astype(dtype)
    A, prior = (
        pj.ops.Select(mask) @ pj.ops.FFT(image.shape),
        pj.L1(basis=pj.ops.Wavelet(image.shape, "db2", 4)),
    )
    return pj.solve(A, b, mu=0.01, prior=prior, tol=3e-4)


def test_rounding_does_not_hold_the_gap_open_in_single_precision():
    single = scan_in_wavelets(np.random.default_rng(0), np.complex64)
    with jax.enable_x64():
        double = scan_in_wavelets(np.random.default_rng(0), np.complex128)
    assert single.converged
    assert int(single.iterations) <= 1.5 * int(double.iterations)
    assert float(single.objective) == pytest.approx(float(double.objective), rel=1e-4)


def test_a_cold_start_under_total_variation_does_not_ring(rng):
    image = np.float32(data.camera()[::8, ::8] / 255)
    A = pj.ops.Radon(image.shape, np.linspace(0, np.pi, 24, endpoint=False))
    b, options = A @ image + 0.2 * rng.standard_normal(A.out_shape), {"mu": 0.5, "prior": pj.TV((0, 1))}
    with pytest.warns(pj.ConvergenceWarning):
        early = pj.solve(A, b, max_iter=20, **options)
    assert early.objective < 2 * pj.solve(A, b, **options).objective


def test_a_beta_that_overshoots_in_the_opening_does_not_freeze_the_solve(rng):
    """Left to fall at the opening's usual rate, β costs these radial scans about 110 steps each."""
    A = pj.ops.NUFFT(spokes(14, 32), (32, 32))
    prior, clean = pj.L1(basis=pj.ops.Wavelet((32, 32), "db2", 2)), A @ phantom((32, 32))
    scans = [clean + 0.02 * normal(rng, clean.shape, np.complex64) for _ in range(8)]
    solutions = [pj.solve(A, b, mu=0.1, prior=prior) for b in scans]
    assert all(solution.converged for solution in solutions)
    assert np.mean([solution.iterations for solution in solutions]) < 95


def noisy_rectangle(rng):
    image = np.zeros((32, 32), np.float32)
    image[8:20, 10:24] = 1
    return image + 0.1 * rng.standard_normal(image.shape)


@pytest.mark.parametrize("mu", [3, 10, 100])
def test_a_low_beta_is_not_mistaken_for_rounding_error(mu, rng):
    b = noisy_rectangle(rng)
    single = pj.solve(pj.ops.Identity(b.shape), np.float32(b), mu=mu, prior=pj.TV())
    with jax.enable_x64():
        double = pj.solve(pj.ops.Identity(b.shape), b, mu=mu, prior=pj.TV())
    assert single.converged
    assert int(single.iterations) <= 1.5 * int(double.iterations)
    assert float(single.objective) == pytest.approx(float(double.objective), rel=1e-4)


def test_mixing_leaves_a_fixed_point_exactly_where_it_is(rng):
    x = jnp.asarray(rng.standard_normal(1000), "float32")
    z = Carried(x, Blocks(x), Blocks(x), None)
    assert_array_equal(mix(z, z, z, jnp.int32(4), jnp.asarray(False), jnp.float32(1.9)).x, x)
