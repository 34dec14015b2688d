"""Files written by other programs, from the test suites of PngSuite, SciPy, MAT.jl and others."""

import warnings

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from palmjax.files import read_array, read_image

A = [[1, 2, 3, 4, 5], [2, 0, 0, 0, 0], [3, 0, 0, 0, 0]]
THETA = np.arange(9)[None] * np.pi / 4
ARRAYS = {
    "mat/testmatrix_4.2c_SOL2.mat": np.float64(A),
    "mat/testmatrix_6.1_SOL2.mat": np.float64(A),
    "mat/testmatrix_7.4_GLNX86.mat": np.float64(A),
    "mat/testcomplex_7.4_GLNX86.mat": np.exp(1j * THETA),
    "mat/test3dmatrix_7.4_GLNX86.mat": np.arange(1.0, 25).reshape((2, 3, 4), order="F"),
    "mat/testsparse_7.4_GLNX86.mat": np.float64(A),
    "mat/testmulti_7.4_GLNX86.mat:a": np.float64(A),
    "mat/testmulti_7.4_GLNX86.mat:theta": THETA,
    "mat/testhdf5_7.4_GLNX86.mat": THETA,
    "mat/v73_array.mat:a1x2": [[1.0, 2]],
    "mat/v73_array.mat:a2x1": [[1.0], [2]],
    "mat/v73_array.mat:a2x2": [[1.0, 3], [4, 2]],
    "mat/v73_array.mat:a2x2x2": np.dstack([[[1.0, 3], [4, 2]], [[1, 2], [3, 4]]]),
    "mat/v73_array.mat:empty": np.empty((0, 0)),
    "mat/v73_complex.mat": [[1, -1, 1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j, 1j]],
    "mat/gpl/testfile1.mat:data.arr_two_three": [[1.0, 2], [3, 4], [5, 6]],
    "mat/gpl/testfile1.mat:data.arr_float": np.float32([[1.1, 1.2, 0.3], [2, 3, 4]]),
    "mat/gpl/testfile1.mat:data.complex_": [[2 + 3j]],
    "mat/gpl/testfile1.mat:secondvar": [[1.0, 2, 3, 4]],
    "mtx/nist_ex1.mtx": [
        [1, 0, 0, 6, 0],
        [0, 10.5, 0, 0, 0],
        [0, 0, 0.015, 0, 0],
        [0, 250.5, 0, -280, 33.32],
        [0, 0, 0, 0, 12],
    ],
    "mtx/row_3by4.mtx": [[1, 2, 3, 4], [0] * 4, [0] * 4],
    "mtx/coordinate_symmetric_row.mtx": [[0.0, 0, 10], [0, 0, 20], [10, 20, 30]],
    "mtx/eye3_pattern.mtx": np.eye(3),
    "mtx/2col_array.mtx": [[10.0, 20], [11, 21], [12, 22]],
}
# The largest sample, then the samples of pixel [5, 20], or of [1, 1] in the smallest images.
PNGS = {
    "basn0g01": (1, [1]),
    "basn0g02": (3, [2]),
    "basn0g04": (15, [6]),
    "basn0g08": (255, [180]),
    "basi0g08": (255, [180]),
    "basn0g16": (65535, [48640]),
    "basn2c08": (255, [255, 255, 75]),
    "basi2c08": (255, [255, 255, 75]),
    "basn2c16": (65535, [23254, 54965, 0]),
    "basn3p01": (255, [238, 255, 34]),
    "basn3p02": (255, [0, 0, 255]),
    "basn3p04": (255, [0, 255, 68]),
    "basn3p08": (255, [0, 85, 85]),
    "basn4a08": (255, [213, 164]),
    "basn4a16": (65535, [37448, 21141]),
    "basn6a08": (255, [255, 159, 7, 164]),
    "basn6a16": (65535, [18724, 65535, 0, 21141]),
    "tbbn3p08": (255, [81, 7, 7, 255]),
    "s03n3p01": (255, [255, 119, 0]),
    "s09n3p02": (255, [255, 119, 0]),
}


@pytest.mark.parametrize("name", ARRAYS)
def test_arrays(public_data, name):
    array = read_array(public_data / "formats" / name)
    assert_allclose(
        array.toarray() if scipy.sparse.issparse(array) else array, ARRAYS[name], atol=1e-15, strict=True
    )


@pytest.mark.parametrize("name", PNGS)
def test_png(public_data, name):
    largest, samples = PNGS[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        image = read_image(public_data / f"formats/png/{name}.png")
    has_alpha = len(samples) in (2, 4)
    assert len(caught) == has_alpha
    expected = np.divide(samples, largest)
    if has_alpha:
        expected = expected[:-1] * expected[-1] + 1 - expected[-1]
    pixel = image[5, 20] if len(image) == 32 else image[1, 1]
    assert pixel.shape == expected.squeeze().shape
    assert_allclose(pixel, expected, atol=1e-6)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif(public_data, orientation):
    image = read_image(public_data / f"formats/exif/Landscape_{orientation}.jpg")
    assert image.shape == (1200, 1800, 3)
    corners = [image[:100, :100], image[:100, -100:], image[-100:, :100], image[-100:, -100:]]
    expected = [[131, 173, 226], [52, 50, 50], [33, 45, 52], [16, 15, 15]]
    assert_allclose(255 * np.mean(corners, axis=(1, 2), dtype=float), expected, atol=1)


def test_set11_is_grey_although_two_have_palettes(public_data):
    assert [read_image(path).ndim for path in (public_data / "images/set11").iterdir()] == [2] * 11


def test_coil_maps_from_bart(public_data):
    maps = read_array(public_data / "mri/head8_maps.cfl")
    assert maps.shape == (230, 180, 1, 8)
    assert_allclose(np.linalg.norm(maps[100:130, 80:100], axis=-1), 1, atol=1e-3)
