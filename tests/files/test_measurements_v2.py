"""Files of version 2, which hold a fit or an instrument. Never write the stored ones again."""

from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import palmjax as pj
from palmjax import fits
from palmjax.files import FileError, read_measurements, write_measurements

VERSION_2 = Path(__file__).parent / "measurements_v2"
IMAGE = np.arange(48, dtype=np.float32).reshape(6, 8) % 7


def test_a_stored_blur_means_what_the_manual_says():
    m, stored = read_measurements(VERSION_2 / "convolution.npz"), np.load(VERSION_2 / "convolution.npz")
    assert_allclose(m.operator @ IMAGE, scipy.signal.convolve(IMAGE, stored["kernel"], "valid"), atol=1e-4)
    assert_allclose(m.operator @ IMAGE, m.b, atol=1e-4)
    assert (type(m.fit), m.fit.background.item()) == (fits.Poisson, 0.5)


def test_stored_learned_patterns_open_as_blocks():
    m, stored = read_measurements(VERSION_2 / "learned.npz"), np.load(VERSION_2 / "learned.npz")
    assert_allclose(stored["matrix"] @ np.pad(IMAGE, ((0, 26), (0, 24))).ravel(), m.b[0, 0], atol=1e-4)
    assert_allclose(m.operator @ IMAGE, m.b, atol=1e-4)
    assert (m.scheme, stored["operator"], stored["version"]) == ("block", "learned", 2)


def test_a_stored_fan_beam_keeps_its_geometry():
    m = read_measurements(VERSION_2 / "radon.npz")
    assert_allclose(m.operator @ IMAGE, m.b, atol=1e-4)
    assert (type(m.fit), m.fit.offset, m.fit.weights.shape) == (fits.Squares, True, m.b.shape)


@pytest.mark.parametrize(
    "fit", [None, fits.Exact(), fits.Ball(2), fits.Absolute(), fits.Huber(3), fits.Squares()]
)
def test_every_fit_comes_back(fit, tmp_path):
    write_measurements(tmp_path / "m.npz", pj.Measurements(np.eye(48), IMAGE.ravel(), IMAGE.shape, fit=fit))
    found = read_measurements(tmp_path / "m.npz").fit
    assert (type(found), jax.tree.leaves(found)) == (type(fit), jax.tree.leaves(fit))
    assert np.load(tmp_path / "m.npz")["version"] == (1 if fit is None else 2)


def test_an_own_fit_is_refused_rather_than_dropped(tmp_path):
    class Own(fits.Huber):
        pass

    with pytest.raises(FileError, match="not a Own"):
        write_measurements(
            tmp_path / "m.npz", pj.Measurements(np.eye(48), IMAGE.ravel(), (6, 8), fit=Own(1.0))
        )
