import shutil
import subprocess
import sys

import h5py
import ismrmrd
import nibabel
import numpy as np
import pytest
from ismrmrd import xsd

import palmjax as pj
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


def write(readouts, kind="cartesian", spaces=((40, 24), (20, 24)), centre=12, encodings=1, **more):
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
            xsd.ToXML(xsd.ismrmrdHeader(experimentalConditions=conditions, encoding=[encoding] * encodings))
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


def test_a_separate_calibration_scan_serves_only_the_maps_in_python_too(palmjax):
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
    scan = pj.mri.read("raw.h5")
    np.testing.assert_array_equal(pj.mri.reconstruct(scan), np.load("x.npy"))
    assert relative_error(abs(pj.mri.reconstruct(scan, pj.mri.coil_maps(scan))), IMAGE) < 0.05


@pytest.mark.parametrize("unit", [1, 1 / 32, 1 / 16, np.pi / 16, 2])
def test_a_trajectory_with_density_weights(unit):
    image, points = phantom((32, 32)), spokes(20)
    samples = direct_sum(coils(4, (32, 32)) * image, points)
    stored = np.float32(np.dstack([unit * points[..., ::-1], np.ones((20, 64))]))
    write(
        [readout(samples[:, i], i, trajectory=stored[i]) for i in range(20)], "radial", ((64, 20), (32, 32))
    )
    assert relative_error(abs(pj.mri.reconstruct(pj.mri.read("raw.h5"))), image) < 0.04


def placed(one, position, directions):
    one.position[:], (one.read_dir[:], one.phase_dir[:], one.slice_dir[:]) = position, directions
    return one


SAGITTAL = ((0, 0, 1), (0, 1, 0), (-1, 0, 0))  # read towards the head, phase backwards, slices to the right


def test_interleaved_slices_are_placed_in_the_patient(palmjax):
    def lines(places):
        return [
            placed(readout((1 + place) * KSPACE[:, y], y, slice=index), (30 - 7 * place, 10, -20), SAGITTAL)
            for index, place in enumerate(places) for y in range(24)
        ]  # fmt: skip

    write(lines([0, 2, 4, 1, 3]))
    assert palmjax("mri raw.h5 -o x.nii").status == 0
    volume = nibabel.load("x.nii")
    assert relative_error(volume.get_fdata(), IMAGE.T[..., None] * np.arange(1, 6)) < 0.02
    assert (volume.header.get_zooms(), nibabel.aff2axcodes(volume.affine)) == ((2, 2, 7), ("S", "P", "R"))
    for affine in (volume.get_qform(), volume.get_sform()):  # The centre of the last slice, in RAS.
        np.testing.assert_allclose(affine @ [10, 12, 4, 1], [-2, -10, -20, 1], atol=1e-3)
    write(lines([0, 1, 3]))
    assert "no single grid" in palmjax("mri raw.h5 -o x.nii").error


def test_nifti_keeps_its_geometry(palmjax):
    affine = np.array([[0, -0.5, 0, 7], [1.5, 0, 0, -3], [0, 0, 4, 11], [0, 0, 0, 1]])
    nibabel.save(nibabel.Nifti1Image(np.complex64(np.dstack([fft(IMAGE)] * 2)), affine), "k.nii")
    assert palmjax("mri k.nii --axes yxs -o x.nii").status == 0
    volume = nibabel.load("x.nii")
    np.testing.assert_allclose(volume.affine, affine)
    assert volume.header.get_zooms() == (1.5, 0.5, 4)


def test_user_counters_tell_images_apart_unless_they_only_number_the_lines():
    lines = [
        readout(gain * KSPACE[:, y], y, user=(y, gain, 0, 0, 0, 0, 0, 0))
        for gain in (1, 2)
        for y in range(24)
    ]
    write(lines)
    raw = read_ismrmrd("raw.h5")
    assert raw.axes == "ecyx"
    assert relative_error(raw.kspace, np.stack([KSPACE, 2 * KSPACE])) < 1e-6


