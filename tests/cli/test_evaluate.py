from pathlib import Path

import pytest
from skimage.metrics import peak_signal_noise_ratio

import palmjax as pj
from experiments.photographs import photograph
from palmjax.learning.network.scope import Scope


@pytest.fixture(autouse=True)
def _photos(_own_folder_and_cache):
    Path("photos").mkdir()
    for name in ("camera", "coins"):
        pj.files.write_image(f"photos/[red] {name}.png", photograph(name, 24))
    pj.save("net.safetensors", pj.Unrolled(5, prior=pj.TV()))


def test_scores_each_image_both_ways(palmjax):
    result = palmjax("evaluate photos --model net.safetensors --ratio 0.4 --json --report scores.csv").json
    image = pj.files.read_image("photos/[red] coins.png")
    for method, model in (("model", pj.load("net.safetensors")), ("tv", None)):
        estimate = pj.reconstruct(pj.sense(image, 0.4), model=model).__array__()
        first, second = (row[f"{method}_psnr"] for row in result["files"])
        assert second == pytest.approx(peak_signal_noise_ratio(image, estimate, data_range=1), abs=1e-3)
        assert result["mean"][f"{method}_psnr"] == pytest.approx((first + second) / 2)
        assert result["worst"][f"{method}_psnr"] == min(first, second)
    assert len(Path("scores.csv").read_text().splitlines()) == 3


def test_a_damaged_image_spoils_no_other(palmjax):
    Path("photos/broken.png").write_bytes(b"not a picture")
    outcome = palmjax("evaluate photos --model net.safetensors --ratio 0.4")
    assert outcome.status == 1
    names = [line.split("  ")[0] for line in outcome.out.splitlines()]
    assert names == ["image", "[red] camera.png", "[red] coins.png", "mean", "worst"]
    assert "error: photos/broken.png" in outcome.err


def test_a_model_that_cannot_serve_is_refused_at_once(palmjax):
    pj.save(
        "specialist.safetensors",
        pj.load("net.safetensors").replace(scope=Scope(0.05, 0.5, ("scrambled", "block"))),
    )
    outcome = palmjax("evaluate photos --scheme pixels --model specialist.safetensors")
    assert "trained for scrambled or block sensing" in outcome.error
