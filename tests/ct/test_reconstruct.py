"""``pj.ct.reconstruct``, against discs whose line integrals have a closed form."""

from functools import partial

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import palmjax as pj
from tests.ct import phantom
from tests.ct.phantom import ANGLES, CENTRE
from tests.helpers import relative_error

DATA, WHITE, DARK = phantom.counts()
SCAN = pj.ct.Scan(DATA, ANGLES, WHITE, DARK)
SINOGRAM = phantom.line_integrals()
TRUTH = phantom.truth()
MU = np.float32(0.05)  # of the type of a chosen μ, so that the same program serves


@pytest.fixture(scope="module")
def stack():
    with pytest.warns(pj.ModelWarning, match="^48 of 1,920 values are from dead or stuck pixels"):
        return pj.ct.reconstruct(SCAN, report=True)


def test_slices_from_counts_with_dead_pixels_and_an_unknown_axis(stack):
    slices, report = stack
    assert report.calibration["centre"] == pytest.approx(CENTRE, abs=0.25)
    assert report.calibration["left_out"] == 48
    for result, density in zip(slices, phantom.DENSITIES, strict=True):
        assert relative_error(result, density * TRUTH) < 0.12
    assert slices.min() >= 0
    assert (report.slices.converged.tolist(), report.holdout < 0.1) == ([True, True], True)


@pytest.mark.filterwarnings("ignore:.*dead or stuck")
def test_the_slice_that_attenuates_most_chooses_mu_for_all(stack):
    slices, report = stack
    frames = {"white": WHITE[:, 1], "dark": DARK[:, 1]}
    alone, own = pj.ct.reconstruct(DATA[:, 1], ANGLES, **frames, calibrate=report.calibration, report=True)
    assert_array_equal(alone, slices[1])
    assert_array_equal(report.slices.mu, [own.mu, own.mu])


def test_a_slice_with_no_sound_detector_is_left_at_zero():
    data = np.stack([np.full_like(SINOGRAM, np.nan), SINOGRAM], axis=1)
    with pytest.warns(pj.ModelWarning) as caught:
        slices = pj.ct.reconstruct(data, ANGLES, mu=MU)
    assert "no detector is sound in 1 of 2 slices, which are left at zero" in str(caught[1].message)
    assert not slices[0].any()
    assert relative_error(slices[1], TRUTH) < 0.1


def test_binning_keeps_the_units_and_the_axis():
    fine = phantom.line_integrals(centre=3 * CENTRE + 1, detectors=121, pitch=1 / 3)
    result, report = pj.ct.reconstruct(fine, ANGLES, bin=3, report=True)
    assert relative_error(3 * result, TRUTH) < 0.1
    assert report.calibration["centre"] == pytest.approx(3 * CENTRE + 1, abs=0.1)


def test_a_prior_of_the_users_and_devices_reach_the_route(monkeypatch):
    def stop(pose, slices, *, devices, **_):
        raise LookupError(pose(jax.tree.map(lambda each: each[0], slices))[0], devices)

    monkeypatch.setattr("palmjax.ct.reconstruction.run_stack", stop)
    with pytest.raises(LookupError) as caught:
        pj.ct.reconstruct(SINOGRAM, ANGLES, prior=pj.L1(), devices=jax.devices()[:1])
    problem, devices = caught.value.args
    assert_allclose(problem.prior(TRUTH), np.abs(TRUTH).sum(), rtol=1e-5)
    assert devices == (jax.devices()[0],)


def test_the_network_on_a_stack():
    data = SINOGRAM[:, None] * phantom.DENSITIES[:, None]
    slices = pj.ct.reconstruct(data, ANGLES, model="natural")
    assert relative_error(slices, TRUTH * phantom.DENSITIES[:, None, None]) < 0.15


@pytest.mark.filterwarnings("ignore:.*dead or stuck")
def test_a_whole_scan_of_counts_passes_through_jit():
    def solve(scan, centre):
        return pj.ct.reconstruct(scan, centre=centre, mu=MU)

    assert relative_error(jax.jit(solve)(SCAN, CENTRE), solve(SCAN, CENTRE)) < 0.01
    assert relative_error(jax.jit(partial(solve, centre=CENTRE))(SCAN), solve(SCAN, CENTRE)) < 0.01
    with pytest.raises(TypeError, match="under jit, vmap or grad; give centre="):
        jax.jit(pj.ct.reconstruct)(SCAN)


def test_derivatives_in_the_data_and_the_centre(x64, rng):
    angles, weights = ANGLES[::3], rng.standard_normal((6, 6))
    data = phantom.line_integrals(angles, 5.7, 12, pitch=3) + 0.02 * rng.standard_normal((8, 12))
    data[2, 5] = np.nan

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1))
    def loss(data, centre):
        image = pj.ct.reconstruct(data, angles, centre=centre, bin=2, mu=0.01, tol=1e-11, max_iter=50_000)
        return (weights * image).sum()

    def change(step, shift):
        return (loss(data + step, 5.7 + shift)[0] - loss(data - step, 5.7 - shift)[0]) / 2

    (by_data, by_centre), step = loss(data, 5.7)[1], 1e-5 * rng.standard_normal(data.shape)
    assert_allclose(np.sum(by_data * step), change(step, 0), rtol=1e-2)
    assert_allclose(by_centre * 1e-5, change(0, 1e-5), rtol=1e-2)
    assert by_data[2, 5] == 0


@pytest.mark.parametrize(
    ("data", "angles", "options", "message"),
    [
        (SINOGRAM, None, {}, "or an array and the angles"),
        ("scan.h5", ANGLES, {}, "palmjax.ct.read reads a file"),
        (SCAN, ANGLES, {}, "a Scan has its own angles"),
        (SINOGRAM, phantom.DEGREES, {}, "reach 172.5, which looks like degrees"),
        (SINOGRAM, np.arange(24) / 2, {}, "reach 11.5, which looks like degrees"),
        (SINOGRAM, ANGLES * np.nan, {}, "angles holds NaN"),
        (SINOGRAM, ANGLES[None], {}, "angles must be a list"),
        (SINOGRAM, ANGLES[1:], {}, "24 views, but there are 23 angles"),
        (SINOGRAM[0], ANGLES, {}, r"a scan is \(views, detectors\)"),
        (SINOGRAM * 1j, ANGLES, {}, "data must hold real numbers"),
        (SINOGRAM * np.nan, ANGLES, {}, "no detector gave a finite line integral"),
        (np.exp(-SINOGRAM[:, 10:33]), ANGLES, {}, "as counts are, .* give the open beam as white="),
        (SINOGRAM, ANGLES, {"dark": 3}, "need the open beam too"),
        (DATA, ANGLES, {"white": DARK, "dark": WHITE}, "are the two exchanged"),
        (DATA, ANGLES, {"white": WHITE, "dark": DARK[0, 0]}, r"its dark ones have \(40,\)"),
        (SINOGRAM, ANGLES, {"centre": 39.5}, "40 detectors, so centre=39.5 is not on them"),
        (SINOGRAM, ANGLES, {"centre": [1, 2]}, "centre must be one real number"),
        (SINOGRAM, ANGLES, {"bin": 41}, "too few for bin=41"),
        (SINOGRAM, ANGLES, {"model": "natural", "mu": 1}, "leave out mu"),
        (np.zeros((2, 20_000)), [0, 1], {}, "1 × 20000 × 20000 needs .* PALMJAX_MAX_BYTES"),
    ],
)
def test_bad_input_is_named(data, angles, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pj.ct.reconstruct(data, angles, **options)
