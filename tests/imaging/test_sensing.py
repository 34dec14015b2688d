import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import palmjax as pj
from palmjax.ops.physics.schemes import SCHEMES


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("shape", [(32, 32), (29, 31, 3)])
def test_every_scheme_has_its_ratio_adjoint_and_norm(scheme, shape, rng):
    m = pj.sense(rng.random(shape), 0.3, scheme=scheme)
    pixels = 32 * 32 * np.prod(shape[2:]) if scheme == "block" else np.prod(shape)
    assert m.b.size == pytest.approx(0.3 * pixels, abs=1)
    assert m.shape == shape
    assert pj.ops.dot_test(m.operator) < 1e-5
    assert pj.ops.norm(m.operator.inner) == pytest.approx(1, abs=1e-3)


def test_the_default_is_signs_then_hartley_then_a_subset(rng):
    image = rng.random((9, 12))
    m = pj.sense(image, 0.5)
    spectrum = np.fft.fft2(image * np.asarray(m.operator.arrays["signs"]), norm="ortho")
    assert_allclose(m.b, (spectrum.real - spectrum.imag).ravel()[m.operator.arrays["indices"]], atol=1e-5)


def test_single_pixel_patterns_are_binary_and_include_the_mean():
    patterns = np.asarray(pj.sense(np.ones((5, 6)), 0.5, scheme="hadamard").operator.to_dense()) * 32**0.5
    assert_allclose(np.abs(patterns), 1, rtol=1e-5)
    assert_allclose(patterns[0], 1, rtol=1e-5)


@pytest.mark.parametrize("scheme", ["scrambled", "hadamard", "fourier", "pixels", "learned"])
def test_a_traced_seed_draws_what_a_plain_one_does(scheme, rng):
    image = rng.random((6, 7))
    bs = jax.vmap(lambda seed: pj.sense(image, 0.5, seed=seed, scheme=scheme).b)(np.arange(2))
    assert_allclose(bs[1], pj.sense(image, 0.5, seed=1, scheme=scheme).b, atol=1e-5)
    assert not np.allclose(bs[0], bs[1])


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pj.sense(np.ones((4, 4)), 25), r"ratio must be a number in \(0, 1\]"),
        (lambda: pj.sense(np.ones((4, 4)), 0), "ratio must"),
        (lambda: pj.sense(np.ones((4, 4)), np.nan), "ratio must"),
        (lambda: pj.sense(np.ones((4, 4, 4))), r"not \(4, 4, 4\); drop any alpha"),
        (lambda: pj.sense(np.full((4, 4), np.nan)), "image holds NaN"),
        (lambda: pj.sense(np.ones((4, 4)), scheme="dct"), "unknown scheme 'dct'; choose from scrambled"),
        (lambda: pj.sense("photo.png"), "image must be an array of numbers"),
        (lambda: pj.Measurements(np.ones((3, 16)), np.ones(4), shape=(4, 4)), r"b has shape \(4,\)"),
    ],
)
def test_bad_input_names_the_cause(make, message):
    with pytest.raises((ValueError, TypeError), match=message):
        make()


def test_a_matrix_without_a_shape_measures_a_signal():
    assert pj.Measurements(np.ones((3, 16)), np.ones(3)).shape == (16,)


def test_learned_patterns_are_orthonormal_and_nested_at_any_ratio():
    few, every = (
        pj.sense(np.ones((16, 24)), ratio, scheme="learned").operator.to_dense() for ratio in (0.1, 1)
    )
    assert_allclose(np.dot(every, every.T), np.eye(16 * 24), atol=1e-5)
    assert_allclose(few, every[: len(few)], atol=1e-6)
