"""``pj.deblur``, on pictures that SciPy blurred."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from numpy.testing import assert_allclose

import palmjax as pj
from experiments.photographs import photograph
from palmjax.imaging import deblur as module
from palmjax.imaging.binning import binned
from palmjax.imaging.psf import binned_kernel
from palmjax.solver.solution import uncertified
from tests.helpers import relative_error

KERNEL = np.tril(np.ones((5, 5)))  # Lopsided, so that a flip shows.
COLOURED = np.dstack([KERNEL, 3 * np.eye(5), KERNEL[::-1]])
SCENE = photograph("astronaut", 48, colour=True)
SHOWN = np.s_[2:-2, 2:-2]


def blur(scene, kernel, axes=(0, 1)):
    return scipy.signal.fftconvolve(scene, kernel / kernel.sum(axes, keepdims=True), "valid", axes=axes)


GREY = SCENE[..., 0]
BLURRED = blur(GREY, KERNEL).astype(np.float32)


@pytest.fixture
def posed(monkeypatch):
    """The `Problem` of a call, with no solve to compile."""

    class Posed(Exception):
        pass

    def stop(problem, method, report):
        raise Posed(problem)

    def pose(*arguments, **options):
        with pytest.raises(Posed) as caught:
            pj.deblur(*arguments, **options)
        return caught.value.args[0]

    monkeypatch.setattr(module, "run", stop)
    return pose


@pytest.fixture(scope="module")
def sharp():
    return pj.deblur(BLURRED, KERNEL, mu=1e-4)


def test_the_border_is_as_good_as_unknown_and_the_scale_is_kept(sharp):
    assert pj.psnr(sharp, GREY[SHOWN]) > pj.psnr(BLURRED, GREY[SHOWN]) + 10
    assert sharp.min() >= 0
    levels = (255 * BLURRED).round().astype(np.uint8)
    assert pj.psnr(pj.deblur(levels, KERNEL.astype(np.uint8), mu=0.03) / 255, sharp) > 35


def test_a_signed_quantity_may_be_negative():
    result = pj.deblur(BLURRED - 0.5, KERNEL, mu=1e-4)
    assert pj.psnr(result + 0.5, GREY[SHOWN]) > pj.psnr(BLURRED, GREY[SHOWN]) + 10
    assert result.min() < -0.4


def test_each_channel_is_deblurred_by_its_own_kernel():
    blurred = blur(SCENE, COLOURED)
    result = pj.deblur(blurred, COLOURED, mu=1e-4)
    assert pj.psnr(result, SCENE[SHOWN]) > pj.psnr(blurred, SCENE[SHOWN]) + 10


@pytest.mark.parametrize("psf", [KERNEL, KERNEL[..., None] * [0, 1, 0.5]], ids=["grey", "tinted"])
def test_one_kernel_serves_every_channel(posed, psf):
    problem = posed(blur(SCENE, KERNEL[..., None]), psf)
    planes = jnp.asarray(np.moveaxis(SCENE, 2, 0), jnp.float32)
    assert_allclose(problem.A @ planes, problem.b, atol=1e-5)
    assert_allclose(problem.to_image @ planes, SCENE[SHOWN], atol=1e-6)
    assert_allclose(posed(BLURRED, psf).A @ GREY, BLURRED, atol=1e-5)


def test_a_volume_of_photon_counts(rng):
    scene = np.pad(np.full((4, 5, 6), 900.0), [(4, 4), (5, 4), (3, 6)]) + 100
    psf = rng.random((3, 4, 5))
    counts = rng.poisson(blur(scene, psf, (0, 1, 2)))
    result, truth = pj.deblur(counts, psf, fit=pj.fits.Poisson()), scene[1:-1, 1:-2, 2:-2]
    assert relative_error(result, truth) < 0.25 * relative_error(counts, truth)


def test_a_prior_of_the_pictures_shape_is_told_that_of_the_scene(posed):
    with pytest.raises(ValueError, match=r"must suit the scene, of shape \(48, 48\).*\(44, 44\)"):
        posed(BLURRED, KERNEL, prior=pj.L1(basis=pj.ops.DCT(BLURRED.shape)))
    assert posed(BLURRED, KERNEL, prior=pj.L1(basis=pj.ops.DCT((48, 48)))).A.in_shape == (48, 48)


def test_photons_and_bins_make_counts(posed):
    problem = posed(BLURRED, KERNEL, fit=pj.fits.Poisson(background=3), photons=500, bin=2)
    assert_allclose(problem.b, 500 * BLURRED.reshape(22, 2, 22, 2).sum((1, 3)), rtol=1e-5)
    assert_allclose(problem.A @ np.ones(problem.A.in_shape), 2000, rtol=1e-5)
    assert problem.fit.background.item() == 12
    assert isinstance(posed(BLURRED, KERNEL, photons=500).fit, pj.fits.Poisson)


@pytest.mark.parametrize("factor", [2, 3, 4, 8])
@pytest.mark.parametrize("size", [1, 3, 4, 15, 16])
def test_binning_a_kernel_neither_cuts_nor_shifts_it(size, factor):
    kernel = np.ones(size)
    kernel[0] = size % 2  # It is now symmetric about index size // 2.
    result = binned_kernel(kernel, factor, (0,))
    assert len(result) % 2 == 1
    assert_allclose(result, result[::-1])
    assert_allclose(result.sum() * factor, kernel.sum())


def test_a_binned_picture_gets_sharper_too():
    scene, psf = photograph("camera", 142), np.outer(*[scipy.signal.windows.gaussian(11, 2)] * 2)
    blurred, truth = blur(scene, psf), binned(scene[5:-5, 5:-5], 3, (0, 1))
    result = pj.deblur(blurred, psf, bin=3, mu=1e-4)
    assert pj.psnr(result, truth) > pj.psnr(binned(blurred, 3, (0, 1)), truth) + 5


def test_the_report_and_a_warning_tell_of_binning(monkeypatch, rng):
    def without_a_solve(problem, method, report):
        return uncertified(problem.b, "direct").replace(doubts=problem.doubts)

    monkeypatch.setattr(module, "run", without_a_solve)
    large = rng.random((400, 440), np.float32)
    with pytest.warns(pj.ModelWarning, match="^the picture is binned by 4, .* bin= sets that"):
        result, report = pj.deblur(large, large, report=True)
    assert (result.shape, report.calibration) == ((100, 110), {"bin": 4})
    assert pj.deblur(large, large, bin=1, report=True)[1].calibration == {}


def test_only_a_large_lensless_picture_is_binned_unasked(posed, rng):
    large = rng.random((400, 440), np.float32)
    for picture, psf, bin in ((large, large, 1), (large, KERNEL, None), (large[:300], large[:300], None)):
        problem = posed(picture, psf, bin=bin)
        assert (problem.b.shape, problem.doubts) == (picture.shape, ())


def test_a_trace_makes_the_same_choices(sharp):
    """Of the bound and of a tint. A kernel that a plain call refuses gives no image that passes for one."""
    tinted = KERNEL[..., None] * [0, 1, 0.5]
    pictures, psfs = np.stack([BLURRED, BLURRED - 0.5, BLURRED]), np.stack([tinted, tinted, COLOURED])
    results = jax.jit(jax.vmap(partial(pj.deblur, mu=1e-4)))(pictures, psfs)
    assert pj.psnr(results[0], sharp) > 45
    assert pj.psnr(results[1], pj.deblur(BLURRED - 0.5, KERNEL, mu=1e-4)) > 45
    assert np.isnan(results[2]).all()


def test_derivatives_in_a_signal_and_its_psf_under_a_prior_of_the_users(x64, rng):
    spikes, psf, weights = np.zeros(24), np.array([1.0, 4, 6, 2]), rng.standard_normal(24)
    spikes[[5, 7, 15]] = 1, 2, 3
    signal = scipy.ndimage.convolve(spikes, psf / 13)

    @jax.jit
    @partial(jax.value_and_grad, argnums=(0, 1), has_aux=True)
    def loss(signal, psf):
        result = pj.deblur(signal, psf, prior=pj.L1(), mu=0.003, tol=1e-11, max_iter=50_000)
        return weights @ result, result

    (_, result), gradients = loss(signal, psf)
    assert_allclose(result, spikes, atol=0.02)
    for index, gradient in enumerate(gradients):
        step = [1e-5 * rng.standard_normal(size) * (i == index) for i, size in enumerate((24, 4))]
        ahead, behind = (loss(signal + sign * step[0], psf + sign * step[1])[0][0] for sign in (1, -1))
        assert_allclose(gradient @ step[index], (ahead - behind) / 2, rtol=1e-2)


@pytest.mark.parametrize(
    ("picture", "psf", "options", "message"),
    [
        (KERNEL, BLURRED, {}, "44 × 44, is larger than the picture, 5 × 5; are the two exchanged"),
        (BLURRED, 0 * KERNEL, {}, "do not add up to more than zero"),
        (SCENE, COLOURED * [1, -1, 1], {}, "do not add up to more than zero"),
        (BLURRED, COLOURED, {}, "give the psf in grey"),
        (SCENE, COLOURED * [1, 1, 0], {}, "black in the third"),
        (np.ones((6, 8, 8)), KERNEL, {}, "needs one of 3 axes; for a stack of frames"),
        (BLURRED, np.ones((2, 2, 2)), {}, "needs one of 2 axes$"),
        (BLURRED * np.nan, KERNEL, {}, "picture holds NaN"),
        (BLURRED * 1j, KERNEL, {}, "picture must be real"),
        (BLURRED, 1.0, {}, "psf must be an array"),
        (BLURRED, KERNEL, {"bin": 0}, "bin must be at least 1"),
        (BLURRED, KERNEL, {"spacing": (1, 2, 3)}, "one number for each of 2 axes"),
        (BLURRED, KERNEL, {"spacing": (1, 0)}, "spacing must be positive"),
        (BLURRED, KERNEL, {"spacing": (1, 2), "prior": pj.L1()}, "shapes the default prior"),
        (BLURRED, KERNEL, {"bin": 45}, "too small for bin=45"),
        (BLURRED, KERNEL, {"bin": 2, "fit": pj.fits.Squares(BLURRED)}, "cannot be binned"),
        (BLURRED, KERNEL, {"fit": "poisson"}, "fit must be an instance"),
        (BLURRED, KERNEL, {"fit": pj.fits.Poisson()}, "give photons="),
        (BLURRED, KERNEL, {"photons": 0}, "photons must be positive"),
        (BLURRED, KERNEL, {"photons": 9, "fit": pj.fits.Absolute()}, "photons= is for Poisson"),
        (BLURRED - 0.1, KERNEL, {"photons": 9}, "needs counts"),
    ],
)
def test_bad_input_is_named(picture, psf, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        pj.deblur(picture, psf, **options)


@pytest.mark.parametrize("mode", ["wrap", "constant", "valid"])
def test_a_convolution_with_a_kernel_for_each_channel(mode, tmp_path):
    scene, kernel = SCENE[:9, :8], COLOURED[:, 1:]  # For so small a scene it is wide, and has a whitening.
    A = pj.ops.Convolution(kernel, scene.shape, mode, per_channel=True)
    expected = [
        scipy.signal.convolve(x, k, mode) if mode == "valid" else scipy.ndimage.convolve(x, k, mode=mode)
        for x, k in zip(np.moveaxis(scene, 2, 0), np.moveaxis(kernel, 2, 0), strict=True)
    ]
    pj.files.write_measurements(tmp_path / "m.npz", pj.Measurements(A, np.dstack(expected)))
    stored = pj.files.read_measurements(tmp_path / "m.npz")
    assert_allclose(stored.operator @ scene, stored.b, atol=1e-4)
    if mode == "valid":
        alone = pj.ops.Convolution(kernel[..., 1], scene.shape[:2], mode)
        scales = jax.jit(lambda *operators: [each.whitening()[1] for each in operators])(A, alone)
        assert_allclose(scales[0][..., 1], scales[1], rtol=1e-4)
        with pytest.raises(ValueError, match="the same axis of channels"):
            pj.ops.Convolution(COLOURED, (9, 8, 4), per_channel=True)
