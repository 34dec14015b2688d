import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose

import palmjax as pj
from palmjax.cli.commands import demo
from palmjax.files import read_image, write_image, write_measurements

IMAGE = np.full((16, 16), 0.2, np.float32)
IMAGE[3:9, 5:14] = 0.8


@pytest.fixture(autouse=True)
def _measured(_own_folder_and_cache):
    write_image("a.png", IMAGE)
    write_measurements("a.npz", pj.sense(IMAGE, 0.5))


def test_scores_and_figure(palmjax):
    status, out, _ = palmjax("reconstruct a.npz -o out.npy --reference a.png --figure side.png")
    assert status == 0
    shown = dict(line.split()[:2] for line in out.splitlines())
    error = np.sqrt(np.mean((np.load("out.npy") - IMAGE) ** 2))
    assert error < 0.01
    assert float(shown["RMSE"]) == pytest.approx(error, rel=0.01)
    assert float(shown["PSNR"]) == pytest.approx(-20 * np.log10(error), abs=0.1)
    assert float(shown["SSIM"]) > 0.99
    height, width, _ = read_image("side.png").shape
    assert width > 2 * height


def test_another_scale_and_a_colour_reference(palmjax):
    write_measurements("a.npz", pj.sense(2000 * IMAGE, 0.5))
    np.save("colour.npy", 2000 * np.dstack([IMAGE] * 3))
    outcome = palmjax("reconstruct a.npz -o out.png --reference colour.npy --json")
    assert outcome.json["psnr"] > 40
    assert "as white" in outcome.err
    assert_allclose(read_image("out.png"), IMAGE / 0.8, atol=0.03)


def test_spikes_bring_advice_in_flags_and_the_flag_removes_them(palmjax):
    salted = IMAGE.copy()
    salted[[1, 6, 12, 13, 14], [2, 8, 3, 12, 7]] = 1, 0, 1, 1, 1
    write_measurements("a.npz", pj.sense(salted, 0.5))
    outcome = palmjax("reconstruct a.npz -o out.png --json")
    assert (outcome.status, outcome.err.count("note: a.npz: the result is full of spikes")) == (0, 1)
    assert outcome.json["warning"].endswith("try --impulses")
    assert palmjax("reconstruct a.npz -o out.npy --impulses --json").json["warning"] is None
    assert abs(np.load("out.npy") - IMAGE).max() < 0.2


def test_a_signal_and_a_volume(palmjax, rng):
    signal, A = np.repeat(np.float32([0.2, 0.9]), 4), rng.normal(size=(9, 8)).astype(np.float32)
    for name, shape in (("signal", (8,)), ("volume", (2, 2, 2))):
        write_measurements(f"{name}.npz", pj.Measurements(A, A @ signal, shape, bounds=(0, 1)))
        np.save(f"{name}.npy", signal.reshape(shape))
    assert "a picture cannot hold a result of shape (8,)" in palmjax("reconstruct signal.npz -o x.png").error
    assert "--figure draws pictures" in palmjax("reconstruct signal.npz -o x.csv --figure f.png").error
    assert "a table cannot hold" in palmjax("reconstruct volume.npz -o x.csv").error
    assert (
        palmjax("reconstruct signal.npz -o x.csv --mu 0.01 --reference signal.npy --json").json["psnr"] > 30
    )
    assert_allclose(np.loadtxt("x.csv"), signal, atol=0.05)
    line = "reconstruct volume.npz -o x.tif --mu 0.01 --reference volume.npy --figure f.png --json"
    assert palmjax(line).json["psnr"] > 30
    assert_allclose(tifffile.imread("x.tif"), signal.reshape(2, 2, 2), atol=0.05)


def test_a_folder_is_scored_and_resumed(palmjax):
    Path("photos").mkdir()
    for name, image in {"a": IMAGE, "b": 1 - IMAGE.T}.items():
        write_image(f"photos/{name}.png", image)
    palmjax("sense photos -o in --ratio 0.5")
    write_image("photos/cut.png", IMAGE)
    Path("in/cut.npz").write_bytes(Path("a.npz").read_bytes()[:-30])

    command = "reconstruct in -o out --reference photos --report r.json --format tif"
    status, out, err = palmjax(command)
    assert status == 1
    assert "mean PSNR" in out
    assert "cut.npz: is damaged" in err.splitlines()[-1]
    assert_allclose(read_image("out/b.tif"), 1 - IMAGE.T, atol=0.03)
    first = json.loads(Path("r.json").read_text())
    assert [row["status"] for row in first] == ["done", "done", "failed"]

    Path("in/cut.npz").unlink()
    assert palmjax(command).status == 0
    second = json.loads(Path("r.json").read_text())
    assert [(row["status"], row["psnr"]) for row in second] == [("kept", row["psnr"]) for row in first[:2]]


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("a.png -o out.png", "a.png: is not a measurement file"),
        ("a.npz -o out.gif", "unknown suffix"),
        ("a.npz -o a.npz", "is also an input"),
        ("a.npz -o a.png --reference a.png", "is also an input"),
        ("a.npz -o out.png --reference a.png --figure a.png", "is also an input"),
        ("a.npz -o out.png --figure out.png", "is also the output"),
        ("a.npz -o out.csv --report out.csv", "is also the output"),
        ("a.npz -o out.png --reference small.png", "has shape (2, 3), but the result has shape (16, 16)"),
        ("a.npz -o out.png --mu 0", "--mu"),
        ("a.npz -o out.png --model natural --impulses", "do not go with --model"),
        ("a.npz -o out.png --model naturel", "natural, or a file from palmjax train"),
        ("a.npz -o out.png --model none.safetensors", "none.safetensors: no such file"),
        ("a.npz -o out.png --format tif", "is for a folder"),
        (". -o out --format gif", "--format gif is unknown"),
        (". -o out --figure f.png", "one measurement file"),
        (". -o . --reference . --force", "holds the references"),
    ],
)
def test_bad_input(palmjax, arguments, cause):
    write_image("small.png", IMAGE[:2, :3])
    before = {path: path.read_bytes() for path in Path().iterdir()}
    assert cause in palmjax(f"reconstruct {arguments}").error
    assert {path: path.read_bytes() for path in Path().iterdir()} == before


def test_the_size_limit_counts_the_memory_of_the_work(palmjax, monkeypatch):
    monkeypatch.setenv("PALMJAX_MAX_BYTES", "10K")
    assert "raise PALMJAX_MAX_BYTES" in palmjax("reconstruct a.npz -o out.png").error


def test_demo(palmjax, monkeypatch):
    monkeypatch.setattr(demo, "_SHAPE", (32, 32))
    results = palmjax("demo --json").json["results"]
    assert [result["psnr"] > 16 for result in results] == [True, True]
    height, width, _ = read_image("demo.png").shape
    assert width > 3 * height
