import numpy as np
import pytest
from numpy.testing import assert_allclose

from palmjax.cli.tasks.pictures import save_image, scores
from palmjax.files import read_array
from palmjax.files.errors import FileWarning

RAMP = np.linspace(0, 1, 144, dtype=np.float32).reshape(12, 12)


@pytest.mark.parametrize(("black", "white"), [(0, 2000), (0, 1.5), (-0.5, 1)])
def test_a_picture_is_scaled_with_a_note_and_never_clipped(black, white):
    with pytest.warns(FileWarning, match=f"shows {black} as black and {white} as white"):
        save_image("a.png", black + (white - black) * RAMP)
    assert_allclose(read_array("a.png"), RAMP, atol=1 / 255)


def test_overshoot_beyond_known_bounds_is_no_other_scale():
    save_image("a.png", 1.1 * RAMP, bounds=(0, 1))
    assert_allclose(read_array("a.png"), (1.1 * RAMP).clip(0, 1), atol=1 / 255)


@pytest.mark.parametrize("name", ["a.tif", "a.npy"])
def test_other_formats_keep_the_scale(name):
    save_image(name, 2000 * RAMP)
    assert_allclose(read_array(name), 2000 * RAMP)


def test_a_picture_too_dark_to_see_gets_a_note():
    with pytest.warns(FileWarning, match="nearly black"):
        save_image("a.png", RAMP / 1000)


def test_a_picture_of_a_complex_image_is_its_magnitude():
    with pytest.warns(FileWarning, match="magnitude"):
        save_image("a.png", 1j * RAMP)
    assert_allclose(read_array("a.png"), RAMP, atol=1 / 255)


@pytest.mark.parametrize("scale", [1, 2000])
def test_scores_follow_the_scale_of_the_reference(scale):
    found = scores(scale * (RAMP + 0.1), scale * RAMP)
    assert (found["psnr"], found["rmse"]) == pytest.approx((20, scale / 10), rel=1e-4)
