import jax
import jax.numpy as jnp
import numpy as np
import pytest

import palmjax as pj
from palmjax.learning.network.scope import Scope
from palmjax.mri.equations import Equations, readout_axes
from palmjax.mri.noise import noise_level
from palmjax.mri.series import part_of
from tests.helpers import normal, relative_error
from tests.mri.phantoms import SHAPE, coils, fft, ifft, phantom, phase, scan

MASK = pj.mri.mask(SHAPE, 0.4, calibration=16)
IMAGE, MAPS = phantom() * phase(), coils()
KSPACE = scan(MAPS * IMAGE, MASK, 0.01)


def zero_filling_error(kspace, image=IMAGE):
    return relative_error((MAPS.conj() * ifft(kspace)).sum(0), image)


def test_many_coils_with_given_and_estimated_maps():
    image = pj.mri.reconstruct(KSPACE, MAPS)
    assert image.dtype == np.complex64
    assert relative_error(image, IMAGE) < 0.25 * zero_filling_error(KSPACE)
    coil_images = np.asarray(pj.mri.coil_maps(KSPACE)) * np.asarray(pj.mri.reconstruct(KSPACE))
    assert relative_error(coil_images, MAPS * IMAGE) < 0.35 * zero_filling_error(KSPACE)


@pytest.mark.parametrize(("data", "gain"), [(1e-12, 1), (1e12, 1), (1, 1e4)])
def test_scales_do_not_matter(data, gain):
    scaled = np.asarray(pj.mri.reconstruct(data * KSPACE, gain * MAPS))
    assert relative_error(scaled * gain / data, pj.mri.reconstruct(KSPACE, MAPS)) < 5e-3


@pytest.mark.parametrize("noise", [0.03, 0.2])
def test_automatic_mu_is_near_the_best(noise):
    kspace = scan(MAPS * IMAGE, MASK, noise)
    weights = noise * 2.0 ** np.arange(-4, 2)
    best = min(relative_error(pj.mri.reconstruct(kspace, MAPS, mu=mu), IMAGE) for mu in weights)
    assert relative_error(pj.mri.reconstruct(kspace, MAPS), IMAGE) < 1.25 * best


def test_noise_level_sees_through_padding_and_spikes():
    mask = np.pad(pj.mri.mask((80, 80), 0.5, "lines"), 12)
    kspace = scan(np.zeros((3, *mask.shape)), mask, 0.3)
    kspace[:, mask.any(1).argmax(), 12] = 1e3
    assert float(noise_level(kspace, mask)) == pytest.approx(0.3, rel=0.08)


@pytest.mark.parametrize(
    ("shape", "whole"), [(SHAPE, (0,)), (SHAPE, (1,)), (SHAPE, (0, 1)), ((9, 12, 10), (1,))]
)
def test_whole_lines_give_the_gradient_of_the_plain_equations(shape, whole, rng):
    axes, maps = tuple(range(-len(shape), 0)), coils(shape=shape).astype(np.complex64)
    mask = np.broadcast_to(
        rng.random([1 if axis in whole else n for axis, n in enumerate(shape)]) < 0.5, shape
    )
    mask = mask | (len(whole) == len(shape))
    kspace = scan(maps * phantom(shape) * phase(shape), mask, 0.02, axes)
    stack = pj.mri.Scan(kspace, "c" + "zyx"[-len(shape) :], maps=maps, mask=mask, centred=True).stack
    series, x = part_of(part_of(stack, 0), 0), normal(rng, shape, np.complex64)
    assert readout_axes(series) == tuple(axis - len(shape) for axis in whole)

    @jax.jit
    def gradient(x):
        equations = Equations.of(series, readout_axes(series))
        A = equations.operator(shape)
        return A.adjoint(A.apply(x) - equations.b)

    expected = (maps.conj() * ifft(mask * fft(maps * x, axes) - kspace, axes)).sum(0)
    assert relative_error(gradient(x), expected) < 1e-5


def test_partial_fourier_lines():
    mask = pj.mri.mask(SHAPE, 0.6, "lines") & (np.arange(36)[:, None] > 10)
    kspace = scan(MAPS * IMAGE, mask, 0.01)
    assert relative_error(pj.mri.reconstruct(kspace, MAPS), IMAGE) < 0.4 * zero_filling_error(kspace)