@pytest.mark.parametrize(
    ("first", "centre"), [(20, 0), (0, 0), (6, 14)], ids=["half echo", "unset", "partial"]
)
@pytest.mark.parametrize("reverses", [False, True])
def test_the_centre_sample_is_counted_as_the_samples_are_stored(first, centre, reverses):
    lines = [readout(KSPACE[:, y, first:], y, centre=centre) for y in range(24)]
    if reverses:
        lines[1::2] = [
            readout(KSPACE[:, y, first:][:, ::-1], y, "REVERSE", centre=19) for y in range(1, 24, 2)
        ]
    write(lines)
    assert relative_error(read_ismrmrd("raw.h5").kspace, KSPACE * (np.arange(40) >= first)) < 1e-6


@pytest.mark.parametrize("encoding", [0, 1])
def test_calibration_lines_count_in_any_encoding_and_under_either_flag(palmjax, encoding):
    factors = xsd.accelerationFactorType(kspace_encoding_step_1=2, kspace_encoding_step_2=1)
    both = [y for y in range(4, 20, 2) if encoding == 0]
    lines = [readout(KSPACE[:, y], y, "PARALLEL_CALIBRATION") for y in range(4, 20) if y not in both]
    for one in lines:
        one.encoding_space_ref = encoding
    lines += [
        readout(KSPACE[:, y], y, "PARALLEL_CALIBRATION_AND_IMAGING" * (y in both)) for y in range(0, 24, 2)
    ]
    mode = xsd.parallelImagingType(
        accelerationFactor=factors, calibrationMode=xsd.calibrationModeType.SEPARATE
    )
    write(lines, encodings=2, parallelImaging=mode)
    assert palmjax("mri raw.h5 -o x.npy").status == 0
    assert relative_error(abs(np.load("x.npy")), IMAGE) < 0.05


def test_images_in_several_encodings_need_a_choice(palmjax):
    first, second = ([readout(gain * KSPACE[:, y], y) for y in range(24)] for gain in (1, 3))
    for one in second:
        one.encoding_space_ref = 1
    write(first + second, encodings=2)
    for option in ("", "--encoding 2"):
        assert "encodings 0, 1; choose one with --encoding" in palmjax(f"mri raw.h5 -o x.npy {option}").error
    for index, gain in enumerate((1, 3)):
        assert palmjax(f"mri raw.h5 -o x.npy --encoding {index}").status == 0
        assert relative_error(abs(np.load("x.npy")), gain * IMAGE) < 0.02
    assert "is for ISMRMRD files" in palmjax("mri x.npy -o y.npy --encoding 0").error
    write(second, encodings=2)
    assert relative_error(read_ismrmrd("raw.h5").kspace, 3 * KSPACE) < 1e-6


def test_a_normalised_trajectory_spans_the_encoded_space_and_other_units_must_be_named(palmjax):
    def save(unit):
        lines = [
            readout(np.ones((1, 64)), i, trajectory=np.float32(unit * points[i, :, ::-1])) for i in range(20)
        ]
        write(lines, "spiral", ((32, 32, 2), (64, 64, 1)))

    points = spokes(20)
    save(1 / 32)
    np.testing.assert_allclose(read_ismrmrd("raw.h5").trajectory, points, atol=1e-4)
    save(1 / 64)
    assert "give --units" in palmjax("mri raw.h5 -o x.npy").error
    np.testing.assert_allclose(pj.mri.read("raw.h5", units="pixel").trajectory, points, atol=1e-4)


def test_echo_planar_and_multiband_scans_are_refused_by_name(palmjax):
    lines = [readout(KSPACE[:, y], y) for y in range(24)]
    write(lines, trajectoryDescription=xsd.trajectoryDescriptionType(identifier="ConventionalEPI"))
    assert "echo-planar" in palmjax("mri raw.h5 -o x.npy").error
    multiband = xsd.multibandType(
        spacing=[xsd.multibandSpacingType(dZ=[20])],
        deltaKz=0,
        multiband_factor=2,
        calibration=xsd.multibandCalibrationType.FULL3_D,
        calibration_encoding=0,
    )
    factors = xsd.accelerationFactorType(kspace_encoding_step_1=1, kspace_encoding_step_2=1)
    write(lines, parallelImaging=xsd.parallelImagingType(accelerationFactor=factors, multiband=multiband))
    assert "multiband" in palmjax("mri raw.h5 -o x.npy").error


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
