import shutil
import subprocess
import sys

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest
from ismrmrd import xsd

from palmjax.files import read_array, write_array
from palmjax.files.raw import read_ismrmrd
from tests.helpers import normal, relative_error
from tests.mri.phantoms import coils, direct_sum, fft, phantom, spokes

IMAGE = phantom((24, 20))
KSPACE = fft(np.pad(coils(4, IMAGE.shape) * IMAGE, ((0, 0), (0, 0), (10, 10))))  # oversampled along x


def space(x, y, millimetres=2):
    field = xsd.fieldOfViewMm(x=millimetres * x, y=millimetres * y, z=5)
    return xsd.encodingSpaceType(matrixSize=xsd.matrixSizeType(x=x, y=y, z=1), fieldOfView_mm=field)


def readout(data, line=0, flag=None, trajectory=None, centre=20, **counters):
    one = ismrmrd.Acquisition.from_array(np.complex64(data), trajectory, center_sample=centre)
    for name, value in (counters | {"kspace_encode_step_1": line}).items():
        setattr(one.idx, name, value)
    if flag:
        one.set_flag(getattr(ismrmrd, f"ACQ_IS_{flag}"))
    return one


def write(readouts, kind="cartesian", spaces=((40, 24), (20, 24)), centre=12, **more):
    limits = xsd.encodingLimitsType(
        kspace_encoding_step_1=xsd.limitType(minimum=0, maximum=23, center=centre)
    )
    encoded, recon = (space(*sizes) for sizes in spaces)
    encoding = xsd.encodingType(
        encodedSpace=encoded,
        reconSpace=recon,
        encodingLimits=limits,
        trajectory=xsd.trajectoryType(kind),
        **more,
    )
    conditions = xsd.experimentalConditionsType(H1resonanceFrequency_Hz=63_500_000)
    with ismrmrd.Dataset("raw.h5", mode="w") as dataset:
        dataset.write_xml_header(
            xsd.ToXML(xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding]))
        )
        for one in readouts:
            dataset.append_acquisition(one)


def test_lines_are_sorted_averaged_and_cropped_into_nifti(palmjax, rng):
    noise, error = normal(rng, (4, 200), np.complex64), normal(rng, KSPACE.shape, complex)
    lines = [
        readout(gain * KSPACE[:, y] + sign * error[:, y], y, slice=index, average=sign + 1)
        for y in rng.permutation(24) for index, gain in ((0, 1), (3, 2)) for sign in (-1, 1)
    ]  # fmt: skip
    write(
        [readout(noise, flag="NOISE_MEASUREMENT"), readout(1e3 * error[:, 0], 12, "NAVIGATION_DATA"), *lines]
    )
    np.testing.assert_array_equal(read_ismrmrd("raw.h5").noise, noise)
    assert palmjax("mri raw.h5 -o x.nii.gz").status == 0
    volume = nibabel.load("x.nii.gz")
    assert volume.header.get_zooms() == (2, 2, 5)
    assert relative_error(volume.get_fdata(), np.dstack([IMAGE.T, 2 * IMAGE.T])) < 0.02


def test_partial_fourier_and_reversed_readouts_find_their_place():
    lines = [
        readout(
            KSPACE[:, y, 6:][:, ::-1] if y % 2 else KSPACE[:, y, 6:], y - 4, "REVERSE" * (y % 2), centre=14
        )
        for y in range(4, 24)
    ]
    write(lines, centre=8)
    raw = read_ismrmrd("raw.h5")
    assert (raw.axes, raw.shape, raw.mask.sum()) == ("cyx", (24, 20), 20 * 34)
    assert relative_error(raw.kspace[:, 4:, 6:], KSPACE[:, 4:, 6:]) < 1e-6


def test_a_separate_calibration_scan_serves_only_the_maps(palmjax):
    factors = xsd.accelerationFactorType(kspace_encoding_step_1=2, kspace_encoding_step_2=1)
    lines = [readout(5j * KSPACE[:, y], y, "PARALLEL_CALIBRATION") for y in range(4, 20)]
    lines += [readout(KSPACE[:, y], y) for y in range(0, 24, 2)]
    write(
        lines,
        parallelImaging=xsd.parallelImagingType(
            accelerationFactor=factors, calibrationMode=xsd.calibrationModeType.SEPARATE
        ),
    )
    palmjax("mri raw.h5 -o x.npy")
    assert relative_error(abs(np.load("x.npy")), IMAGE) < 0.05


@pytest.mark.parametrize("unit", [1, 1 / 32, 2])
def test_a_trajectory_with_density_weights(palmjax, unit):
    image, points = phantom((32, 32)), spokes(20)
    samples = direct_sum(coils(4, (32, 32)) * image, points)
    stored = np.float32(np.dstack([unit * points[..., ::-1], np.ones((20, 64))]))
    write(
        [readout(samples[:, i], i, trajectory=stored[i]) for i in range(20)], "radial", ((64, 20), (32, 32))
    )
    palmjax("mri raw.h5 -o x.npy")
    assert relative_error(abs(np.load("x.npy")), image) < 0.04


def test_refusals(palmjax, monkeypatch):
    for readouts, kind, message in [
        ([readout(KSPACE[:, 0])], "spiral", "hold no trajectory"),
        ([readout(KSPACE[:, 0])], "epi", "echo-planar"),
        ([readout(KSPACE[:, 0], flag="NOISE_MEASUREMENT")], "cartesian", "only noise"),
        ([readout(KSPACE[:, 0]), readout(KSPACE[:2, 1], 1)], "cartesian", "number of coils"),
    ]:
        write(readouts, kind)
        assert message in palmjax("mri raw.h5 -o x.npy").error
    monkeypatch.setitem(sys.modules, "ismrmrd", None)
    assert "extra [mri]" in palmjax("mri raw.h5 -o x.npy").error


@pytest.mark.skipif(not shutil.which("ismrmrd_recon_cartesian_2d"), reason="needs ISMRMRD's tools")
def test_agrees_with_the_reference_tools(palmjax):
    subprocess.run(
        [
            "ismrmrd_generate_cartesian_shepp_logan",
            "-m",
            "64",
            "-c",
            "4",
            "-n",
            "0.001",
            "-C",
            "-o",
            "raw.h5",
        ],
        check=True,
    )
    palmjax("mri raw.h5 -o x.npy")
    subprocess.run(["ismrmrd_recon_cartesian_2d", "raw.h5"], check=True)
    with h5py.File("raw.h5") as file:
        theirs = file["dataset/cpp/data"][()].squeeze() / (128 * 64) ** 0.5
    assert relative_error(abs(np.load("x.npy")), theirs) < 0.03


@pytest.mark.parametrize("name", ["x.nii", "x.nii.gz"])
def test_nifti_keeps_any_array(rng, name):
    for array in (normal(rng, (4, 3, 2), np.complex64), np.arange(6).reshape(2, 3)):
        write_array(name, array)
        np.testing.assert_array_equal(read_array(name), array, strict=True)
