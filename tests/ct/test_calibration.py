"""Scanners that are not as described, against discs whose line integrals have a closed form."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import palmjax as pj
from tests.ct import phantom
from tests.ct.phantom import ANGLES, CENTRE, DETECTORS
from tests.helpers import relative_error

TRUTH = phantom.truth()
MIDDLE = (DETECTORS - 1) / 2


def noisy(sinogram, level=0.003):
    return sinogram + np.random.default_rng(1).normal(0, level, sinogram.shape)


def middle_of(image, side=DETECTORS):
    margin = (len(image) - side) // 2
    return image[margin : margin + side, margin : margin + side]


def test_a_scan_that_is_as_described_is_left_alone():
    sinogram = noisy(phantom.line_integrals(centre=MIDDLE))
    image, report = pj.ct.reconstruct(sinogram, ANGLES, report=True)
    assert report.calibration == {"centre": MIDDLE, "size": DETECTORS, "pixel": 1, "left_out": 0}
    assert_array_equal(image, pj.ct.reconstruct(sinogram, ANGLES, centre=MIDDLE, calibrate=False))


def test_shifted_views_are_found_and_a_report_repeats_the_result(rng):
    motions = np.linalg.qr(np.stack([np.ones(24), np.cos(ANGLES), np.sin(ANGLES)], 1))[0]
    shifts = rng.normal(0, 0.8, 24)
    shifts -= motions @ (motions.T @ shifts)
    sinogram = noisy(phantom.line_integrals(centre=CENTRE + shifts[:, None]))
    image, report = pj.ct.reconstruct(sinogram, ANGLES, centre=CENTRE, report=True)
    assert report.calibration["centre"] == CENTRE
    assert_allclose(report.calibration["shifts"], shifts, atol=0.15)
    assert relative_error(image, TRUTH) < 0.1
    assert_array_equal(image, pj.ct.reconstruct(sinogram, ANGLES, calibrate=report.calibration))


def test_each_slice_loses_its_own_rings():
    rings = np.zeros((2, DETECTORS))
    rings[0, [12, 25]], rings[1, [18, 30]] = (0.05, -0.04), (-0.06, 0.05)
    data = noisy(phantom.line_integrals()[:, None] + rings)
    slices, report = pj.ct.reconstruct(data, ANGLES, centre=CENTRE, report=True)
    off_rim = abs(abs(np.arange(DETECTORS) - CENTRE) - 13) > 1  # There the grid's own error is a ring too.
    assert_allclose(report.calibration["rings"][:, off_rim], rings[:, off_rim], atol=0.025)
    assert relative_error(slices, np.stack([TRUTH, TRUTH])) < 0.1


def test_the_wall_of_a_centred_tube_is_neither_a_ring_nor_a_stuck_detector():
    places = (np.arange(4 * DETECTORS) + 0.5) / 4 - 0.5 - CENTRE
    outer, inner = (0.2 * np.sqrt(np.maximum(radius**2 - places**2, 0)) for radius in (15, 12))
    sinogram = noisy(np.tile((outer - inner).reshape(-1, 4).mean(1), (len(ANGLES), 1)))
    image, report = pj.ct.reconstruct(sinogram, ANGLES, report=True)
    assert report.calibration["left_out"] == 0
    in_wall = abs(np.hypot(*np.indices(image.shape) - MIDDLE) - 13.5) < 0.5
    assert image[in_wall].mean() == pytest.approx(0.1, rel=0.1)


def test_an_axis_from_the_scan_of_candidates_is_refined():
    """The object passes the end of the detector, and no two views face each other."""
    sinogram = noisy(phantom.line_integrals(centre=28.5), 0.05)
    with warnings.catch_warnings(action="ignore", category=pj.ModelWarning):
        _, report = pj.ct.reconstruct(sinogram, ANGLES, size=DETECTORS, method="fbp", report=True)
    assert report.calibration["centre"] == pytest.approx(28.5, abs=0.25)


def test_the_calibration_of_a_binned_preview_gives_the_whole_grid():
    options = {"method": "fbp", "report": True}
    _, preview = pj.ct.reconstruct(phantom.line_integrals(), ANGLES, bin=2, calibrate=False, **options)
    image, _ = pj.ct.reconstruct(phantom.line_integrals(), ANGLES, calibrate=preview.calibration, **options)
    assert image.shape == TRUTH.shape


def test_a_given_axis_is_kept_even_if_it_is_wrong_but_the_better_one_is_named():
    with pytest.warns(
        pj.ModelWarning, match="axis at detector 21.3 fits the data better than the given 20.0"
    ):
        _, report = pj.ct.reconstruct(phantom.line_integrals(), ANGLES, centre=20, method="fbp", report=True)
    assert report.calibration == {"centre": 20, "size": DETECTORS, "pixel": 1, "left_out": 0}


def test_a_tilted_axis():
    data = noisy(np.stack([phantom.line_integrals(centre=c) for c in (17.5, 19.5, 21.5)], 1))
    slices, report = pj.ct.reconstruct(data, ANGLES, report=True)
    assert_allclose([report.calibration["centre"], report.calibration["tilt"]], [19.5, 2], atol=0.1)
    assert max(relative_error(each, TRUTH) for each in slices) < 0.1


def test_an_offset_detector_gets_a_grid_that_holds_the_object():
    angles = np.deg2rad(np.arange(0, 360, 5))
    sinogram = noisy(phantom.line_integrals(angles, centre=4, detectors=20))
    image, report = pj.ct.reconstruct(sinogram, angles, report=True)
    assert report.calibration["centre"] == pytest.approx(4, abs=0.15)
    assert 26 <= len(image) <= 32
    assert relative_error(image, middle_of(TRUTH, len(image))) < 0.1


def test_an_object_wider_than_the_detector_has_no_bright_rim():
    image = pj.ct.reconstruct(noisy(phantom.line_integrals(centre=9.5, detectors=20)), ANGLES, centre=9.5)
    inside = np.hypot(*np.indices((20, 20)) - 9.5) < 10
    assert relative_error(middle_of(image, 20)[inside], middle_of(TRUTH, 20)[inside]) < 0.1


def test_a_short_arc_tells_the_axis_or_says_that_it_cannot():
    wide, narrow = ANGLES * 2 / 3, ANGLES / 6
    _, report = pj.ct.reconstruct(noisy(phantom.line_integrals(wide)), wide, method="fbp", report=True)
    assert report.calibration["centre"] == pytest.approx(CENTRE, abs=0.3)
    with pytest.warns(pj.ModelWarning, match="cannot tell where the rotation axis is"):
        pj.ct.reconstruct(noisy(phantom.line_integrals(narrow), 0.02), narrow, method="fbp")


def fan_scan(angles, source, magnification, centre):
    bend = np.arctan((np.arange(DETECTORS) - centre) / source)
    return np.stack([phantom.along(angle - bend, source * np.sin(bend)) for angle in angles]), {
        "source_distance": source / 2,
        "detector_distance": (magnification - 1) * source / 2,
        "pitch": magnification / 2,
    }


def test_a_fan_beam_in_the_scanners_units():
    """A pixel is half a unit wide, so the attenuation per unit is twice that per pixel."""
    angles = np.linspace(0, np.deg2rad(210), 24)
    sinogram, geometry = fan_scan(angles, 60, 1.5, CENTRE)
    image, report = pj.ct.reconstruct(noisy(sinogram), angles, report=True, **geometry)
    assert_allclose([report.calibration["centre"], report.calibration["pixel"]], [CENTRE, 0.5], atol=0.1)
    assert relative_error(image, 2 * TRUTH) < 0.1


@pytest.mark.parametrize(
    ("degrees", "source", "centre"),
    [
        (180, None, CENTRE),
        (270, None, CENTRE),
        (360, None, 8.0),
        (360, 60, CENTRE),
        (230, 60, MIDDLE),
        (360, 60, 8.0),
    ],
)
def test_filtered_back_projection(degrees, source, centre):
    angles = np.deg2rad(np.random.default_rng(0).permutation(120) * degrees / 120 + 300)
    sinogram, geometry = fan_scan(angles, source or 1e6, 1.5, centre)
    options = (geometry if source else {"pitch": 0.5}) | {"centre": centre, "calibrate": False}
    image = pj.ct.reconstruct(sinogram, angles % (2 * np.pi), method="fbp", **options)
    assert relative_error(image, 2 * TRUTH) < 0.12


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source_distance": 100}, "needs both source_distance= and detector_distance="),
        ({"source_distance": 10, "detector_distance": 0}, "puts the source inside a slice"),
        ({"pitch": 0}, "pitch must be positive"),
        ({"size": 0}, "size must be at least 1"),
        ({"method": "sirt"}, "method must be 'fbp'"),
        ({"method": "fbp", "mu": 1}, "takes no mu="),
        ({"calibrate": "yes"}, "calibrate must be True, False or a report's calibration"),
        ({"calibrate": {"center": 20}}, "holds 'center'"),
        ({"calibrate": {"shifts": [0, 1]}}, r"shifts of shape \(24,\), not \(2,\)"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pj.ct.reconstruct(phantom.line_integrals(), ANGLES, **options)
