"""Radon and Convolution, against closed forms, ASTRA and SciPy."""

import jax
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import palmjax as pj
from palmjax.ops import Convolution, Radon
from tests.helpers import normal, relative_error

ANGLES = np.linspace(0, 2 * np.pi, 17, endpoint=False) + 0.05
SHAPE = (60, 72)
FAN = {"spacing": 1.5, "source_distance": 120.0, "detector_distance": 60.0}
AXES, MIDDLE = (24, 16), (6, -9)


def ellipse():
    """The share of each pixel that it covers."""
    y, x = ((np.arange(8 * n) + 0.5) / 8 - n / 2 for n in SHAPE)
    inside = np.hypot((x[None] - MIDDLE[0]) / AXES[0], (-y[:, None] - MIDDLE[1]) / AXES[1]) <= 1
    return inside.reshape(SHAPE[0], 8, SHAPE[1], 8).mean((1, 3)).astype(np.float32)


def chords(theta, t):
    width = (AXES[0] * np.cos(theta)) ** 2 + (AXES[1] * np.sin(theta)) ** 2
    t = t - MIDDLE[0] * np.cos(theta) - MIDDLE[1] * np.sin(theta)
    return 2 * AXES[0] * AXES[1] / width * np.sqrt(np.maximum(width - t**2, 0))


@pytest.mark.parametrize("spacing", [1.0, 0.6])
def test_parallel_beam_gives_the_chords_of_an_ellipse(spacing):
    found = Radon(SHAPE, ANGLES, 130, centre=61.3, spacing=spacing) @ ellipse()
    assert relative_error(found, chords(ANGLES[:, None], (np.arange(130) - 61.3) * spacing)) < 0.02


def test_fan_beam_gives_the_chords_of_an_ellipse():
    tilt = np.arctan((np.arange(100) - 49.5) * 1.5 / 180)
    found = Radon(SHAPE, ANGLES, 100, **FAN) @ ellipse()
    assert relative_error(found, chords(ANGLES[:, None] - tilt, 120 * np.sin(tilt))) < 0.02


@pytest.mark.parametrize("is_fan", [False, True])
def test_radon_agrees_with_astra(is_fan):
    """ASTRA's ``linear`` projector is Joseph's too. For a fan it has only other kernels."""
    astra = pytest.importorskip("astra")
    if is_fan:
        geometry = astra.create_proj_geom("fanflat", 1.5, 100, ANGLES, 120, 60)
    else:
        geometry = astra.create_proj_geom("parallel", 1.0, 100, ANGLES)
    projector = astra.create_projector(
        "line_fanflat" if is_fan else "linear", geometry, astra.create_vol_geom(*SHAPE)
    )
    expected = astra.create_sino(ellipse(), projector)[1]
    A = Radon(SHAPE, ANGLES, 100, **(FAN if is_fan else {}))
    assert relative_error(A @ ellipse(), expected) < (0.02 if is_fan else 1e-4)
    if not is_fan:
        assert relative_error(A.H @ expected, astra.create_backprojection(expected, projector)[1]) < 1e-4


@pytest.mark.parametrize("options", [{"centre": 2.2, "spacing": 0.4}, {"spacing": 1.7}, FAN], ids=str)
def test_the_adjoint_is_exact_for_a_stack(options, x64):
    A = Radon((2, 5, 7), ANGLES, 9, **options)
    assert_allclose(A.H.to_dense(), A.to_dense().T, atol=1e-12)
    assert not A.to_dense()[: A.shape[0] // 2, 35:].any()


def test_the_geometry_is_differentiable(x64):
    def moment(centre):
        return (Radon(SHAPE, ANGLES, 100, centre) @ ellipse().astype(float) * np.arange(100)[None]).sum()

    assert jax.grad(moment)(50.2) == pytest.approx(
        float(moment(50.2 + 1e-7) - moment(50.2 - 1e-7)) / 2e-7, rel=1e-4
    )


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_valid_convolution_is_scipys(dtype, rng):
    kernel, x = normal(rng, (4, 7), dtype), normal(rng, (13, 7, 3), np.float32)
    expected = scipy.signal.convolve(x, kernel[..., None], "valid")
    assert_allclose(Convolution(kernel, x.shape, "valid") @ x, expected, atol=1e-4)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Radon(SHAPE, np.arange(0, 180, 4.5)), "radians.*looks like degrees"),
        (lambda: Radon(SHAPE, ANGLES, source_distance=30), "inside the image"),
        (lambda: pj.Measurements(Radon(SHAPE, ANGLES, 9), np.ones((16, 9))), "each of its 17 angles"),
        (lambda: Convolution(np.ones((9, 9)), (8, 20), "valid"), "kernel is larger than the picture"),
    ],
)
def test_bad_geometry_names_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_golden_angles_are_not_taken_for_degrees():
    assert Radon(SHAPE, np.arange(40) * np.deg2rad(111.246)).out_shape[0] == 40
