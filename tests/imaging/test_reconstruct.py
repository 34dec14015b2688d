import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage.util import random_noise

import palmjax as pj
from experiments.photographs import photograph

pytestmark = pytest.mark.filterwarnings("error::palmjax.ConvergenceWarning")

PHOTO = photograph("camera", 64)
BLOCKS = np.kron([[0.2, 0.9], [0.6, 0.1]], np.ones((16, 16))).astype(np.float32)


@pytest.mark.parametrize("scheme", ["hadamard", "fourier", "block"])
def test_piecewise_constant_images_are_recovered(scheme):
    assert pj.psnr(pj.reconstruct(pj.sense(BLOCKS, 0.3, scheme=scheme), mu=1e-4), BLOCKS) > 45


def test_missing_pixels_are_filled_in():
    m = pj.sense(BLOCKS, 0.5, scheme="pixels")
    image = pj.reconstruct(m, mu=1e-4)
    assert_allclose(m.operator @ image, m.b, atol=2e-3)
    assert pj.psnr(image, BLOCKS) > 25


def test_colour_at_an_odd_size():
    image = np.stack([BLOCKS, BLOCKS.T, 1 - BLOCKS], -1)[:, :31]
    assert pj.psnr(pj.reconstruct(pj.sense(image, 0.3)), image) > 45


def test_a_single_row():
    image = np.repeat([[0.1, 0.8, 0.4]], 100, axis=1)
    assert pj.psnr(pj.reconstruct(pj.sense(image)), image) > 45


@pytest.mark.parametrize("level", [0, 0.4, -3])
def test_constant_images(level):
    assert_allclose(pj.reconstruct(pj.sense(np.full((64, 64), level, np.float32))), level, atol=1e-3)


def test_the_chosen_mu_follows_the_noise_and_the_scale():
    noisy = random_noise(PHOTO, rng=0, var=0.02)
    m = pj.sense(noisy, 0.5)
    (_, clean), (image, report) = (pj.reconstruct(each, report=True) for each in (pj.sense(PHOTO, 0.5), m))
    assert clean.mu < 0.01 < report.mu
    assert clean.warnings == report.warnings == []
    assert_allclose(pj.reconstruct(pj.sense(2000 * noisy, 0.5)) / 2000, image, atol=2e-3)
    best = max(pj.psnr(pj.reconstruct(m, mu=mu), PHOTO) for mu in (0.01, 0.03, 0.06, 0.1, 0.2))
    assert pj.psnr(image, PHOTO) > best - 1


def test_spikes_are_noticed_and_removed():
    m = pj.sense(random_noise(PHOTO, "s&p", rng=0, amount=0.05), 0.5)
    with pytest.warns(pj.ModelWarning, match="full of spikes"):
        plain = pj.reconstruct(m)
    assert pj.psnr(pj.reconstruct(m, impulses=True), PHOTO) > pj.psnr(plain, PHOTO) + 3


def test_under_jit_and_vmap():
    images = np.stack([PHOTO, PHOTO.T])
    batch = jax.jit(jax.vmap(lambda image: pj.reconstruct(pj.sense(image, ratio=0.5, seed=0))))(images)
    assert_allclose(batch[1], pj.reconstruct(pj.sense(images[1], 0.5)), atol=2e-3)


def test_gradient_in_the_measurements(x64, rng):
    m = pj.sense(rng.random((8, 8)), 0.5)
    direction = rng.standard_normal(m.b.shape)

    @jax.jit
    def pixel(step):
        return pj.reconstruct(m.replace(b=m.b + step * direction), mu=0.03, tol=1e-12, max_iter=50_000)[3, 4]

    assert jax.grad(pixel)(0.0) == pytest.approx(float(pixel(1e-5) - pixel(-1e-5)) / 2e-5, rel=1e-3)


def test_own_matrix_at_any_scale(rng):
    image, A = BLOCKS[8:24, 8:24] - 0.5, 1e3 * rng.standard_normal((110, 256))
    assert_allclose(
        pj.reconstruct(pj.Measurements(A, A @ image.ravel(), shape=image.shape)), image, atol=0.01
    )


@pytest.mark.parametrize("shape", [(400,), (6, 10, 12)])
def test_signals_and_volumes_that_are_flat_in_pieces_are_recovered(shape, rng):
    truth = np.float32(np.indices(shape).sum(0) > sum(shape) / 3) + 0.5
    A = rng.standard_normal((truth.size // 2, truth.size), np.float32)
    x, report = pj.reconstruct(pj.Measurements(A, A @ truth.ravel(), shape, bounds=(0, 2)), report=True)
    assert pj.psnr(x, truth) > 40
    assert report.holdout < 0.05


def test_a_prior_of_ones_own_sees_the_image_as_it_is_and_keeps_to_the_bounds(rng):
    """Under an identity, the minimiser is a shrinkage of each colour by its own weight."""
    picture, weights = rng.random((6, 5, 3), np.float32), np.float32([1, 2, 4])
    m = pj.Measurements(pj.ops.Identity(picture.shape), picture, bounds=(0, 0.6))
    for prior, top in ((pj.L1(weights), 0.6), (pj.L1(weights, bounds=(0, 0.7)), 0.7)):
        x = pj.reconstruct(m, prior=prior, mu=0.1, tol=1e-5)
        assert_allclose(x, (picture - 0.1 * weights).clip(0, top), atol=3e-3)


def test_a_solve_cut_short_warns():
    with pytest.warns(pj.ConvergenceWarning, match="raise max_iter"):
        pj.reconstruct(pj.sense(PHOTO, 0.5), max_iter=10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mu": "best"}, "mu must be a number or 'auto'"),
        ({"mu": -1}, "mu must be zero or positive"),
        ({"model": "natural", "impulses": True}, "leave out impulses"),
        ({"m": PHOTO}, "m must be Measurements"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pj.reconstruct(**{"m": pj.sense(PHOTO, 0.5)} | options)


def test_the_gradient_holds_a_chosen_mu_fixed(x64, rng):
    m = pj.sense(random_noise(PHOTO[::4, ::4], rng=0, var=0.02), 0.5)

    def solve(b, **options):
        return pj.reconstruct(m.replace(b=b), tol=1e-10, max_iter=50_000, **options)

    _, pullback, report = jax.vjp(lambda b: solve(b, report=True), m.b, has_aux=True)
    step, probe = 1e-6 * rng.standard_normal(m.b.shape), rng.standard_normal(m.shape)
    change = solve(m.b + step, mu=report.mu) - solve(m.b - step, mu=report.mu)
    assert pullback(probe)[0] @ step == pytest.approx(float(np.sum(change * probe)) / 2, rel=1e-2)


def test_too_few_measurements_to_hold_out_are_fitted_exactly():
    assert_allclose(
        pj.reconstruct(pj.Measurements(np.eye(4), [1, 2, 3, 5], (2, 2))), [[1, 2], [3, 5]], atol=0.01
    )


def test_a_large_baseline_costs_nothing():
    plain, raised = (pj.reconstruct(pj.sense(PHOTO + level, 0.5)) - level for level in (0, 1000))
    assert pj.psnr(raised, PHOTO) > pj.psnr(plain, PHOTO) - 0.2
