"""The defaults for a signal, for denoising and for a microscope."""

import numpy as np
import pytest
import scipy.signal

import palmjax as pj
from experiments.photographs import photograph
from palmjax.core.compiling import interpreted
from palmjax.solver.tuning.noise import white_level

pytestmark = pytest.mark.filterwarnings("error::palmjax.ConvergenceWarning", "error::palmjax.ModelWarning")

TIMES = np.arange(2048)
PULSES = np.float32(1000 + 200 * np.exp(-(((TIMES % 256 - 100) / 12) ** 2)) + 30 * np.sin(TIMES / 90))
STEPS = np.float32(np.repeat([0, 3, -1, 2, 5, 1, 4, 0, 2, -2, 1, 3, 0, 4, 2, 0], 128))


def snr(x, signal):
    return 10 * np.log10(signal.var() / np.mean((np.asarray(x) - signal) ** 2))


def sampled(signal, rng):
    """Measurements of 30 % of the samples, and the SNR of linear interpolation between them."""
    kept = np.sort(rng.permutation(2048)[:614])
    m = pj.Measurements(pj.ops.Select(kept, 2048), signal[kept])
    return m, snr(np.interp(TIMES, kept, signal[kept]), signal)


@pytest.mark.optimised
def test_a_smooth_signal_beats_linear_interpolation(rng):
    m, linear = sampled(PULSES, rng)
    x, report = pj.reconstruct(m, report=True)
    assert report.calibration["order"] == 2
    assert snr(x, PULSES) > linear


def test_wavelet_weights_leave_the_level_of_a_signal_alone(rng):
    (m, _), W = sampled(PULSES, rng), pj.ops.Wavelet(2048)
    weighted, even = (
        pj.solve(m.operator, m.b, mu=1, prior=pj.L1(w, basis=W), tol=0.03).x
        for w in (W.weights(), np.ones(2048))
    )
    assert snr(weighted, PULSES) > 20 > 0 > snr(even, PULSES)


def test_a_real_ecg_beats_linear_interpolation(data_folder, rng):
    ecg = np.float32(np.load(data_folder / "instruments/ecg.npy")[:2048])
    m, linear = sampled(ecg, rng)
    assert snr(pj.reconstruct(m), ecg) > linear


@pytest.mark.parametrize(("signal", "order"), [(STEPS, 1), (PULSES, 2)])
def test_a_noisy_signal_gets_the_order_that_suits_it(signal, order, rng):
    noisy = signal + np.float32(0.1 * signal.std() * rng.standard_normal(2048))
    m = pj.Measurements(pj.ops.Identity(2048), noisy)
    x, report = pj.reconstruct(m, report=True)
    assert report.calibration["order"] == order
    assert report.noise == pytest.approx(0.1 * signal.std(), rel=0.1)
    others = [pj.reconstruct(m, mu=factor * report.mu) for factor in (0.5, 2)]
    assert snr(x, signal) > max(snr(other, signal) for other in others) - 0.2


@pytest.mark.parametrize("sigma", [0.02, 0.1])
def test_denoising_is_near_the_best_mu(sigma, rng):
    image = photograph("camera", 96)
    m = pj.Measurements(pj.ops.Identity(image.shape), np.float32(rng.normal(image, sigma)), bounds=(0, 1))
    best = max(pj.psnr(pj.reconstruct(m, mu=mu), image) for mu in sigma * np.geomspace(0.2, 1.5, 9))
    assert pj.psnr(pj.reconstruct(m), image) > best - 0.2


def test_the_noise_is_found_beside_edges_and_saturation(rng):
    level, volume = interpreted()(white_level), np.kron(rng.random((3, 3, 3)), np.ones((11, 11, 11)))
    noisy = np.float32(rng.normal(volume, 0.02))
    for each in (noisy, 1e-30 * noisy, np.where(np.arange(33) < 12, 1, noisy)):
        assert level(each) / each[..., 12:].max() == pytest.approx(0.02 / noisy[..., 12:].max(), rel=0.1)
    assert level(noisy[0, :16, :16]) is None


def test_the_spacing_of_slices_sharpens_a_volume(rng):
    z, y, x = np.indices((12, 28, 28)) * np.reshape([4, 1, 1], (3, 1, 1, 1))
    scene = np.float32(sum((z - c) ** 2 + (y - d) ** 2 + (x - d) ** 2 < 36 for c, d in ((14, 9), (30, 18))))
    psf = np.einsum("i,j,k", [0.2, 1, 0.2], *[scipy.signal.windows.gaussian(5, 1.2)] * 2)
    stack = np.float32(rng.normal(scipy.signal.convolve(scene, psf / psf.sum(), "valid"), 0.05))
    plain, spaced, metres = (
        pj.deblur(stack, psf, spacing=each) for each in ((1, 1, 1), (4, 1, 1), (4e-7, 1e-7, 1e-7))
    )
    truth = scene[1:-1, 2:-2, 2:-2]
    assert pj.psnr(spaced, truth) > pj.psnr(plain, truth) + 0.3
    assert pj.psnr(metres, spaced) > 50


@pytest.mark.optimised
def test_a_model_that_is_slightly_off_is_not_smoothed_for_it(data_folder):
    bars = np.load(data_folder / "instruments/microscope_bars.npz")
    A = pj.ops.Convolution(bars["psf"] / bars["psf"].sum(), bars["volume"].shape)
    x = pj.solve(A, bars["volume"], mu="auto", prior=pj.TV((0, None)), tol=0.03).x
    assert np.corrcoef(np.ravel(x), bars["truth"].ravel())[0, 1] > 0.66
