import shutil
import subprocess
from pathlib import Path

import h5py
import numpy as np
import pytest

import palmjax as pj
from palmjax.files import read_array, read_image, write_array
from palmjax.files.kspace import in_bart_order
from tests.helpers import relative_error
from tests.mri.phantoms import SHAPE, coils, direct_sum, fft, phantom, phase, scan, spokes

IMAGE, MAPS = 1e-5 * phantom() * phase(), coils()
KSPACE = scan(MAPS * IMAGE, pj.mri.mask(SHAPE, 0.4, calibration=16), 1e-7)


def test_says_how_it_read_the_coils_and_equals_the_function(palmjax):
    np.save("k.npy", KSPACE)
    outcome = palmjax("mri k.npy -o x.npy --json")
    assert "read as an image of 36 × 31, from 4 coils (--axes cyx)" in outcome.err
    assert (
        outcome.json.items() >= {"coils": 4, "maps": "estimated", "method": "tv", "converged": True}.items()
    )
    assert relative_error(np.abs(np.load("x.npy")), np.abs(IMAGE)) < 0.05
    for given in (KSPACE, pj.mri.read("k.npy")):
        image, report = pj.mri.reconstruct(given, report=True)
        np.testing.assert_array_equal(np.load("x.npy"), image)
        assert [outcome.json[name] for name in ("mu", "holdout", "noise")] == [
            report.mu,
            report.holdout,
            report.noise,
        ]


def test_python_writes_only_what_fits_the_scan_and_never_over_it():
    np.save("k.npy", KSPACE)
    read = pj.mri.read("k.npy")
    with pytest.raises(ValueError, match="input"):
        pj.mri.write("k.npy", IMAGE, like=read)
    with pytest.raises(ValueError, match=r"has shape \(31, 36\), but this scan gives"):
        pj.mri.write("x.npy", IMAGE.T, like=read)
    np.testing.assert_array_equal(read_array(pj.mri.write("x.mat", IMAGE, like=read)), IMAGE)
    np.testing.assert_array_equal(np.load("k.npy"), KSPACE)


def test_barts_maps_serve_other_layouts(palmjax):
    np.save("k.npy", KSPACE)
    write_array("maps.cfl", MAPS.transpose(1, 2, 0)[:, :, None])
    printed = palmjax("mri k.npy -o x.mat --maps maps.cfl --mu 2e-8").out
    assert "tv, mu 2e-08" in printed
    assert "held out" in printed
    assert relative_error(read_array("x.mat"), IMAGE) < 0.05


def test_an_unconverged_image_is_written_and_reported(palmjax):
    np.save("k.npy", KSPACE)
    outcome = palmjax("mri k.npy -o x.npy --max-iter 2")
    assert outcome.status == 3
    assert "raise --max-iter" in outcome.err
    assert np.load("x.npy").shape == SHAPE


def test_fastmri_slices_make_a_montage(palmjax):
    images = np.array([(phantom(shift=s) + 0.01 * np.eye(*SHAPE)) for s in (-0.3, 0.3)]) * [[[1]], [[0.5]]]
    write_array("k.h5:kspace", fft(images).astype(np.complex64))
    outcome = palmjax("mri k.h5 -o x.png")
    assert "2 slices of 36 × 31, from one coil" in outcome.err
    assert "fully sampled" in outcome.out
    np.testing.assert_allclose(read_image("x.png"), np.hstack(images) / images.max(), atol=1 / 255)
    assert "only one slice" in palmjax("mri k.h5 -o x.csv").error


def test_a_convention_that_the_data_belies_is_refused(palmjax):
    write_array("k.h5:kspace", scan(MAPS * IMAGE, 1, 1e-7))
    assert "give --axes cyx for coils, or else --axes syx" in palmjax("mri k.h5 -o x.npy").error
    assert palmjax("mri k.h5 -o x.npy --axes syx").status == 0
    assert relative_error(np.load("x.npy"), MAPS * IMAGE) < 0.05


def test_kspace_that_looks_uncentred_needs_its_origin(palmjax):
    kspace = np.fft.fft2(IMAGE + 1e-7 * np.eye(*SHAPE), norm="ortho")
    np.save("k.npy", kspace)
    assert "--uncentred" in palmjax("mri k.npy -o x.npy").error
    assert not Path("x.npy").exists()
    assert palmjax("mri k.npy -o x.npy --uncentred").status == 0
    assert relative_error(np.load("x.npy"), IMAGE) < 0.01
    assert "strongest in its corners" in palmjax("mri k.npy -o x.npy --centred").err
    assert relative_error(fft(np.load("x.npy")), kspace) < 1e-5


def test_a_saved_network(palmjax):
    np.save("k.npy", KSPACE[0])
    pj.save("net.safetensors", net := pj.Unrolled(3))
    assert palmjax("mri k.npy -o x.npy --model net.safetensors --json").json["method"] == "network"
    assert relative_error(np.load("x.npy"), net(pj.mri.operator(KSPACE[0] != 0), KSPACE[0])) < 1e-4


