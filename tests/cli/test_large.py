import os
import re
import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest
import scipy.signal
import tifffile

import palmjax as pj
from palmjax.cli.runtime import terminal
from palmjax.core import machine
from palmjax.files import (
    FileError,
    read_array,
    read_image,
    read_measurements,
    write_image,
    write_measurements,
)

PAGES = np.random.default_rng(0).integers(256, size=(3, 12, 12), dtype=np.uint8)


def test_a_long_solve_shows_its_steps_and_the_time_left(palmjax, monkeypatch):
    monkeypatch.setattr(terminal, "_SECONDS_BETWEEN_LOG_LINES", 0)
    write_measurements("a.npz", pj.sense(np.eye(16, dtype=np.float32), 0.5))
    outcome = palmjax("reconstruct a.npz -o b.png --tol 1e-9 --max-iter 30")
    assert re.search(
        r"^Reconstructing a.npz: \d+ %, .*gap.*, about \d+:\d\d left$", outcome.err, re.MULTILINE
    )


def test_the_time_left_is_from_the_pace_since_the_work_first_moved(monkeypatch):
    times, pace = iter([100, 110]), terminal._Pace()
    monkeypatch.setattr(terminal, "time", SimpleNamespace(monotonic=lambda: next(times)))
    shown = [pace.words(share, "step") for share in (0, 0.2, 0.3)]
    assert shown == ["step", "20 %, step", "30 %, step, about 1:10 left"]


def test_an_image_beyond_the_machines_memory_is_refused_at_once(palmjax, monkeypatch):
    assert 2**27 < machine.most_memory() < 2**60
    write_measurements("a.npz", pj.sense(np.eye(16, dtype=np.float32), 0.5))
    monkeypatch.setattr(machine, "most_memory", lambda: 2048)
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
    np.save("point.npy", np.pad([[1.0]], 1))
    rows = palmjax("deblur cells.tif --psf point.npy -o sharp --mu 1e-4 --reference cells.tif --json").json
    assert rows["mean_psnr"] > 50
    np.testing.assert_allclose(read_image("sharp/cells-3.tif"), PAGES[2] / 255, atol=0.01)


def test_a_stack_is_one_volume_for_a_kernel_with_depth(palmjax):
    volume, kernel = (
        np.pad(np.ones((3, 5, 4), np.float32), [(2, 1), (3, 2), (2, 4)]),
        np.ones((3, 1, 2), np.float32),
    )
    blurred = scipy.signal.convolve(volume, kernel / 6, "valid", "direct")
    for name, array in (("stack", blurred), ("psf", kernel), ("truth", volume[1:-1, :, :-1])):
        tifffile.imwrite(f"{name}.tif", array, photometric="minisblack")
    row = palmjax(
        "deblur stack.tif --psf psf.tif -o x.tif --mu 1e-4 --reference truth.tif --figure f.png --json"
    ).json
    assert row["psnr"] > 40
    np.testing.assert_allclose(tifffile.imread("x.tif"), volume[1:-1, :, :-1], atol=0.05)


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
