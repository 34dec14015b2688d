"""The warning of a wrong model."""

import jax
import numpy as np
import pytest
import scipy.signal

import palmjax as pj
from experiments.instruments.families import disc
from experiments.photographs import photograph
from palmjax.solver.mismatch import unexplained
from palmjax.solver.problem import Problem

pytestmark = pytest.mark.filterwarnings("error::palmjax.ModelWarning")

SCENE = photograph("astronaut", 48)
HOOK = np.float32([[4, 0, 0, 0, 0], [3, 0, 0, 0, 0], [2, 0, 0, 0, 0], [1, 0, 0, 0, 0], [1, 1, 1, 1, 1]])


def blurred(kernel, rng):
    clean = scipy.signal.convolve(SCENE, kernel / kernel.sum(), "valid")
    return np.float32(clean + 0.003 * rng.standard_normal(clean.shape))


def test_a_turned_kernel_is_named(rng):
    picture = blurred(HOOK, rng)
    assert pj.deblur(picture, HOOK, report=True)[1].warnings == []
    with pytest.warns(pj.ModelWarning, match="turned by 180°") as caught:
        pj.deblur(picture, HOOK[::-1, ::-1])
    assert not any("narrower" in str(each.message) for each in caught)


def test_a_kernel_that_is_too_wide_is_named(rng):
    true = np.pad(disc(1.3), 1)
    picture = blurred(true, rng)
    assert pj.deblur(picture, true, report=True)[1].warnings == []
    with pytest.warns(pj.ModelWarning) as caught:
        pj.deblur(picture, disc(2.4))
    assert "narrower psf" in str(caught[-1].message)


@pytest.mark.optimised
def test_a_real_photograph_with_its_kernel_either_way(data_folder):
    photos = np.load(data_folder / "instruments/shaken.npz")
    picture, kernel = photos["picture2"][60:190, 60:190], photos["kernel2"]
    assert pj.deblur(picture, kernel, report=True)[1].warnings == []
    with pytest.warns(pj.ModelWarning) as caught:
        pj.deblur(picture, kernel[::-1, ::-1])
    assert "turned by 180°" in str(caught[-1].message)


def doubt_of(truth, residual, fit=None):
    b = np.float32(truth + residual)
    problem = Problem(pj.ops.Identity(b.shape), b, (fit or pj.fits.Squares()).checked(b), 1.0, pj.L1())
    return unexplained(problem, np.float32(truth))


def test_a_pattern_is_measured_at_any_scale_and_noise_is_none(rng):
    noise, drift = rng.standard_normal((2, *SCENE.shape)), np.linspace(-1, 1, 48)[:, None] * 3**0.5
    for scale in (1e-20, 1, 1e20):
        found = doubt_of(scale * SCENE, scale * SCENE.std() * (0.15 * drift + 0.1 * noise[0]))
        assert found.holds
        assert found.figures[0] == pytest.approx(0.15, rel=0.2)
    for residual in (noise[0], noise[0] * SCENE**4, 0.1 * noise[0] / noise[1], 0.005 * drift, 0 * SCENE):
        assert not doubt_of(SCENE, residual).holds


def test_what_the_fit_expects_is_no_pattern(rng):
    noise, patch = 0.01 * rng.standard_normal(SCENE.shape), np.pad(np.ones((8, 8)), 20)
    for residual, fit in [
        (noise + 0.2, pj.fits.Squares(offset=True)),
        (noise + patch, pj.fits.Squares(weights=1 - patch)),
        (noise + patch, pj.fits.Huber(0.02)),
        (noise + 0.2, pj.fits.Poisson(background=0.2)),
    ]:
        assert doubt_of(SCENE, residual).holds
        assert not doubt_of(SCENE, residual, fit).holds, fit


def test_under_a_transformation_each_item_has_its_own_verdict(rng):
    residuals = np.float32([0.1 * rng.standard_normal(SCENE.shape), 0.1 + 0 * SCENE])

    def holds(residual):
        problem = Problem(pj.ops.Identity(SCENE.shape), SCENE + residual, pj.fits.Squares(), 1.0, pj.L1())
        return unexplained(problem, SCENE).holds

    assert jax.jit(jax.vmap(holds))(residuals).tolist() == [False, True]
