import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

from palmjax.files import (
    FileError,
    FileWarning,
    ImageInfo,
    check_result_output,
    read_array,
    read_finite_image,
    write_result,
)
from palmjax.files.formats.raster import PixelSize

RAMP = np.linspace(0, 1, 144, dtype=np.float32).reshape(12, 12)


@pytest.mark.parametrize(("black", "white"), [(0, 2000), (0, 1.5), (-0.5, 1)])
def test_a_picture_is_scaled_with_a_note_and_never_clipped(black, white):
    with pytest.warns(FileWarning, match=f"shows {black} as black and {white} as white"):
        write_result("a.png", black + (white - black) * RAMP)
    assert_allclose(read_array("a.png"), RAMP, atol=1 / 255)


def test_overshoot_beyond_known_bounds_is_no_other_scale():
    write_result("a.png", 1.1 * RAMP, bounds=(0, 1))
    assert_allclose(read_array("a.png"), (1.1 * RAMP).clip(0, 1), atol=1 / 255)


@pytest.mark.parametrize("name", ["a.tif", "a.npy"])
def test_other_formats_keep_the_scale(name):
    write_result(name, 2000 * RAMP)
    assert_allclose(read_array(name), 2000 * RAMP)


def test_a_picture_too_dark_to_see_gets_a_note():
    with pytest.warns(FileWarning, match="nearly black"):
        write_result("a.png", RAMP / 1000)


def test_a_picture_of_a_complex_image_is_its_magnitude():
    with pytest.warns(FileWarning, match="magnitude"):
        write_result("a.png", 1j * RAMP)
    assert_allclose(read_array("a.png"), RAMP, atol=1 / 255)


def test_a_volume_gives_pages_with_their_spacing_or_slices_side_by_side():
    volume = np.stack([RAMP, RAMP.T, 1 - RAMP])
    write_result("a.tif", 2000 * volume, like=ImageInfo(pixel=PixelSize(1, 1, "um", 3)).binned(2, axes=3))
    assert_allclose(read_finite_image("a.tif", volume=True)[0], 2000 * volume)
    with tifffile.TiffFile("a.tif") as file:
        assert (file.imagej_metadata["spacing"], file.pages[0].resolution) == (6, (0.5, 0.5))
    write_result("a.png", volume)
    assert_allclose(read_array("a.png"), np.block([[RAMP, RAMP.T], [1 - RAMP, 0 * RAMP]]), atol=1 / 255)


@pytest.mark.parametrize(
    ("name", "shape", "dtype"),
    [
        ("a.png", (9,), float),
        ("a.tif", (2, 4, 4, 4), float),
        ("a.tif", (4, 4), complex),
        ("a.webp", (400, 9, 900), float),
    ],
)
def test_what_a_picture_cannot_hold_is_refused_beforehand(name, shape, dtype):
    with pytest.raises(FileError, match=name):
        check_result_output(name, shape=shape, dtype=dtype)
