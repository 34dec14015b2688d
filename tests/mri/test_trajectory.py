import warnings

import jax
import numpy as np
import pytest

import palmjax as pj
from tests.helpers import normal, relative_error
from tests.mri.phantoms import coils, direct_sum, phantom, phase, spokes

SIZE = (32, 32)
IMAGE, MAPS, POINTS = phantom(SIZE) * phase(SIZE), coils(4, SIZE), spokes(20)
SAMPLES = np.complex64(
    direct_sum(MAPS * IMAGE, POINTS) + 0.005 * normal(np.random.default_rng(0), (4, 20, 64), complex)
)


def read(samples, trajectory, **options):
    return pj.mri.Scan(samples, trajectory=trajectory, **options)


def test_samples_and_trajectory_are_enough():
    image = pj.mri.reconstruct(SAMPLES, trajectory=POINTS)
    assert relative_error(pj.mri.coil_maps(SAMPLES, trajectory=POINTS) * image[None], MAPS * IMAGE) < 0.04
    given = pj.mri.reconstruct(SAMPLES, MAPS, trajectory=POINTS)
    assert relative_error(given, IMAGE) < 0.03
    hidden = SAMPLES * (np.arange(20) % 7 != 3)[:, None]  # zeros are not measurements
    assert relative_error(pj.mri.reconstruct(hidden, MAPS, trajectory=POINTS), IMAGE) < 0.04


def test_slices_and_their_maps_under_jit():
    def reconstruct(samples):
        return pj.mri.reconstruct(samples, trajectory=POINTS, axes="sckk", mask=np.ones((20, 64)))

    image = np.asarray(pj.mri.reconstruct(SAMPLES, trajectory=POINTS))
    assert relative_error(jax.jit(reconstruct)(np.stack([SAMPLES, 2j * SAMPLES])), [image, 2j * image]) < 2e-3


def test_spokes_in_the_wrong_order_predict_much_worse(rng):
    right = pj.mri.reconstruct(SAMPLES, MAPS, trajectory=POINTS, report=True)[1]
    assert right.warnings == []
    with warnings.catch_warnings(action="ignore"):
        wrong = pj.mri.reconstruct(SAMPLES, MAPS, trajectory=rng.permutation(POINTS), report=True)[1]
    assert wrong.holdout > 10 * right.holdout


@pytest.mark.parametrize(
    ("samples", "trajectory"),
    [
        (SAMPLES, POINTS / 32),
        (SAMPLES, POINTS * 2 * np.pi / 32),
        (SAMPLES, POINTS @ [1, 1j] / 32),
        (np.moveaxis(SAMPLES, 0, -1), np.moveaxis(POINTS, -1, 0)),
        (SAMPLES.reshape(4, -1), POINTS.reshape(-1, 2)),
        (
            np.moveaxis(SAMPLES, 0, -1)[None],
            np.moveaxis(np.pad(POINTS, [(0, 0), (0, 0), (0, 1)]), -1, 0) + 0j,
        ),
    ],
)
def test_units_and_layouts(samples, trajectory):
    scan = read(samples, trajectory, shape=SIZE).stack
    np.testing.assert_allclose(scan.points[0, 0, 0], POINTS.reshape(-1, 2), atol=1e-5)
    np.testing.assert_array_equal(scan.kspace[0, 0, 0], SAMPLES.reshape(4, -1))


def test_the_size_of_the_image():
    assert read(SAMPLES[:, 1:4], POINTS[1:4]).layout.grid == SIZE
    stars = np.stack([np.dstack([POINTS, np.full((20, 64), z)]) for z in range(-2, 3)])
    assert read(np.ones(stars.shape[:-1]), stars).layout.grid == (32, 32, 5)
    with pytest.warns(pj.ModelWarning, match="suggests 64 × 64"):
        assert pj.mri.coil_maps(SAMPLES, trajectory=POINTS / 32).shape == (4, 64, 64)
    along = np.linspace(0, 1, 900)  # 8 arms of 5 turns, one of them left out
    arms = along / 2 * np.exp(2j * np.pi * (5 * along + np.arange(7)[:, None] / 8))
    assert read(np.ones(arms.shape), arms).layout.grid == (80, 80)
    with pytest.raises(ValueError, match="cycles per metre"):
        read(SAMPLES, POINTS / 0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trajectory": POINTS[1:]}, r"of shape \(19, 64, 2\), does not match the samples"),
        ({"shape": (32, 20)}, "leaves the grid: along axis 1"),
        ({"shape": (32, 32, 32)}, "runs along 2"),
        ({"trajectory": POINTS / 16}, "units of the trajectory are ambiguous"),
        ({"units": "pixel", "shape": SIZE}, "read in cycles per pixel, leaves the grid"),
        ({"trajectory": POINTS * [1, 0]}, "two or three axes"),
        ({"trajectory": POINTS * np.nan}, "trajectory holds NaN"),
        ({"trajectory": POINTS / np.linalg.norm(POINTS, axis=-1, keepdims=True) * 15}, "gaps in the centre"),
        ({"centred": False}, "cannot be uncentred"),
        ({"model": pj.Unrolled(2), "maps": MAPS}, "takes Cartesian k-space"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        pj.mri.reconstruct(SAMPLES, **{"trajectory": POINTS} | options)


def test_spokes_without_a_trajectory_are_refused():
    with pytest.raises(ValueError, match="give its trajectory"):
        pj.mri.reconstruct(SAMPLES[0])


def test_a_prior_across_time_beats_frame_by_frame():
    frames = np.stack([phantom(SIZE, shift=0.04 * t) for t in range(6)]) * phase(SIZE)
    points = spokes(30).reshape(6, 5, 64, 2)
    samples = np.complex64([direct_sum(MAPS * x, p) for x, p in zip(frames, points, strict=True)])
    errors = {
        prior: relative_error(
            abs(pj.mri.reconstruct(samples, trajectory=points, axes="tckk", prior=prior)), abs(frames)
        )
        for prior in (None, "tv")
    }
    assert errors[None] < 0.65 * errors["tv"]
