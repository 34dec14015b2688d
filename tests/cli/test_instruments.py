"""``palmjax reconstruct --patterns``, ``palmjax deblur`` and ``palmjax ct``."""

from pathlib import Path
from unittest.mock import Mock

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.signal
import tifffile
from numpy.testing import assert_allclose
from skimage import transform

import palmjax as pj
from experiments.photographs import photograph
from palmjax.files import read_image, write_image
from tests.helpers import relative_error

ANGLES = np.arange(0, 180, 7.5)


def discs(theta, places):
    """Line integrals through three discs, in closed form."""
    total = 0
    for x, y, radius, density in ((0, 0, 13, 0.03), (5, 3, 4, 0.04), (-6, -2, 3, -0.03)):
        t = places - x * np.cos(theta) - y * np.sin(theta)
        total = total + 2 * density * np.sqrt(np.maximum(radius**2 - t**2, 0))
    return total


def write_scan(path, rng, angles=ANGLES):
    """Two slices, the second half as dense, with the axis at 21.3, a dead pixel and a stuck one."""
    integrals = discs(np.deg2rad(ANGLES)[:, None, None], np.arange(40) - 21.3) * np.array([[1], [0.5]])
    beam = 20_000 * rng.uniform(0.8, 1.2, (2, 40))
    beam[0, 17] = 0
    counts = 100 + rng.poisson(beam * np.exp(-integrals))
    counts[:, 1, 25] = 300
    with h5py.File(path, "w") as file:
        file["exchange/data"], file["exchange/theta"] = counts.astype(np.uint16), angles
        file["exchange/data_white"] = (100 + rng.poisson(beam, (9, 2, 40))).astype(np.uint16)
        file["exchange/data_dark"] = np.full((3, 2, 40), 100, np.uint16)


def test_ct_from_counts_with_dead_pixels_and_an_unknown_axis(palmjax, rng):
    write_scan("scan.h5", rng)
    outcome = palmjax("ct scan.h5 -o slices.tif --figure side.png --json")
    assert outcome.status == 0, outcome.err
    assert outcome.json["centre"] == pytest.approx(21.3, abs=0.25)
    assert outcome.json["left_out"] == 2 * len(ANGLES)
    slices = tifffile.imread("slices.tif")
    assert_allclose(slices[:, 16:18, 24:26].mean((1, 2)), [0.07, 0.035], rtol=0.1)
    assert_allclose(slices[:, 26:29, 18:22].mean((1, 2)), [0.03, 0.015], rtol=0.1)
    assert read_image("side.png").std() > 0

    Path("scans").mkdir()
    np.save("scans/a.npy", discs(np.deg2rad(ANGLES)[:, None], np.arange(40) - 19.5).T)
    np.savetxt("scans/angles.csv", np.deg2rad(ANGLES))
    outcome = palmjax("ct scans --angles scans/angles.csv -o out --json")
    assert (outcome.status, outcome.json["done"]) == (0, 1), outcome.err
    assert pj.psnr(read_image("out/a.tif"), slices[0], peak=0.07) > 25


def test_a_fan_beam_with_shifted_views_from_bare_counts(palmjax, rng):
    """A detector is 1.5 wide, and 1 at the axis."""
    angles, shifts = np.deg2rad(np.arange(0, 360, 10))[:, None], 0.6 * (-1) ** np.arange(36)[:, None]
    bend = np.arctan((np.arange(40) - 21.3 - shifts) / 60)
    np.save("counts.npy", rng.poisson(1e5 * np.exp(-discs(angles - bend, 60 * np.sin(bend)))))
    line = "ct counts.npy --angles 0:350 --source-distance 60 --detector-distance 30 --pitch 1.5 --method fbp"
    found = palmjax(f"{line} -o slice.npy --json").json["calibration"]
    assert found["centre"] == pytest.approx(21.3, abs=0.1)
    assert_allclose(found["shifts"], shifts.ravel(), atol=0.1)
    assert np.load("slice.npy")[..., 16:18, 24:26].mean() == pytest.approx(0.07, rel=0.1)
    plain = palmjax(f"{line} -o plain.npy --no-calibrate --centre 21 --size 30")
    assert "filtered back-projection" in plain.out
    assert "shifts" not in plain.out
    assert np.load("plain.npy").shape[-2:] == (30, 30)


def test_ct_names_what_is_wrong_with_a_scan(palmjax, rng):
    write_scan("scan.h5", rng)
    write_scan("short.h5", rng, ANGLES[1:])
    np.save("counts.npy", 1000 * np.exp(-discs(ANGLES[:, None], np.arange(40) - 19.5)))
    np.save("angles.npy", ANGLES)
    assert "24 views, but there are 23 angles" in palmjax("ct short.h5 -o a.tif").error
    assert "looks like degrees" in palmjax("ct scan.h5 -o a.tif --units radians").error
    assert "give them with --angles" in palmjax("ct counts.npy -o a.tif").error
    np.save("inner.npy", np.load("counts.npy")[:, 8:32])
    assert "--white" in palmjax("ct inner.npy --angles angles.npy -o a.tif").error
    assert "--detector-distance" in palmjax("ct scan.h5 -o a.tif --source-distance 90").error
    assert "has 2 slices" in palmjax("ct scan.h5 -o a.tif --slices 1 3").error
    assert not Path("a.tif").exists()


