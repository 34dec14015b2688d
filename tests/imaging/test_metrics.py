import jax
import numpy as np
import pytest
from skimage import metrics

from palmjax.imaging.metrics import psnr, rmse, ssim


def test_scores_match_scikit_image_and_closed_forms(rng):
    image, reference = rng.random((2, 16, 16, 3))
    assert psnr(image, reference) == pytest.approx(
        metrics.peak_signal_noise_ratio(reference, image), rel=1e-5
    )
    assert rmse(np.uint8([0, 0]), np.uint8([200, 200])) == 200
    # Two flat images differ only in SSIM's luminance term.
    assert ssim(np.full((16, 16), 0.2), np.full((16, 16), 0.6)) == pytest.approx(0.2401 / 0.4001, rel=1e-5)


def test_ssim_takes_colour_by_channel_and_a_volume_as_a_whole(rng):
    image, reference = rng.random((2, 12, 12, 12))
    by_slice = [ssim(image[..., at], reference[..., at]) for at in range(12)]
    assert ssim(image[..., :3], reference[..., :3]) == pytest.approx(np.mean(by_slice[:3]))
    assert ssim(image.T, reference.T) == pytest.approx(ssim(image, reference))
    assert ssim(1j * image[0, 0], image[0, 0]) == pytest.approx(1)
    with pytest.raises(ValueError, match="11 samples along each axis"):
        ssim(image[:1], reference[:1])
    with pytest.raises(TypeError, match="ssim needs concrete values"):
        jax.vmap(ssim)(image, reference)


def test_shapes_must_agree():
    with pytest.raises(ValueError, match=r"shape \(2, 1\), but the reference has shape \(2,\)"):
        psnr(np.ones((2, 1)), np.ones(2))
