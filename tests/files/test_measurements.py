import random
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

import palmjax as pj
from palmjax.files import FileError, read_measurements, write_measurements
from palmjax.ops.physics.schemes import SCHEMES

# Written by those versions from IMAGE. Every later one must open them as they are: never write them again.
VERSION_1 = Path(__file__).parent / "measurements_v1"
VERSION_3 = Path(__file__).parent / "measurements_v3"
IMAGE = (np.arange(90, dtype=np.float32) ** 2 % 17 / 16).reshape(5, 6, 3)
KINDS = ["scrambled", "hadamard", "fourier", "block", "pixels", "dense", "sparse"]


def by_blocks(matrix, planes):
    (channels, height, width), k = planes.shape, int(matrix.shape[1] ** 0.5)
    padded = np.pad(planes, [(0, 0), (0, -height % k), (0, -width % k)])
    blocks = padded.reshape(channels, -(-height // k), k, -(-width // k), k).transpose(1, 3, 0, 2, 4)
    return blocks.reshape(*blocks.shape[:3], k * k) @ matrix.T


def measure_with_numpy(file, image):
    """The operators as docs/formats.md gives them."""
    planes = np.moveaxis(np.atleast_3d(image), 2, 0)
    channels, height, width = planes.shape
    match str(file["operator"]):
        case "scrambled":
            spectrum = np.fft.fft2(file["signs"] * planes, norm="ortho")
            return (spectrum.real - spectrum.imag).ravel()[file["indices"]]
        case "fourier":
            return np.fft.fft2(planes, norm="ortho").ravel()[file["indices"]]
        case "pixels":
            return planes.ravel()[file["indices"]]
        case "hadamard":
            n = 1 << (height * width - 1).bit_length()
            padded = np.zeros(channels * n)
            padded[file["places"]] = planes.ravel()
            return (padded.reshape(channels, n) @ scipy.linalg.hadamard(n) / n**0.5).ravel()[file["indices"]]
        case "block":
            return by_blocks(file["matrix"], planes).reshape(file["b"].shape)
        case "learned":
            maps = np.moveaxis(by_blocks(file["matrix"], planes), (0, 1), (-2, -1))
            spectrum = np.fft.fft2(file["signs"] * maps, norm="ortho")
            return (spectrum.real - spectrum.imag).ravel()[file["indices"]]
        case "dense":
            return file["matrix"] @ image.ravel()
        case "sparse":
            b = np.zeros_like(file["b"])
            np.add.at(b, file["rows"], file["values"] * image.ravel()[file["columns"]])
            return b


def test_version_3_opens_and_means_what_the_manual_says():
    path, image = VERSION_3 / "learned.npz", np.tile(IMAGE, (4, 3, 1))
    m, stored = read_measurements(path), np.load(path)
    assert (m.scheme, stored["version"]) == ("learned", 3)
    assert_allclose(m.b, measure_with_numpy(stored, image), atol=1e-5)
    assert_allclose(m.operator @ image, m.b, atol=1e-5)


def assert_same(first, second):
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for one, other in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        assert_array_equal(one, other, strict=True)


def edited(kind, **changes):
    members = dict(np.load(VERSION_1 / f"{kind}.npz")) | changes
    np.savez("m.npz", **{name: value for name, value in members.items() if value is not None})
    return "m.npz"


def test_every_scheme_has_a_fixture():
    assert set(SCHEMES) <= {path.stem for path in VERSION_1.parent.glob("measurements_v*/*.npz")}


@pytest.mark.parametrize("kind", KINDS)
def test_version_1_opens_and_means_what_the_manual_says(kind):
    m = read_measurements(VERSION_1 / f"{kind}.npz")
    assert_allclose(m.operator @ IMAGE, m.b, atol=1e-5)
    assert_allclose(measure_with_numpy(np.load(VERSION_1 / f"{kind}.npz"), IMAGE), m.b, atol=1e-5)
    write_measurements("again.npz", m)
    assert_same(read_measurements("again.npz"), m)


@pytest.mark.parametrize("scheme", SCHEMES)
def test_round_trip_of_a_grey_image(scheme, rng):
    image = 2000 * rng.random((35, 40), np.float32)
    m = pj.sense(image, 0.1, scheme=scheme, seed=3)
    write_measurements("m.npz", m)
    assert_same(read_measurements("m.npz"), m)
    assert_allclose(measure_with_numpy(np.load("m.npz"), image), m.b, atol=0.05)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
@pytest.mark.parametrize("bounds", [None, (0, None), (np.zeros((2, 3)), 2)])
def test_a_users_complex_matrix_in_float64(x64, rng, form, bounds):
    matrix = rng.normal(size=(4, 6)) * 1j
    matrix[-1] = 0
    m = pj.Measurements(form(matrix), rng.normal(size=4) + 0j, (2, 3), bounds)
    write_measurements("m.npz", m)
    assert_same(read_measurements("m.npz"), m)


def test_what_cannot_be_written():
    m = read_measurements(VERSION_1 / "pixels.npz")
    for name, value, cause in [
        ("m.npz", pj.Measurements(pj.ops.DCT((2, 2)), np.ones((2, 2))), "not this DCT operator"),
        ("m.npz", jax.tree.map(lambda leaf: leaf[None], m), "one image"),
        ("m.npz", m.replace(b=np.full(m.b.shape, np.nan)), "NaN"),
        ("m.png", m, "written as .npz"),
    ]:
        with pytest.raises(FileError, match=cause):
            write_measurements(name, value)
    assert not list(Path().iterdir())


@pytest.mark.parametrize(
    ("kind", "changes", "cause"),
    [
        ("pixels", {"format": None}, "not a measurement file"),
        ("pixels", {"version": 4, "b": None}, "version 4.*upgrade"),
        ("pixels", {"version": 0}, "no version 0"),
        ("pixels", {"operator": "nufft"}, "'nufft' is unknown"),
        ("pixels", {"b": np.array([{}])}, "pickled"),
        ("pixels", {"b": np.ones(2)}, "b has shape"),
        ("pixels", {"shape": [10**6, 10**6]}, "above the limit"),
        ("pixels", {"shape": [-5, -18]}, "at least 1, but got -5"),
        ("pixels", {"shape": [2, 2]}, "indices must lie"),
        ("pixels", {"indices": np.zeros(22, int)}, "distinct"),
        ("pixels", {"lower": 2.0}, "lower ≤ upper"),
        ("pixels", {"lower": np.inf, "upper": np.inf}, "no room"),
        ("pixels", {"upper": np.ones(7)}, "broadcast"),
        ("scrambled", {"signs": np.zeros((3, 5, 6))}, "±1"),
        ("scrambled", {"signs": None}, "no array named signs"),
        ("block", {"matrix": np.ones((2, 1024))}, "orthonormal"),
        ("dense", {"matrix": np.full((4, 90), np.nan)}, "NaN"),
        ("sparse", {"shape": [2, 2]}, "exceeds"),
        ("sparse", {"rows": np.ones(3)}, "must hold integers"),
    ],
)
def test_faults_are_named(kind, changes, cause):
    with pytest.raises(FileError, match=cause):
        read_measurements(edited(kind, **changes))


def test_narrow_indices_do_not_wrap_round():
    signs = np.ones((1, 255), np.int8)
    path = edited("scrambled", shape=[1, 255], signs=signs, indices=np.int8([127, 3]), b=np.ones(2))
    image = np.arange(255.0)[None] % 7
    assert_allclose(read_measurements(path).operator @ image, measure_with_numpy(np.load(path), image), 1e-3)


@pytest.mark.parametrize("kind", KINDS)
def test_damaged_bytes_give_the_right_value_or_an_error(kind):
    content, chance = (VERSION_1 / f"{kind}.npz").read_bytes(), random.Random(kind)
    expected = read_measurements(VERSION_1 / f"{kind}.npz")
    for _ in range(60):
        at, damaged = chance.randrange(len(content)), bytearray(content)
        damaged[at : at + chance.choice([1, 1, 1, 4, len(content)])] = chance.randbytes(1)
        Path("m.npz").write_bytes(damaged)
        try:
            found = read_measurements("m.npz")
        except FileError:
            continue
        assert_same(found, expected)


@pytest.mark.parametrize("kind", KINDS)
def test_forged_members_give_a_sound_operator_or_an_error(kind):
    file, chance = np.load(VERSION_1 / f"{kind}.npz"), random.Random(kind)
    forgeries = [None, "text", -1, 0.5, 1j, np.nan, True, [], [2**40], np.ones((2, 2)), np.uint64([2**63, 1])]
    for _ in range(40):
        name = chance.choice(file.files)
        nearly = [file[name][None], file[name].ravel()[1:], file[name].ravel()[::-1]]
        try:
            m = read_measurements(path := edited(kind, **{name: chance.choice(forgeries + nearly)}))
        except FileError:
            continue
        image = IMAGE.reshape(m.shape)
        assert_allclose(m.operator @ image, measure_with_numpy(np.load(path), image), atol=1e-5)


def test_other_files_are_read_without_jax():
    code = "import sys; from palmjax.files import read_array, read_image; assert 'jax' not in sys.modules"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
