"""Each command gives exactly what its Python function gives on the same data."""

from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import palmjax as pj
from experiments.photographs import photograph

IMAGE = np.full((16, 16), 0.2, np.float32)
IMAGE[3:9, 5:14] = 0.8


def assert_same(outcome, x, report):
    assert outcome.status == 0, outcome.err
    assert_array_equal(np.load("x.npy"), x)
    for name in ("mu", "converged", "iterations", "holdout", "noise"):
        assert outcome.json[name] == getattr(report, name).item(), name
    assert (outcome.json["warning"] is None) == (not report.warnings)


def test_sense_and_reconstruct(palmjax):
    np.save("image.npy", IMAGE)
    assert palmjax("sense image.npy -o m.npz --ratio 0.5 --seed 3").status == 0
    m = pj.sense(IMAGE, 0.5, seed=3)
    jax.tree.map(assert_array_equal, pj.files.read_measurements("m.npz"), m)
    assert_same(palmjax("reconstruct m.npz -o x.npy --json"), *pj.reconstruct(m, report=True))

    pj.save("net.safetensors", net := pj.Unrolled(2, prior=pj.TV()))
    assert palmjax("reconstruct m.npz -o x.npy --model net.safetensors --json").json["iterations"] == 2
    assert_array_equal(np.load("x.npy"), pj.reconstruct(m, model=net))


def test_patterns_in_colour(palmjax, rng):
    patterns = np.float32(rng.random((40, 64)) < 0.5)
    counts = patterns @ np.outer(IMAGE[::2, ::2], np.float32([1, 0.5, 2])) + 7
    np.savez("p.npz", patterns=patterns, counts=counts)
    A = pj.ops.Columns(pj.ops.Matrix(patterns) @ pj.ops.Reshape((8, 8), 64), 3)
    m = pj.Measurements(A, counts, bounds=(0, None), fit=pj.fits.Squares(offset=True))
    outcome = palmjax("reconstruct p.npz:counts --patterns p.npz:patterns --offset --mu 0.1 -o x.npy --json")
    assert_same(outcome, *pj.reconstruct(m, mu=0.1, report=True))


def test_deblur(palmjax):
    psf = np.tril(np.ones((3, 3), np.float32))
    blurred = np.asarray(pj.ops.Convolution(psf / 6, (12, 12)) @ IMAGE[:12, :12])
    np.savez("p.npz", psf=psf, blurred=blurred)
    outcome = palmjax("deblur p.npz:blurred --psf p.npz:psf --mu 1e-3 --tol 0.01 -o x.npy --json")
    assert_same(outcome, *pj.deblur(blurred, psf, mu=1e-3, tol=0.01, report=True))


def test_ct(palmjax):
    angles = np.arange(0, 180, 15)
    np.save("scan.npy", pj.ops.Radon(IMAGE.shape, np.deg2rad(angles), 16) @ (IMAGE - 0.2))
    np.save("angles.npy", angles)
    scan = pj.ct.read("scan.npy", angles="angles.npy")
    slices, report = pj.ct.reconstruct(scan, centre=7.5, mu=0.01, report=True)
    outcome = palmjax("ct scan.npy --angles angles.npy --centre 7.5 --mu 0.01 -o x.npy --json")
    assert_same(outcome, slices[0], report)


@pytest.mark.usefixtures("x64")
def test_solve(palmjax, rng):
    A = rng.normal(size=(16, 24)) / 4
    np.savez("p.npz", A=A, b=(b := 2 * A[:, 3] + rng.normal(0, 0.01, 16)))
    solution = pj.solve(A, b, mu="auto")
    assert_same(palmjax("solve p.npz:A p.npz:b --mu auto -o x.npy --json"), solution.x, solution)
    assert f"{float(solution.holdout):.3f}" in palmjax("solve p.npz:A p.npz:b --mu auto -o x.npy").out


def test_train(palmjax):
    Path("photos").mkdir()
    for size in (66, 72, 80):
        pj.files.write_image(f"photos/{size}.png", photograph("shepp_logan_phantom", size))
    pj.save("first.safetensors", first := pj.Unrolled(2, prior=pj.TV()))
    outcome = palmjax(
        "train photos -o net.safetensors --start first.safetensors --ratio 0.3 --steps 10 --json"
    )
    net, history = pj.train_on_images(first, "photos", ratio=0.3, steps=10)
    written = pj.load("net.safetensors")
    jax.tree.map(assert_array_equal, written.parameters(), net.parameters())
    assert (written.layers, type(written.prior), written.scope[:2]) == (2, pj.TV, (0.3, 0.3))
    assert outcome.json["best_loss"] == history.best_loss < outcome.json["first_loss"]
