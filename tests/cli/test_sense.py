import csv
import typing
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from PIL import Image

from palmjax.cli.commands.options import SchemeName
from palmjax.files import read_image, read_measurements, write_image
from palmjax.ops.physics.schemes import SCHEMES


@pytest.fixture
def photo(rng):
    def write(name, shape=(12, 16)):
        Path(name).parent.mkdir(exist_ok=True)
        write_image(name, rng.random(shape))

    return write


def assert_measures(measurements, image):
    m = read_measurements(measurements)
    assert_allclose(m.operator @ image, m.b, atol=1e-5)


def test_every_scheme_is_offered():
    assert set(typing.get_args(SchemeName)) == set(SCHEMES)


def test_one_image(palmjax, photo):
    photo("a.png")
    result = palmjax("sense a.png -o a.npz --ratio 0.5 --scheme pixels --json").json
    assert (result["measurements"], result["scheme"]) == (96, "pixels")
    assert_measures("a.npz", read_image("a.png"))
    palmjax("sense a.png -o b.npz --ratio 0.5 --scheme pixels --seed 1")
    assert (np.load("a.npz")["indices"] != np.load("b.npz")["indices"]).any()


def test_grey_and_a_note_of_what_is_lost(palmjax):
    Image.new("RGBA", (16, 12), (0, 0, 0, 204)).save("[red].png")
    status, out, err = palmjax("sense [red].png -o a.npz --grey --quiet")
    assert (status, out) == (0, "")
    assert err == "note: [red].png: has transparent pixels, which are read as if laid over white\n"
    assert_measures("a.npz", np.full((12, 16), 0.2))


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        *((f"a.png -o m.npz --ratio {ratio}", "(0, 1]") for ratio in ("0", "25", "nan", "half")),
        ("a.png -o m.npz --scheme radon", "'radon' is not one of"),
        ("a.png -o m.npz --seed -1", "--seed"),
        ("a.png -o m.png", "written as .npz"),
        ("a.png -o a.png", "is also an input"),
        ("a.png -o m.npz --report r.txt", ".csv or .json"),
        ("none.png -o m.npz", "none.png: no such file"),
        ("nan.tif -o m.npz", "nan.tif: holds NaN or infinity, first at row 1, column 2"),
        ("empty -o out", "holds no images"),
        (". -o a.png", "the output must be a folder"),
        (". -o out --report none/r.csv", "no folder"),
    ],
)
def test_bad_input(palmjax, photo, arguments, cause):
    photo("a.png")
    write_image("nan.tif", np.array([[0, np.nan]]))
    Path("empty").mkdir()
    before = sorted(Path().rglob("*"))
    assert cause in palmjax(f"sense {arguments}").error
    assert sorted(Path().rglob("*")) == before


def test_a_folder_with_a_bad_file_litter_and_like_names(palmjax, photo):
    outputs = {"=a é.png": "=a é.npz", "PHOTO.JPG": "PHOTO.JPG.npz", "photo.png": "photo.png.npz"}
    for name in outputs:
        photo(f"in/{name}")
    photo("in/wide.png", (12, 17))
    photo("in/photo.png.bmp")
    for name in ("Thumbs.db", "._photo.png", "bad.png"):
        Path("in", name).write_text("no picture")

    status, _, err = palmjax("sense in -o out --report out/report.csv")
    assert status == 1
    assert "note: skipped ._photo.png (hidden), Thumbs.db (not an image)" in err
    assert err.splitlines()[-2].startswith(f"error: {Path('in/bad.png')}: ")
    assert "would have the same output as photo.png" in err.splitlines()[-1]
    for name, output in (outputs | {"wide.png": "wide.npz"}).items():
        assert_measures(f"out/{output}", read_image(f"in/{name}"))
    rows = csv.DictReader(Path("out/report.csv").read_text("utf-8").splitlines())
    assert [row["status"] for row in rows] == ["done", "done", "failed", "done", "failed", "done"]


def test_a_second_run_keeps_what_is_there_unless_forced(palmjax, photo):
    photo("in/a.png")
    palmjax("sense in -o out")
    first = Path("out/a.npz").read_bytes()
    photo("in/b.png")
    result = palmjax("sense in -o out --json").json
    assert [row["status"] for row in result["files"]] == ["kept", "done"]
    assert Path("out/a.npz").read_bytes() == first
    assert palmjax("sense in -o out --force --json").json["done"] == 2
    assert (np.load("out/a.npz")["signs"] == np.load("out/b.npz")["signs"]).all()
