"""No command loses a file, a result's depth or its verdict; and counts mean the same in any container."""

import itertools
import os
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import scipy.io
import tifffile

import palmjax as pj
from palmjax.cli.runtime.cache import use_compilation_cache
from palmjax.files import (
    read_array,
    read_finite_image,
    read_image,
    write_array,
    write_image,
    write_measurements,
)
from palmjax.files.tomography import read_projections
from palmjax.ops import Radon

POINT = np.pad([[1.0]], 1)  # of one shape with the other tests, which then share a compilation
QUICK = "--mu 1e-4 --max-iter 3"


@pytest.fixture
def photos(rng):
    """A folder of two 12-bit pictures in 16-bit files, and a kernel that leaves them as they are."""
    Path("in").mkdir()
    counts = rng.integers(4096, size=(12, 12), dtype=np.uint16)
    tifffile.imwrite("in/a.tif", counts, resolution=(2000, 4000), resolutionunit="centimeter")
    write_image("in/b.png", counts)
    write_array("k.csv", POINT)
    return counts


def statuses(outcome):
    return [row["status"] for row in outcome.json["files"]]


def test_a_stale_output_is_made_again_wherever_its_folder_has_moved(palmjax, photos):
    assert statuses(palmjax("sense in -o out --json")) == ["done", "done"]
    Path("out").rename("moved")
    Path("in").rename("also")
    assert statuses(palmjax("sense also -o moved --json")) == ["kept", "kept"]
    assert statuses(palmjax("sense also -o moved --json --ratio 0.5")) == ["done", "done"]
    write_image("also/b.png", photos.T)
    assert statuses(palmjax("sense also -o moved --json --ratio 0.5")) == ["kept", "done"]


def test_a_changed_kernel_or_another_array_of_its_file_makes_outputs_stale(palmjax, photos):
    np.savez("k.npz", one=POINT, two=POINT + 1)
    for name, status in (("one", "done"), ("one", "kept"), ("two", "done")):
        assert statuses(palmjax(f"deblur in --psf k.npz:{name} -o out --json {QUICK}")) == [status] * 2


def test_a_file_that_palmjax_did_not_make_is_replaced_only_by_force(palmjax, photos):
    Path("out").mkdir()
    Path("out/a.npz").write_text("mine")
    outcome = palmjax("sense in -o out --json")
    assert (outcome.status, statuses(outcome), Path("out/a.npz").read_text()) == (
        1,
        ["failed", "done"],
        "mine",
    )
    assert "--force" in outcome.err
    assert statuses(palmjax("sense in -o out --json --force")) == ["done", "done"]


def test_a_repeat_gives_the_same_verdict(palmjax, rng, monkeypatch):
    Path("measured").mkdir()
    for name in "ab":
        write_measurements(f"measured/{name}.npz", pj.sense(rng.random((16, 16), np.float32), 0.5))
    runs = [palmjax("reconstruct measured -o out --max-iter 3 --json") for _ in range(2)]
    assert [run.status for run in runs] == [3, 3]
    for run, name in itertools.product(runs, "ab"):
        assert run.err.count(f"note: {Path('measured', name)}.npz: Not converged") == 1
        assert run.err.count("raise --max-iter, or loosen --tol") == 2
    assert [row | {"status": "kept"} for row in runs[0].json["files"]] == runs[1].json["files"]
    assert palmjax("reconstruct measured/a.npz -o a.png --max-iter 3").status == 3


@pytest.mark.parametrize("options", ["--report k.csv", "--format csv --report out/a.csv"])
def test_a_folders_report_replaces_no_input_and_no_output(palmjax, photos, options):
    assert "is also" in palmjax(f"deblur in --psf k.csv -o out {options}").error
    assert read_array("k.csv").tolist() == POINT.tolist()


def test_results_keep_their_inputs_depth_and_pixel_size(palmjax, photos):
    assert palmjax("deblur in --psf k.csv -o out --mu 1e-7 --tol 1e-3").status == 0
    for name in ("a.tif", "b.png"):
        np.testing.assert_allclose(read_image(f"out/{name}") * 65535, photos, atol=1)
    assert read_finite_image("out/a.tif")[1].pixel == read_finite_image("in/a.tif")[1].pixel != None  # noqa: E711