def test_wavelets_and_tv_on_one_coil_of_a_volume():
    shape, axes = (8, 13, 12), (0, 1, 2)
    image = np.pad(np.full((4, 6, 5), 1j), ((2, 2), (3, 4), (4, 3)))
    kspace = scan(image, pj.mri.mask(shape, 0.5, calibration=4), axes=axes)
    found = pj.mri.reconstruct(kspace, axes="zyx", prior="tv+wavelet")
    assert relative_error(found, image) < 0.3 * relative_error(ifft(kspace, axes), image)


def test_nonneg_recovers_a_real_image_or_the_magnitude_of_a_smoothly_phased_one():
    kspace = np.fft.ifftshift(MASK) * np.fft.fft2(phantom(), norm="ortho")
    image = pj.mri.reconstruct(kspace, centred=False, nonneg=True)
    assert image.dtype == np.float32
    assert image.min() >= 0
    assert relative_error(image, phantom()) < 0.01
    assert relative_error(pj.mri.reconstruct(scan(IMAGE, MASK, 0.01), nonneg=True), phantom()) < 0.1


def test_full_sampling_gives_the_plain_image(rng):
    image = normal(rng, SHAPE, np.complex64)
    found, report = pj.mri.reconstruct(fft(image), report=True)
    assert relative_error(found, image) < 1e-5
    assert (report.method, report.mu, report.holdout, report.warnings) == ("direct", None, None, [])
    assert relative_error(pj.mri.reconstruct(fft(3 * MAPS * image), 3 * MAPS), image) < 1e-5
    padded = np.pad(fft(image)[4:-4], ((4, 4), (0, 0)))
    assert relative_error(pj.mri.reconstruct(padded), ifft(padded)) < 1e-5


def test_slices_are_independent_in_any_layout_and_the_strongest_is_validated():
    other = scan(3 * MAPS * phantom(shift=0.3), pj.mri.mask(SHAPE, 0.5, seed=1), 0.05)
    stack, shares = np.stack([KSPACE, 0 * other, other]).transpose(2, 0, 3, 1), []
    images, report = pj.mri.reconstruct(
        stack,
        MAPS.transpose(1, 2, 0),
        axes="ysxc",
        report=True,
        progress=lambda share, _: shares.append(share),
    )
    images = np.asarray(images)
    assert images.shape == (36, 3, 31)
    assert not images[:, 1].any()
    for i, kspace in ((0, KSPACE), (2, other)):
        image, alone = pj.mri.reconstruct(kspace, MAPS, report=True)
        np.testing.assert_array_equal(images[:, i], image)
        np.testing.assert_array_equal(pj.mri.reconstruct(kspace, MAPS, mu=alone.mu), image)
        assert report.slices.mu[i] == alone.mu
    assert np.isnan(report.slices.mu[1])
    assert (report.holdout, report.noise, report.warnings) == (alone.holdout, alone.noise, [])
    assert shares == sorted(shares)
    assert shares[-1] == 1


@pytest.mark.parametrize("noise", [0.03, 0.8])
def test_the_report_tells_the_noise_and_does_not_take_it_for_a_mismatch(noise):
    _, report = pj.mri.reconstruct(1e4 * scan(MAPS * IMAGE, MASK, noise), MAPS, report=True)
    assert report.noise == pytest.approx(1e4 * noise, rel=0.15)
    assert (report.holdout > 0.9) == (noise > 0.5)
    assert report.warnings == []


def test_wrong_maps_are_noticed():
    with pytest.warns(pj.ModelWarning) as caught:
        _, wrong = pj.mri.reconstruct(KSPACE, np.roll(MAPS, 1, 0), report=True)
    assert "check the coil maps" in str(caught[-1].message)
    assert caught[-1].filename == __file__
    assert wrong.holdout > 5 * pj.mri.reconstruct(KSPACE, MAPS, report=True)[1].holdout


def test_a_given_mask_undersamples():
    full = scan(MAPS * IMAGE, 1, 0.01)
    for mask in (MASK, MASK[None].astype(int)):
        assert (
            relative_error(pj.mri.reconstruct(full, MAPS, mask=mask), pj.mri.reconstruct(KSPACE, MAPS)) < 1e-6
        )


