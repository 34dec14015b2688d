import os
import subprocess
import sys

import numpy as np
import pytest
import tifffile
from palmjax.solver.watching import Check

from palmjax.cli.runtime import forecast, jobs, memory, terminal
from palmjax.files import FileError, read_array, read_image, read_measurements, write_image

PAGES = np.random.default_rng(0).integers(256, size=(3, 8, 10), dtype=np.uint8)


def test_a_large_image_shows_its_steps_and_the_time_left(palmjax, monkeypatch):
    monkeypatch.setattr(jobs, "_WATCHED", 1)
    monkeypatch.setattr(terminal, "_SECONDS_BETWEEN_LOG_LINES", 0)
    write_image("a.png", PAGES[0])
    palmjax("sense a.png -o a.npz")
    outcome = palmjax("reconstruct a.npz -o b.png --mu 0.01 --tol 1e-7 --max-iter 30")
    lines = [line for line in outcome.err.splitlines() if "gap" in line]
    assert [line.split(", ")[1] for line in lines] == ["step 10", "step 20", "step 30"]
    assert lines[-1].endswith("about 0:00 left")


def test_the_forecast_is_right_for_a_gap_that_falls_as_expected():
    shown, times = [], iter([100, 110, 120])
    watch = forecast.Forecast(lambda _, detail: shown.append(detail), 1, lambda: next(times))
    for steps in (20, 40, 60):
        watch(Check(steps, 0.01 * (200 / steps) ** 2, 2000, 0.01))
    assert shown[0] == "solve 1, step 20, gap 1"
    assert shown[2].endswith("about 1:10 left")  # 140 steps of half a second


def test_an_image_beyond_the_machines_memory_is_refused_at_once(palmjax, monkeypatch):
    assert 2**27 < memory.most_memory() < 2**60
    write_image("a.png", PAGES[0])
    palmjax("sense a.png -o a.npz")
    monkeypatch.setattr(memory, "most_memory", lambda: 2048)
    assert "only 2 KiB can be had here" in palmjax("reconstruct a.npz -o b.png").error


@pytest.mark.parametrize("options", [{}, {"imagej": True, "truncate": True}])
def test_each_page_of_a_stack_is_measured(palmjax, options):
    tifffile.imwrite("cells.tif", PAGES, photometric="minisblack", **options)
    assert palmjax("sense cells.tif -o measured --json").json["done"] == 3
    for number, page in enumerate(PAGES, 1):
        m = read_measurements(f"measured/cells-{number}.npz")
        np.testing.assert_allclose(m.b, m.operator @ (page / 255), atol=1e-5)
        for read in (read_image, read_array):
            np.testing.assert_allclose(read(f"cells.tif:{number}"), page / 255, atol=1e-6)
    assert "name a folder" in palmjax("sense cells.tif -o one.npz").error
    with pytest.raises(FileError, match="its pages run from 1 to 3"):
        read_image("cells.tif:0")


def test_each_page_of_a_stack_is_deblurred(palmjax):
    tifffile.imwrite("cells.tif", PAGES, photometric="minisblack")
    np.save("point.npy", np.ones((1, 1)))
    rows = palmjax("deblur cells.tif --psf point.npy -o sharp --mu 1e-4 --reference cells.tif --json").json
    assert rows["mean_psnr"] > 50
    np.testing.assert_allclose(read_image("sharp/cells-3.tif"), PAGES[2] / 255, atol=0.01)


def test_a_damaged_compilation_cache_heals(tmp_path):
    def errors():
        line = [sys.executable, "-m", "palmjax", "sense", "a.png", "-o", "a.npz", "--quiet"]
        cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path / "cache")}
        return subprocess.run(line, env=os.environ | cache, capture_output=True, text=True, check=True).stderr

    write_image("a.png", PAGES[0])
    errors()
    entries = list((tmp_path / "cache").glob("*-cache"))
    assert entries
    for entry in entries:
        entry.write_bytes(b"damaged")
    errors()
    assert errors() == ""
    assert all(entry.read_bytes() != b"damaged" for entry in entries)
