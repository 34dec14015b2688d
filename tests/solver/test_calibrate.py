"""``pj.calibrate``, on instruments that no field knows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import palmjax as pj
from tests.helpers import relative_error

PLACES = np.arange(64)
STEPS = np.repeat([0.0, 1, 0.3, 0.8, 0, 0.6, 0.2, 0.9], [5, 9, 6, 11, 7, 10, 9, 7])
NOISE = np.random.default_rng(0).normal(0, 1, 256)


def two_cameras(theta):
    """Each blurs the signal and samples it twice for each entry. The second is displaced."""
    places = jnp.concatenate([np.arange(128) / 2, np.arange(128) / 2 + theta["shift"] + theta.get("more", 0)])
    rows = jnp.exp(-0.5 * ((places[:, None] - PLACES[None]) / theta.get("width", 1.5)) ** 2)
    return theta.get("gain", 1) * rows / rows.sum(1, keepdims=True)


B = np.asarray(two_cameras({"shift": 0.8})) @ STEPS + 0.002 * NOISE


def test_a_shift_between_two_cameras():
    theta, solution = pj.calibrate(two_cameras, B, {"shift": 0})
    assert theta["shift"] == pytest.approx(0.8, abs=0.01)
    assert solution.converged
    assert solution.calibration == {"theta['shift']": theta["shift"]}
    assert relative_error(solution.x, STEPS) < 0.03


@pytest.mark.parametrize("width", [1.0, 2.2])
def test_a_blur_is_found_although_the_objective_favours_none(width):
    with pytest.warns(pj.ModelWarning, match=r"tell theta\['width'\] only to within"):
        theta, solution = pj.calibrate(two_cameras, B, {"shift": 0.5, "width": width})
    assert [theta["shift"], theta["width"]] == pytest.approx([0.8, 1.5], abs=0.1)
    assert relative_error(solution.x, STEPS) < 0.08


def test_what_the_data_cannot_tell_is_named_and_keeps_its_start():
    with pytest.warns(pj.ModelWarning, match="cannot tell") as caught:
        theta, _ = pj.calibrate(two_cameras, B, {"shift": 0.1, "more": 0.1, "gain": 1, "unused": [2, 3]})
    for name in ("['gain']", "['unused'][0]", "['unused'][1]", "['shift']"):
        assert f"theta{name}" in str(caught[0].message)
    assert (theta["gain"], theta["unused"]) == (1, [2, 3])
    assert theta["shift"] + theta["more"] == pytest.approx(0.8, abs=0.01)


def test_a_derivative_of_zero_is_not_blamed_on_the_data():
    with pytest.warns(pj.ModelWarning) as caught:
        pj.calibrate(lambda root: two_cameras({"shift": root**2}), B, 0)
    assert str(caught[0].message).startswith("make changes with theta, but its derivative there is zero")


def test_the_gains_of_sensors_under_a_sparse_prior_with_outliers(rng):
    matrix, x = rng.standard_normal((240, 100)), rng.standard_normal(100) * (rng.random(100) < 0.1)
    gains = rng.normal(0, 0.2, 12)
    gains -= gains.mean()

    def sensors(gains):
        return jnp.repeat(1 + gains - gains.mean(), 20)[:, None] * matrix

    b = np.asarray(sensors(gains)) @ x + 0.01 * NOISE[:240] + 5 * (rng.random(240) < 0.03)
    with pytest.warns(pj.ModelWarning, match="cannot tell the mean of theta:"):
        found, solution = pj.calibrate(sensors, b, np.zeros(12), prior=pj.L1(), fit=pj.fits.Huber(0.03))
    assert np.abs(found - gains).max() < 0.01
    assert relative_error(solution.x, x) < 0.02


@pytest.mark.parametrize(
    ("make", "b", "theta0", "options", "message"),
    [
        (np.eye(256), B, 0, {}, "make must be a function"),
        (two_cameras, B, {"shift": np.nan}, {}, "theta0 holds NaN"),
        (two_cameras, B, {"shift": 1j}, {}, "theta0 must hold real numbers"),
        (two_cameras, B, {}, {}, "theta0 must hold real numbers"),
        (two_cameras, B[1:], {"shift": 0}, {}, r"b has shape \(255,\)"),
        (two_cameras, 0 * B, {"shift": 0}, {}, "b is constant"),
        (two_cameras, B, {"shift": 0}, {"fit": pj.fits.Exact()}, "takes a mu, not Exact"),
        (lambda shift: np.asarray(two_cameras({"shift": shift})), B, 0, {}, "with jax.numpy, not with NumPy"),
        (lambda t: two_cameras({"shift": t[0] + t[1] ** 0.5}), B, [0, 0], {}, r"derivative in theta\[1\] at"),
        (lambda scale: scale * jnp.eye(9), B[:9], 1, {}, "needs 72 measurements"),
    ],
)
def test_bad_input_is_named(make, b, theta0, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pj.calibrate(make, b, theta0, **options)


def test_a_trace_is_refused():
    with pytest.raises(TypeError, match="cannot run under jit, vmap or grad"):
        jax.jit(lambda b: pj.calibrate(two_cameras, b, {"shift": 0}))(B)