def test_own_prior_and_its_gradient_match_the_closed_form():
    """With every sample, an ℓ1 prior shrinks each pixel by μ."""
    image = (phantom() + 0.05) * phase()

    def total(mu):
        return jnp.abs(pj.mri.reconstruct(fft(image), prior=pj.L1(), mu=mu, tol=1e-5)).sum()

    value, slope = jax.jit(jax.value_and_grad(total))(0.4)
    assert value == pytest.approx(np.maximum(np.abs(image) - 0.4, 0).sum(), rel=1e-3)
    assert slope == pytest.approx(-np.sum(np.abs(image) > 0.4), rel=1e-3)


def test_jit_and_vmap_with_traced_masks():
    batch = np.stack([KSPACE, scan(MAPS * IMAGE, 1)])
    images = jax.jit(jax.vmap(lambda kspace: pj.mri.reconstruct(kspace, MAPS)))(batch)
    assert relative_error(images[0], pj.mri.reconstruct(KSPACE, MAPS)) < 2e-3
    assert relative_error(images[1], IMAGE) < 1e-5


def test_a_network_runs_in_place_of_the_solver():
    net = pj.Unrolled(layers=150, prior=pj.TV(bounds=(0, None)), mu=0.02).replace(scope=Scope(0.4, 0.4))
    assert relative_error(pj.mri.reconstruct(KSPACE, MAPS, model=net), IMAGE) < 0.5 * zero_filling_error(
        KSPACE
    )
    with pytest.raises(ValueError, match="trained for scrambled"):
        pj.mri.reconstruct(KSPACE, MAPS, model=net.replace(scope=Scope(0.4, 0.4, ("scrambled",))))


def test_a_real_prior_keeps_the_complex_image_of_a_fully_sampled_slice():
    stack = np.stack([scan(phantom(), MASK), scan(1j * phantom(), 1, 1e-4)])
    images = np.asarray(pj.mri.reconstruct(stack, axes="syx", prior=pj.TV(bounds=(0, 2))))
    assert relative_error(images, [phantom(), 1j * phantom()]) < 0.02


def test_kspace_that_looks_uncentred_is_refused_until_its_origin_is_given():
    image = IMAGE + 0.01 * np.eye(*SHAPE)
    kspace = np.fft.fft2(image, norm="ortho")
    with pytest.raises(ValueError, match=r"strongest in its corners.*centred=False"):
        pj.mri.reconstruct(kspace)
    assert relative_error(pj.mri.reconstruct(kspace, centred=False), image) < 0.01
    with pytest.warns(UserWarning, match="strongest in its corners"):
        pj.mri.reconstruct(kspace, centred=True)


@pytest.mark.parametrize("no", [np.False_, 0])
def test_any_false_value_means_uncentred(no):
    kspace = np.fft.fft2(MAPS * IMAGE + 1e-6 * np.eye(*SHAPE), norm="ortho")
    assert relative_error(pj.mri.reconstruct(kspace, MAPS, centred=no), IMAGE) < 0.01
    np.testing.assert_array_equal(
        pj.mri.coil_maps(kspace, centred=no), pj.mri.coil_maps(kspace, centred=False)
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"kspace": 0 * KSPACE, "axes": "cyx"}, "only zeros"),
        ({"kspace": KSPACE * np.nan}, "kspace holds NaN"),
        ({"kspace": np.ones(9)}, "at least two axes"),
        ({"axes": "cx"}, "one letter for each axis"),
        ({"axes": "ccx"}, "may not repeat"),
        ({"axes": "csx"}, "two or three axes"),
        ({"maps": MAPS[:3]}, "maps has shape"),
        ({"maps": 0 * MAPS}, "maps holds only zeros"),
        ({"mask": MASK.T}, "mask has shape"),
        ({"mask": MASK / 2}, "true and false"),
        ({"prior": "l1"}, "prior must be one of"),
        ({"prior": "tv+time"}, "needs frames or echoes"),
        ({"shape": SHAPE}, "describe a trajectory"),
        ({"noise": "pink"}, "noise must be"),
        ({"sets": 4}, "more than 4 coils"),
        ({"noise": np.ones((3, 50))}, "4 coils on its first or last"),
        ({"noise": np.triu(np.ones((4, 4)))}, "no covariance"),
        ({"noise": np.ones((4, 5))}, "needs 16 or more"),
        ({"mu": -1}, "mu must be"),
        ({"mu": "best"}, "'auto'"),
        ({"model": pj.Unrolled(2), "mu": 1}, "leave out mu"),
    ],
)
def test_bad_input(arguments, message):
    with pytest.raises(ValueError, match=message):
        pj.mri.reconstruct(**{"kspace": KSPACE} | arguments)