@pytest.mark.filterwarnings("ignore:the reference uses only 12 bits")
def test_a_reference_in_counts_is_scored_as_the_same_picture(palmjax, photos):
    np.save("truth.npy", photos.astype(float))
    scores = [
        palmjax(f"deblur in/a.tif --psf k.csv -o x.npy --reference {name} --json {QUICK}").json["psnr"]
        for name in ("in/b.png", "truth.npy")
    ]
    assert scores[0] == pytest.approx(scores[1], abs=0.01)


@pytest.mark.parametrize("output", ["x.mat:my-x", "x.xlsx:Sheet2", "x.csv:x", "x.xlsx", "x.tif"])
def test_an_output_that_would_fail_is_refused_before_the_solve(palmjax, monkeypatch, output):
    monkeypatch.setattr(
        "palmjax.cli.commands.systems.solve_columns", lambda *_: pytest.fail("it was solved first")
    )
    np.savez("p.npz", A=1j * np.eye(4), b=np.ones(4))
    assert output.split(":")[0] in palmjax(f"solve p.npz:A p.npz:b --shape 2x2 -o {output}").error


def test_a_result_is_added_to_its_problems_file(palmjax):
    scipy.io.savemat("p.mat", {"A": np.eye(2), "b": [[1.0], [2]], "note": "mine"})
    assert palmjax("solve p.mat:A p.mat:b -o p.mat:x").status == 0
    stored = scipy.io.loadmat("p.mat")
    assert (stored["note"].item(), stored["A"].tolist()) == ("mine", [[1, 0], [0, 1]])
    np.testing.assert_allclose(stored["x"], stored["b"], rtol=1e-5)


def test_counts_give_the_same_slice_in_any_container(palmjax):
    disc = np.float32(np.hypot(*np.mgrid[-7.5:8, -7.5:8]) < 5) / 10
    angles = np.arange(0, 180, 15)
    counts = np.uint16(3e4 * np.exp(-(Radon((16, 16), np.deg2rad(angles), 16) @ disc)))
    np.save("angles.npy", angles)
    slices = []
    for scan, white, dtype in (
        ("npy", "npy", np.uint16),
        ("tif", "tif", np.float32),
        ("tif", "npy", np.uint16),
    ):
        write_array(f"scan.{scan}", counts)
        write_array(f"white.{white}", np.full((2, 16), 3e4, dtype))
        palmjax(f"ct scan.{scan} --white white.{white} --angles angles.npy --centre 7.5 --mu 0.01 -o x.npy")
        slices.append(np.load("x.npy"))
    np.testing.assert_allclose(slices[1:], [slices[0]] * 2, atol=1e-6)
    assert abs(slices[0] - disc).mean() < 0.005


@pytest.mark.parametrize(
    ("axes", "order"), [("theta:x:y", (0, 2, 1)), ("y:theta:x", (1, 0, 2)), (None, (0, 1, 2))]
)
def test_data_exchange_follows_its_axes_and_defaults_to_half_a_turn(rng, axes, order):
    data = rng.random((5, 2, 3))
    with h5py.File("scan.h5", "w") as file:
        file.create_dataset("exchange/data", data=data.transpose(order)).attrs.update(
            {"axes": axes} if axes else {}
        )
    scan = read_projections(Path("scan.h5"))
    np.testing.assert_array_equal(scan.data, data)
    assert (scan.angles.tolist(), scan.units) == ([0, 45, 90, 135, 180], "degrees")


@pytest.mark.skipif(os.name == "nt", reason="Windows has no such modes")
def test_a_cache_that_others_can_write_is_not_used(monkeypatch):
    Path("open").mkdir()
    Path("open").chmod(0o777)
    monkeypatch.setenv("JAX_COMPILATION_CACHE_DIR", "open")
    jax.config.update("jax_compilation_cache_dir", "open")  # as JAX does when it is imported
    with pytest.warns(UserWarning, match="others can write"):
        use_compilation_cache()
    assert jax.config.jax_compilation_cache_dir is None
