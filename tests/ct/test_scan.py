"""Reading, checking and correcting a scan. Nothing here solves."""

import h5py
import jax
import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal

import palmjax as pj
from palmjax.ct.axis import classical_centre
from palmjax.ct.correction import Sinograms
from palmjax.ct.scan import sinograms_of
from palmjax.files import FileError
from tests.ct import phantom
from tests.ct.phantom import ANGLES, DEGREES

DATA, WHITE, DARK = phantom.counts()
SINOGRAM = phantom.line_integrals()
GOLDEN = np.arange(24) * np.pi * (5**0.5 - 1) / 2


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write_exchange(theta=DEGREES, units=None):
    with h5py.File("scan.h5", "w") as file:
        file["exchange/data"], file["exchange/data_white"], file["exchange/data_dark"] = DATA, WHITE, DARK
        if theta is not None:
            file["exchange/theta"] = theta
        if units is not None:
            file["exchange/theta"].attrs["units"] = units
    return "scan.h5"


def test_counts_become_line_integrals_with_bad_pixels_filled_in():
    scan = pj.ct.read(write_exchange())
    assert_allclose(scan.line_integrals(), SINOGRAM[:, None] * phantom.DENSITIES[:, None], atol=0.07)
    unsound = ~sinograms_of(scan).sound
    assert np.argwhere(unsound.any(1)).tolist() == [[0, 25], [1, 17]]
    assert unsound.sum() == 2 * len(ANGLES)


def test_missing_values_are_interpolated_along_their_view(rng):
    missing = rng.random(SINOGRAM.shape) < 0.15
    missing[0, :9] = missing[1, -9:] = missing[2] = True
    places = np.arange(phantom.DETECTORS)
    expected = [
        0 * view if gaps.all() else np.interp(places, places[~gaps], view[~gaps])
        for view, gaps in zip(SINOGRAM, missing, strict=True)
    ]
    for data in (np.where(missing, np.nan, SINOGRAM), np.ma.masked_array(SINOGRAM, missing)):
        assert_allclose(pj.ct.Scan(data, ANGLES).line_integrals(), expected, atol=1e-6)


def test_a_trace_leaves_out_the_same_pixels():
    scan = pj.ct.Scan(DATA, ANGLES, WHITE, DARK)
    plain, traced = sinograms_of(scan), jax.jit(sinograms_of)(scan)
    assert_array_equal(traced.sound, plain.sound)
    assert_allclose(traced.values, plain.values, atol=1e-5)


@pytest.mark.parametrize("shape", [(), (40,), (1, 40), (5, 40)])
@pytest.mark.parametrize("slices", [(), (1,)])
def test_white_is_a_number_a_frame_or_several(shape, slices):
    expected = SINOGRAM.reshape(24, *slices, 40)
    scan = pj.ct.Scan(10 + 90 * np.exp(-expected), ANGLES, np.full(shape, 100), dark=10)
    assert_allclose(scan.line_integrals(), expected, atol=1e-5)


def test_a_sinogram_may_have_its_views_in_columns():
    np.save("sinogram.npy", SINOGRAM.T)
    assert_array_equal(pj.ct.Scan(SINOGRAM.T, ANGLES).data, SINOGRAM)
    assert_array_equal(pj.ct.read("sinogram.npy", angles=DEGREES).data, SINOGRAM[:, None])


def test_a_scan_in_several_files_and_some_of_its_slices():
    tifffile.imwrite("scan.tif", DATA)
    tifffile.imwrite("white.tif", WHITE[0])
    np.savetxt("angles.csv", DEGREES)
    scan = pj.ct.read("scan.tif", angles="angles.csv", white="white.tif", dark=100, slices=(1, 2))
    assert_array_equal(scan.data, DATA[:, 1:])
    assert_array_equal(scan.white, WHITE[:1, 1:])
    assert_allclose(scan.line_integrals()[:, 0], SINOGRAM, atol=0.08)