@pytest.mark.skipif(not shutil.which("bart"), reason="BART is not installed")
def test_matches_barts_centred_fft(palmjax):
    write_array("k.cfl", scan(IMAGE, 1, 1e-7)[None])
    assert palmjax("mri k -o x.cfl").status == 0
    subprocess.run(["bart", "fft", "-u", "-i", "7", "k", "theirs"], check=True)
    assert relative_error(read_array("x.cfl"), read_array("theirs.cfl")) < 1e-5


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("slices.npy -o x.npy", "--axes cyx for coils, --axes syx for slices, --axes zyx for a volume"),
        ("gaps.npy -o x.npy --axes cyx", "no calibration region"),
        ("gaps.npy -o x.npy --axes cy", "one letter for each axis"),
        ("gaps.npy -o x.npy --maps slices.npy", "slices.npy: holds maps of shape (3, 36, 31)"),
        ("gaps.npy -o x.npy --model net.safetensors --mu 1", "do not go with --model"),
        ("gaps.npy -o x.npy --mu 0", "positive"),
        ("gaps.npy -o gaps.npy --axes cyx", "input"),
        ("gaps.npy -o x.npy --prior tv+l1", "is not one of tv, wavelet"),
        ("gaps.npy -o x.npy --coils 2 --save-maps x.npy", "a file of their own"),
        ("gaps.npy -o x.npy --coils 2 --save-maps m.png", "cannot hold coil maps"),
    ],
)
def test_refusals(palmjax, line, message):
    np.save("slices.npy", fft(np.array([phantom(shift=s) for s in (-0.3, 0, 0.3)])))
    np.save("gaps.npy", KSPACE * (np.arange(36)[:, None] % 2))
    assert message in palmjax(f"mri {line}").error
    assert not Path("x.npy").exists()


def test_barts_names_series_and_maps_by_slice(palmjax):
    truth = np.array([[IMAGE, 2j * IMAGE], [IMAGE[::-1], -IMAGE[::-1]]])  # slices, echoes
    maps = np.array([MAPS, MAPS[::-1]])
    write_array("scan.v2.cfl", in_bart_order(fft(truth[:, :, None] * maps[:, None]), "secyx"))
    write_array("maps.cfl", in_bart_order(maps, "scyx"))
    write_array("pattern.cfl", np.ones(SHAPE))
    assert "2 slices × 2 echoes of 36 × 31" in palmjax("mri scan.v2 -o image --maps maps --mask pattern").out
    assert relative_error(read_array("image.cfl"), in_bart_order(truth, "seyx")) < 1e-5
    assert read_array("image.cfl").shape == (36, 31, 1, 1, 1, 2, *(1,) * 7, 2)


def test_saved_maps_and_images_of_two_sets_give_back_the_data(palmjax):
    write_array("k.cfl", in_bart_order(scan(MAPS * IMAGE, 1), "cyx"))
    assert palmjax("mri k -o x --sets 2 --save-maps m").status == 0
    maps, images = read_array("m.cfl"), read_array("x.cfl")
    assert (maps.shape, images.shape) == ((36, 31, 1, 4, 2), (36, 31, 1, 1, 2))
    assert (
        relative_error((maps * images).sum(4), in_bart_order(MAPS * IMAGE, "cyx").reshape(36, 31, 1, 4))
        < 0.01
    )
    palmjax("mri k -o again.npy --sets 2 --maps m")
    assert relative_error(np.load("again.npy"), images.squeeze().transpose(2, 0, 1)) < 1e-5


def test_gradient_delays_are_reported_and_the_saved_maps_are_of_the_corrected_scan(palmjax):
    image, maps, points = phantom((32, 32)), coils(4, (32, 32)), spokes(20)
    np.save("k.npy", direct_sum(maps * image, points - 0.8 * (points[:, 1:2] - points[:, :1])))
    np.save("t.npy", points)
    found = palmjax("mri k.npy -o x.npy --trajectory t.npy --save-maps m.npy --json").json["calibration"]
    assert np.abs(np.squeeze(found["delays"]) - 0.8 * np.eye(2)).max() < 0.02
    assert relative_error(np.load("m.npy") * np.load("x.npy"), maps * image) < 0.04


def test_a_trajectory_in_barts_layout(palmjax):
    image, points = phantom((32, 32)), spokes(20)
    write_array("k.cfl", direct_sum(coils(4, (32, 32)) * image, points).T[None])
    write_array("t.cfl", np.pad(points.T, ((0, 1), (0, 0), (0, 0))))
    assert palmjax("mri k -o x --trajectory t --shape 32 32 1 --json").json["samples"] == 1280
    assert relative_error(abs(read_array("x.cfl")), image) < 0.04
    assert "leaves the grid" in palmjax("mri --shape 16 16 k -o x --trajectory t").error
    assert "two or three positive" in palmjax("mri k -o x --trajectory t --shape 16").error


def test_fastmri_gets_its_dataset(palmjax):
    with h5py.File("k.h5", "w") as file:
        file.update(kspace=np.complex64(fft(IMAGE[None])), reconstruction_esc=np.zeros((1, 20, 20)))
    palmjax("mri k.h5 -o x.h5")
    with h5py.File("x.h5") as file:
        assert file["reconstruction"].dtype == np.float32
        assert relative_error(file["reconstruction"][0], abs(IMAGE)[8:28, 5:25]) < 1e-5
    assert relative_error(read_array("x.h5")[0], IMAGE) < 1e-5
