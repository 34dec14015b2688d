import numpy as np
import pytest

from palmjax.files import FileError, write_array
from palmjax.files.errors import FileWarning
from palmjax.files.kspace import Convention, arrange_image, read_kspace, read_maps
from tests.helpers import normal


@pytest.mark.parametrize(
    ("name", "shape", "convention"),
    [
        ("k.cfl", (6, 5), ("BART", "xy")),
        ("k.cfl", (1, 6, 5, 2, 1, 3), ("BART", "xyzcse")),
        ("k.h5:kspace", (3, 6, 5), ("fastMRI", "syx")),
        ("k.h5:kspace", (3, 2, 6, 5), ("fastMRI", "scyx")),
        ("k.h5:data", (3, 6, 5), None),
        ("k.mat:kspace", (3, 6, 5), None),
    ],
)
def test_conventions(tmp_path, name, shape, convention):
    write_array(tmp_path / name, np.ones(shape, np.complex64))
    assert read_kspace(tmp_path / name)[1] == convention


def test_real_numbers_are_suspect(tmp_path):
    np.save(tmp_path / "pairs.npy", np.ones((6, 5, 2)))
    with pytest.raises(FileError, match="in pairs"):
        read_kspace(tmp_path / "pairs.npy")
    np.save(tmp_path / "image.npy", np.ones((6, 5)))
    with pytest.raises(FileError, match="as an image does"):
        read_kspace(tmp_path / "image.npy")


def test_maps_take_the_layout_of_kspace(tmp_path, rng):
    maps = normal(rng, (5, 5, 5), np.complex64)  # A cube, so that only the convention tells the coils.
    write_array(tmp_path / "m.cfl", maps.transpose(1, 2, 0)[:, :, None])
    write_array(tmp_path / "m.npy", maps)
    for name in ("m.cfl", "m.npy"):
        np.testing.assert_array_equal(read_maps(tmp_path / name, "scyx", (2, 5, 5, 5)), [maps, maps])
    with pytest.raises(FileError, match="do not fit"):
        read_maps(tmp_path / "m.npy", "cyx", (4, 5, 5))


def test_only_the_first_set_of_maps_is_used(tmp_path, rng):
    sets = normal(rng, (6, 5, 1, 3, 2), np.complex64)
    write_array(tmp_path / "m.cfl", sets)
    with pytest.warns(FileWarning, match="2 sets"):
        np.testing.assert_array_equal(read_maps(tmp_path / "m.cfl", "xyzc", (6, 5, 1, 3)), sets[..., 0])


def test_bart_gets_its_own_axes(rng):
    stack = normal(rng, (3, 6, 5))
    arranged = arrange_image("x.cfl", stack, "scyx", None)
    assert arranged.shape == (6, 5, *(1,) * 11, 3)
    np.testing.assert_array_equal(arranged.squeeze(), stack.transpose(1, 2, 0))
    image, bart = np.ones((1, 6, 5, 1, 3)), Convention("BART", "xyzcss")
    assert arrange_image("x.cfl", image, bart.axes, bart).shape == (1, 6, 5, 1, 1, 3)
    assert arrange_image("x.npy", image, bart.axes, bart).shape == (6, 5, 3)