@pytest.mark.parametrize(
    ("theta", "stored", "given", "expected"),
    [
        (DEGREES, None, None, ANGLES),
        (ANGLES, None, None, ANGLES),
        (GOLDEN, None, None, GOLDEN % (2 * np.pi)),
        (DEGREES / 7, "Degrees", None, ANGLES / 7),
        (DEGREES / 50, None, "degrees", ANGLES / 50),
        (ANGLES, "deg", "radians", ANGLES),
        (None, None, None, np.linspace(0, np.pi, 24)),
    ],
)
def test_the_units_of_angles(theta, stored, given, expected):
    assert_allclose(pj.ct.read(write_exchange(theta, stored), units=given).angles, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("file", "options", "message"),
    [
        ({"theta": DEGREES[1:]}, {}, "24 views, but there are 23 angles"),
        ({"theta": DEGREES / 7}, {}, "in degrees or radians; give units="),
        ({"theta": ANGLES, "units": "deg"}, {}, "looks like radians; give units="),
        ({"theta": ANGLES * np.nan}, {}, "NaN"),
        ({}, {"units": "radians"}, "looks like degrees; give units='degrees'"),
        ({}, {"slices": (1, 3)}, "has 2 slices"),
        ({}, {"slices": (-1, 1)}, "has 2 slices"),
        ({}, {"white": WHITE[..., 1:]}, r"frames of shape \(2, 40\), but its white ones have \(9, 2, 39\)"),
    ],
)
def test_read_names_the_file_and_its_fault(file, options, message):
    with pytest.raises(FileError, match=f"^scan.h5: .*{message}"):
        pj.ct.read(write_exchange(**file), **options)


def test_an_array_needs_its_angles_and_counts_need_white():
    np.save("counts.npy", DATA)
    np.save("table.npy", np.ones((2, 12)))
    with pytest.raises(FileError, match=r"^counts\.npy: holds no angles; give them with angles="):
        pj.ct.read("counts.npy")
    with pytest.raises(FileError, match=r"^table\.npy: must hold a list of angles"):
        pj.ct.read("counts.npy", angles="table.npy")
    np.save("inner.npy", 1000 * np.exp(-SINOGRAM[:, 10:33]))
    with pytest.raises(
        FileError, match=r"^inner\.npy: .* neither edge sees only air; give the open beam as white="
    ):
        pj.ct.read("inner.npy", angles=DEGREES)
    with pytest.raises(ValueError, match="units must be 'degrees' or 'radians'"):
        pj.ct.read("counts.npy", angles=DEGREES, units="deg")


@pytest.mark.parametrize(
    ("centre", "noise", "drift", "within"),
    [(21.3, 0.08, 0, 0.25), (23, 0.003, 0.1, 0.03), (19.5, 0.04, 0, 0)],
)
def test_neither_noise_nor_a_fading_beam_misleads_the_centres_of_mass(rng, centre, noise, drift, within):
    for _ in range(5):
        sinogram = rng.normal(phantom.line_integrals(centre=centre) + drift * ANGLES[:, None] / np.pi, noise)
        found = classical_centre(Sinograms(sinogram, np.isfinite(sinogram)), ANGLES)
        assert found == pytest.approx(centre, abs=within)


def test_the_axis_of_an_object_wider_than_the_detector():
    angles = np.deg2rad(np.arange(0, 360, 10))
    sinogram = phantom.line_integrals(angles, 17.2, pitch=0.5)
    sound = np.ones(sinogram.shape, bool)
    assert classical_centre(Sinograms(sinogram, sound), angles) == pytest.approx(17.2, abs=0.2)
    with pytest.raises(ValueError, match="give centre="):
        pj.ct.reconstruct(sinogram[:12], angles[:12], calibrate=False)


def test_counts_without_a_flat_field_take_it_from_the_air(rng):
    expected = SINOGRAM[:, None] * phantom.DENSITIES[:, None]
    counts = 100 + rng.poisson(np.array([[4e4], [4.4e4]]) * np.exp(-expected))
    assert_allclose(pj.ct.Scan(counts, ANGLES, dark=100).line_integrals(), expected, atol=0.04)


def test_blocked_views_and_a_detector_that_responds_out_of_proportion_are_left_out(rng):
    light = 2e4 * np.exp(-SINOGRAM)
    light[:, 27] = np.median(light[:, 27]) + 4 * (light[:, 27] - np.median(light[:, 27])).clip(-2000)
    light[[3, 4, 15]] = 0
    sound = sinograms_of(pj.ct.Scan(rng.normal(100 + light, 5), ANGLES, 20_100, 100)).sound[0]
    assert_array_equal(sound, np.outer(~np.isin(range(24), [3, 4, 15]), np.arange(40) != 27))


def test_a_detector_that_reads_too_much_or_nothing_is_left_out_in_every_view(rng):
    light = rng.normal(2e4 * np.exp(-SINOGRAM), 5)
    light[:, 27] *= np.repeat([1.3, 0, 1], 8)
    sound = sinograms_of(pj.ct.Scan(light, ANGLES, 2e4)).sound[0]
    assert_array_equal(sound, np.tile(np.arange(40) != 27, (24, 1)))


def test_two_angles_are_the_first_and_the_last():
    np.save("sinogram.npy", SINOGRAM)
    assert_allclose(pj.ct.read("sinogram.npy", angles=(0, 172.5)).angles, ANGLES)
