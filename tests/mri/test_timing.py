"""Gradient delays and the phases of readouts, against the Fourier transform by its definition."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import palmjax as pj
from palmjax.mri.timing import Timing
from tests.helpers import normal, relative_error
from tests.mri.phantoms import coils, direct_sum, phantom, phase, spokes

SIZE = (32, 32)
IMAGE, MAPS, POINTS = phantom(SIZE) * phase(SIZE), coils(4, SIZE), spokes(20)
DELAYS = np.array([[0.9, -0.2], [-0.2, 0.4]])


def measure(points, phases=0.0):
    noise = 0.005 * normal(np.random.default_rng(0), (4, 20, 64), complex)
    return np.complex64(direct_sum(MAPS * IMAGE, points) * np.exp(1j * np.reshape(phases, (-1, 1))) + noise)


def test_a_scan_that_is_as_described_is_left_alone():
    image, report = pj.mri.reconstruct(measure(POINTS), trajectory=POINTS, report=True)
    assert set(report.calibration) == {"noise"}
    assert_array_equal(image, pj.mri.reconstruct(measure(POINTS), trajectory=POINTS, calibrate=False))


def test_each_slice_gets_its_own_delays_and_phases_and_its_maps_follow(rng):
    delays, phases = np.stack([DELAYS, 0.5 * DELAYS]), rng.normal(0, 0.3, (2, 20))
    phases -= phases.mean(1, keepdims=True)
    step = POINTS[:, 1:2] - POINTS[:, :1]
    samples = np.stack(
        [measure(POINTS - step @ late, turns) for late, turns in zip(delays, phases, strict=True)]
    )
    scan = pj.mri.Scan(samples, "sckk", trajectory=POINTS)
    images, report = pj.mri.reconstruct(scan, report=True)
    assert_allclose(report.calibration["delays"][:, 0], delays, atol=0.02)
    assert_allclose(report.calibration["phases"][:, 0, 0], phases, atol=0.02)
    coil_images = pj.mri.coil_maps(scan, calibrate=report.calibration) * images[:, None]
    assert relative_error(coil_images, np.stack([MAPS * IMAGE] * 2)) < 0.04
    assert_array_equal(images, pj.mri.reconstruct(scan, calibrate=report.calibration))


@pytest.mark.parametrize("maps", [MAPS, None], ids=["maps given", "maps estimated"])
def test_the_delays_of_a_spiral_whose_samples_lie_along_the_first_axis(maps):
    """They mostly turn and shear the image, so the residual hardly shows them."""

    def spiral(late):
        share = np.maximum(np.arange(64) - late, 0) / 64
        return 15 * share * np.exp(2j * np.pi * (share + np.arange(20)[:, None] / 20))

    samples = measure(np.stack([spiral(1.2).real, spiral(0.4).imag], -1)).swapaxes(1, 2)
    image, report = pj.mri.reconstruct(samples, maps, trajectory=spiral(0).T, shape=SIZE, report=True)
    assert_allclose(report.calibration["delays"][0, 0], np.diag([1.2, 0.4]), atol=0.05)
    assert relative_error(abs(image), abs(IMAGE) * (maps is not None or np.linalg.norm(MAPS, axis=0))) < 0.05


def test_a_stack_of_stars_has_no_delay_along_its_axis(rng):
    angles, along = 1.9416 * np.arange(8), np.arange(-11, 11)[:, None] / 2
    ways = np.stack([np.cos(angles), np.sin(angles), 0 * angles], -1)[:, None]
    points = along * ways + np.arange(-4, 4)[:, None, None, None] * np.array([0, 0, 1])
    late = points - ways * [0.5, -0.25, 0]
    blobs = np.exp(-0.2 * (late**2).sum(-1)) + np.exp(-0.03 * (late**2).sum(-1) + 1j * late.sum(-1)) / 4
    scan = pj.mri.Scan(
        np.complex64(blobs + rng.normal(0, 0.002, blobs.shape)), trajectory=points, shape=(12, 12, 8)
    )
    delays = Timing.of(scan.stack, scan.sample_shape).find(0)["delays"][0, 0]
    assert_allclose(delays, np.diag([1, -0.5, 0]), atol=0.1)


def test_corrections_of_another_scan_are_refused():
    with pytest.raises(ValueError, match=r"phases of shape \(1, 1, 1, 20\), not \(19,\)"):
        pj.mri.reconstruct(measure(POINTS), trajectory=POINTS, calibrate={"phases": np.zeros(19)})
    with pytest.raises(ValueError, match="holds 'delays'"):
        pj.mri.reconstruct(np.ones((4, 4)), centred=True, calibrate={"delays": DELAYS})
