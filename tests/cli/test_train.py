import re
import shutil
from pathlib import Path

import pytest

import palmjax as pj
from experiments.photographs import photograph
from palmjax.cli.runtime.models import read_model
from palmjax.learning.storage.checkpoints import Checkpoint

TINY = "--layers 1 --width 8 --steps 40 --ratio 0.3 --ratio 0.5"


@pytest.fixture(autouse=True)
def _photos(_own_folder_and_cache):
    Path("photos").mkdir()
    for size in (66, 72, 80):  # alike, so that a few steps on two of them help with the third
        pj.files.write_image(f"photos/{size}.png", photograph("shepp_logan_phantom", size))


def test_interrupted_and_resumed_equals_unbroken(palmjax, monkeypatch):
    Path("photos/broken.png").write_bytes(b"not a picture")
    whole = palmjax(f"train photos -o whole.safetensors {TINY} --json --plot history.png")
    assert whole.status == 0, whole.err
    assert re.search("note: photos/broken.png: .*; it is skipped", whole.err)
    assert whole.json["images"] == 3
    assert whole.json["best_loss"] < whole.json["first_loss"]
    assert pj.files.read_image("history.png").std() > 0

    write = Checkpoint.save

    def write_and_stop(self, *run):
        write(self, *run)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", write_and_stop)
        assert palmjax(f"train photos -o net.safetensors {TINY}").status == 130
    assert "add --resume" in palmjax(f"train photos -o net.safetensors {TINY}").error
    assert (
        "--seed was 0 and is now 3"
        in palmjax(f"train photos -o net.safetensors {TINY} --resume --seed 3").error
    )
    assert str(read_model("net.safetensors.checkpoint").scope).endswith("ratios from 30 to 50 %")
    shutil.copy("net.safetensors.checkpoint", "short.safetensors.checkpoint")
    short = palmjax(f"train photos -o short.safetensors {TINY} --resume --steps 5 --speed 2").err
    assert "--speed was 1.0 and is now 2.0; the number of steps was 40 and is now 5" in short
    assert "short.safetensors.checkpoint is kept" in short
    Path("short.safetensors.checkpoint").unlink()
    assert "ratios from 30 to 50 %" in palmjax(f"train photos -o net.safetensors {TINY} --resume").out
    assert Path("net.safetensors").read_bytes() == Path("whole.safetensors").read_bytes()
    assert not list(Path().glob("*.checkpoint"))


def test_a_general_network_learns_from_images_and_from_measurement_files(palmjax):
    outcome = palmjax("train photos -o net.safetensors --prior multiscale --layers 1 --width 4 --steps 12")
    assert "any operator" in outcome.out, outcome.err
    assert palmjax("sense photos/66.png -o a.npz").status == 0
    Path("measured").mkdir()
    for name in "ab":
        shutil.copy("a.npz", f"measured/{name}.npz")
    outcome = palmjax(
        "train measured -o tuned.safetensors --start net.safetensors --steps 20 --speed 1 --json"
    )
    assert outcome.json["best_loss"] < outcome.json["first_loss"]
    assert "leave out --ratio" in palmjax("train measured -o other.safetensors --ratio 0.2").error


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("photos -o net.safetensors --resume", "no run to go on with"),
        ("photos -o net.npz", "written as .safetensors"),
        ("photos -o missing/net.safetensors", "no folder"),
        ("photos -o net.safetensors --start natural --layers 3", "leave out"),
        ("photos -o net.safetensors --start naturel", "natural"),
        (". -o net.safetensors", "holds no images"),
    ],
)
def test_refusals(palmjax, line, message):
    assert message in palmjax(f"train {line}").error
