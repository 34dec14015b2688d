"""The shipped network for any instrument, on a photograph that it was not trained on."""

import numpy as np
import pytest
import scipy.ndimage
import scipy.signal
from skimage import data

import palmjax as pj
from palmjax.learning.network.estimate import white_equations
from palmjax.ops.transforms.enlarging import Enlarge
from tests.helpers import relative_error
from tests.mri.phantoms import coils, phase, scan

IMAGE = np.float32(data.camera()[60:252, 160:352].reshape(48, 4, 48, 4).mean((1, 3)) / 255)


@pytest.fixture
def mirrors(rng):
    matrix = np.float32(rng.random((700, IMAGE.size)) < 0.5)
    return matrix, pj.Measurements(matrix, matrix @ IMAGE.ravel(), IMAGE.shape)


def test_it_beats_total_variation_on_mirrors_at_any_scale(mirrors, rng):
    matrix, m = mirrors
    image, report = pj.reconstruct(m, model="natural", report=True)
    assert pj.psnr(image, IMAGE) > pj.psnr(pj.reconstruct(m), IMAGE) + 0.5
    unseen = np.float32(rng.random((700, IMAGE.size)) < 0.5)
    actual = np.mean((unseen @ np.ravel(image - IMAGE)) ** 2) ** 0.5 / np.std(m.b)
    assert actual < report.holdout < 2 * actual
    scaled = pj.Measurements(1e-3 * matrix, 1e3 * m.b, IMAGE.shape)
    assert relative_error(pj.reconstruct(scaled, model="natural") / 1e6, image) < 5e-3


@pytest.mark.filterwarnings("ignore:the model predicts little")
def test_a_network_that_predicts_worse_than_total_variation_is_reported(mirrors):
    with pytest.warns(pj.ModelWarning, match="worse than total variation"):
        pj.reconstruct(mirrors[1], model=pj.Unrolled(1), report=True)


def test_it_deblurs_and_denoises_without_being_told_the_noise(rng):
    kernel = np.eye(5, dtype=np.float32) / 5
    picture = scipy.signal.convolve(IMAGE, kernel, "valid") + 0.01 * rng.standard_normal((44, 44))
    sharp = pj.reconstruct(
        pj.Measurements(pj.ops.Convolution(kernel, IMAGE.shape, "valid"), picture), model="natural"
    )
    assert pj.psnr(sharp[2:-2, 2:-2], IMAGE[2:-2, 2:-2]) > pj.psnr(picture, IMAGE[2:-2, 2:-2]) + 5
    noisy = IMAGE + 0.1 * rng.standard_normal(IMAGE.shape)
    assert (
        pj.psnr(pj.reconstruct(pj.Measurements(pj.ops.Identity(IMAGE.shape), noisy), model="natural"), IMAGE)
        > 25
    )


def test_it_takes_complex_images_from_coils():
    truth, maps = IMAGE * phase(IMAGE.shape), coils(4, IMAGE.shape)
    kspace = scan(maps * truth, pj.mri.mask(IMAGE.shape, 0.3, calibration=12), 0.005)
    assert relative_error(pj.mri.reconstruct(kspace, maps, model="natural"), truth) < 0.06


def test_fits_become_plain_equations(rng):
    net, matrix, x = pj.shipped_model("natural"), rng.random((30, 16)), rng.random((4, 4))
    weights, b = np.append(rng.random(29), 0), matrix @ x.ravel()
    operator = pj.Measurements(matrix, b, (4, 4)).operator
    for fit, given in [
        (pj.fits.Squares(weights, offset=True), np.append(b[:-1] + 7, 1e6)),
        (pj.fits.Poisson(3.0), b + 3),
    ]:
        A, plain = white_equations(net, operator, np.float32(given), fit)
        np.testing.assert_allclose(A @ x, plain, atol=1e-5)
    with pytest.raises(ValueError, match="not Huber"):
        white_equations(net, operator, b, pj.fits.Huber(1.0))


def test_few_views_of_an_object_in_air_go_to_a_coarser_grid(rng):
    scene = np.pad(IMAGE.repeat(2, 0).repeat(2, 1), ((31, 32), (31, 32)))
    seen, unseen = (pj.ops.Radon(scene.shape, np.pi * (np.arange(5) + turn) / 5, 159) for turn in (0, 0.5))
    sinogram = seen @ scene + 0.05 * rng.standard_normal(seen.out_shape, np.float32)
    image = pj.reconstruct(pj.Measurements(seen, sinogram, bounds=(0, None)), model="natural")
    assert (image.shape, image.min()) == (scene.shape, 0)
    assert relative_error(seen @ image, sinogram) < 0.03
    assert relative_error(unseen @ image, unseen @ scene) < 0.15


@pytest.mark.parametrize("shape", [(6, 7), (5, 4, 3)])
def test_enlarging_is_bilinear(shape, rng):
    enlarge = Enlarge(shape)
    x = rng.random(enlarge.in_shape)
    doubled = scipy.ndimage.zoom(x, (2, 2, 1)[: x.ndim], order=1, mode="nearest", grid_mode=True)
    np.testing.assert_allclose(enlarge @ x, doubled[: shape[0], : shape[1]], atol=1e-6)
    pj.testing.check_operator(enlarge)


def test_learned_patterns_beat_random_ones():
    image = np.float32(data.camera()[60:252, 160:352].reshape(64, 3, 64, 3).mean((1, 3)) / 255)
    learned, random = (
        pj.psnr(pj.reconstruct(pj.sense(image, 0.1, scheme=scheme), model="natural"), image)
        for scheme in ("learned", "block")
    )
    assert learned > random + 1