def test_deblur_in_colour_with_an_unknown_border(palmjax, rng):
    scene, kernel = photograph("astronaut", 48, colour=True), np.tril(np.ones((5, 4)))
    blurred = scipy.signal.convolve(scene, kernel[..., None] / kernel.sum(), "valid")
    write_image("blurred.png", blurred)
    write_image("sharp.png", scene[2:-2, 1:-2])
    np.savetxt("kernel.csv", kernel, delimiter=",")
    outcome = palmjax(
        "deblur blurred.png --psf kernel.csv -o out.png --reference sharp.png --figure f.png --json"
    )
    assert outcome.status == 0, outcome.err
    assert outcome.json["psnr"] > pj.psnr(blurred, read_image("sharp.png")) + 10
    assert pj.psnr(read_image("out.png"), read_image("sharp.png")) > outcome.json["psnr"] - 0.5
    assert palmjax("deblur blurred.png --psf kernel.csv -o out.png --max-iter 5").status == 3
    assert "is larger than the picture" in palmjax("deblur kernel.csv --psf blurred.png -o out.png").error
    assert "--photons" in palmjax("deblur blurred.png --psf kernel.csv -o out.png --noise poisson").error


def test_photon_counts_from_matlab_patterns(palmjax, rng):
    image = transform.resize(np.kron([[2, 9], [6, 1]], np.ones((6, 6))), (12, 16), order=0) * 30
    patterns = rng.random((120, image.size)) < 0.5
    scipy.io.savemat("P.mat", {"P": patterns})
    np.savetxt("counts.csv", rng.poisson(patterns @ image.ravel("F")))
    line = "reconstruct counts.csv --patterns P.mat -o out.npy --noise poisson"
    outcome = palmjax(f"{line} --shape 12 16 --column-major --json")
    assert (outcome.status, outcome.json["warning"]) == (0, None), outcome.err
    assert relative_error(np.load("out.npy"), image) < 0.1
    assert "give --shape" in palmjax(line).error
    np.savetxt("counts.csv", -np.ones(120))
    assert "needs counts" in palmjax(f"{line} --shape 12 16").error
    np.savetxt("counts.csv", np.ones(7))
    assert "each of 7 counts" in palmjax(line).error


def test_deblur_and_ct_take_the_network(palmjax, monkeypatch, rng):
    scene = np.pad(np.float32(np.hypot(*np.indices((20, 20)) - 9.5) < 8), 6)
    np.save("kernel.npy", np.ones((3, 3)))
    np.save("blurred.npy", pj.ops.Convolution(np.ones((3, 3)) / 9, scene.shape) @ scene)
    result = palmjax("deblur blurred.npy --psf kernel.npy -o out.npy --model natural --json").json
    assert (result["model"], result["holdout"] < 0.1) == ("natural", True)
    assert pj.psnr(np.load("out.npy"), scene) > 25

    write_scan("scan.h5", rng)
    monkeypatch.setattr(pj.ct, "reconstruct", spy := Mock(side_effect=ValueError("no further")))
    assert "no further" in palmjax("ct scan.h5 -o out.npy --model natural").error
    assert spy.call_args.kwargs["model"] is pj.shipped_model("natural")


@pytest.mark.parametrize("name", ["stack.tif", "stack.ome.tif"])
def test_deblur_takes_the_size_of_a_voxel_from_its_file_or_the_user(name, palmjax, monkeypatch, rng):
    stack, sizes = rng.random((6, 8, 8), np.float32), {"PhysicalSizeX": 0.25, "PhysicalSizeY": 0.25}
    metadata = {"axes": "ZYX", "spacing": 0.75, "unit": "um", "PhysicalSizeZ": 0.75} | sizes
    tifffile.imwrite(name, stack, imagej=name == "stack.tif", resolution=(4, 4), metadata=metadata)
    np.save("psf.npy", np.ones((2, 2, 2)))
    np.save("flat.npy", np.ones((2, 2)))
    monkeypatch.setattr(pj, "deblur", spy := Mock(side_effect=ValueError("no further")))
    for option, spacing in (("", (0.75, 0.25, 0.25)), ("--spacing 2 1 1", (2, 1, 1))):
        assert "no further" in palmjax(f"deblur {name} --psf psf.npy -o out.tif {option}").error
        assert spy.call_args.kwargs["spacing"] == spacing
    assert "needs a 3-D --psf" in palmjax(f"deblur {name} --psf flat.npy -o out.tif --spacing 2 1 1").error
