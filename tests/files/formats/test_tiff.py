"""Stacks, hyperstacks, codecs and pixel sizes, as tifffile and Pillow's libtiff write them."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image

from palmjax.files import FileError, read_array, read_image
from palmjax.files.folders import pages_of
from palmjax.files.formats import picture
from palmjax.files.images import read_stored

pytestmark = pytest.mark.filterwarnings("error")

COUNTS = np.random.default_rng(0).integers(4096, size=(12, 16, 32), dtype=np.uint16)
HYPERSTACK = COUNTS.reshape(2, 3, 2, 16, 32)
RGB = np.uint8(np.moveaxis(COUNTS[:3], 0, -1) >> 4)


@pytest.mark.parametrize(
    "options",
    [
        {"truncate": True},
        {"truncate": True, "imagej": True, "byteorder": ">"},
        {"volumetric": True, "tile": (4, 16, 16), "compression": "zlib"},
        {"metadata": None, "compression": "lzw"},
        {"ome": True},
    ],
)
def test_every_plane_of_a_stack_is_read_or_the_file_is_refused(options):
    tifffile.imwrite("x.tif", COUNTS, **options)
    assert_array_equal(read_stored("x.tif").values, COUNTS)
    assert_array_equal(read_stored("x.tif:8").values, COUNTS[7])
    assert len(pages_of(Path("x.tif"))) == 12
    Path("x.tif").write_bytes(Path("x.tif").read_bytes()[:6000])
    with pytest.raises(FileError, match="damaged"):
        read_array("x.tif")


def test_pages_keep_their_order_however_each_was_stored():
    for metadata in (None, {}):
        with tifffile.TiffWriter("x.tif") as file:
            for index, page in enumerate(COUNTS):
                file.write(page, metadata=metadata, compression="zlib" if index % 2 else None)
        assert_array_equal(read_stored("x.tif").values, COUNTS)


@pytest.mark.parametrize(
    "options",
    [{"imagej": True}, {"imagej": True, "truncate": True}, {"ome": True, "compression": "lzw"}, {}],
)
def test_a_hyperstack_keeps_its_axes(options):
    tifffile.imwrite("x.tif", HYPERSTACK, metadata={"axes": "TZCYX"}, **options)
    stored = read_stored("x.tif")
    assert stored.axes == "TZCYX"
    assert_array_equal(stored.values, HYPERSTACK)
    assert_allclose(read_array("x.tif"), HYPERSTACK / 65535, rtol=1e-6)
    assert pages_of(Path("x.tif"))[9] == Path("x.tif:t2z2c2")
    assert_array_equal(read_stored("x.tif:t2z3c1").values, HYPERSTACK[1, 2, 0])
    with pytest.raises(FileError, match=r"stack of 12 images.*x.tif:t1z1c1"):
        read_image("x.tif")


def test_the_series_of_an_ome_file_get_an_axis():
    with tifffile.TiffWriter("x.tif", ome=True) as file:
        for position in HYPERSTACK:
            file.write(position, metadata={"axes": "ZCYX"})
    assert read_stored("x.tif").axes == "RZCYX"
    assert_array_equal(read_stored("x.tif").values, HYPERSTACK)
    with tifffile.TiffWriter("x.tif", ome=True) as file:
        file.write(HYPERSTACK[0], metadata={"axes": "ZCYX"})
        file.write(COUNTS, metadata={"axes": "ZYX"})
    with pytest.raises(FileError, match="series with different axes"):
        read_array("x.tif")


def test_an_ome_set_with_a_file_for_each_channel_is_read_file_by_file():
    parts = "".join(
        f'<TiffData FirstC="{c}" PlaneCount="6"><UUID FileName="c{c}.tif">urn:uuid:{c}</UUID></TiffData>'
        for c in range(2)
    )
    sizes = 'SizeX="32" SizeY="16" SizeZ="6" SizeC="2" SizeT="1"'
    for c, stack in enumerate(COUNTS.reshape(2, 6, 16, 32)):
        xml = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" '
            f'UUID="urn:uuid:{c}"><Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" '
            f'Type="uint16" {sizes}>{parts}</Pixels></Image></OME>'
        )
        tifffile.imwrite(f"c{c}.tif", stack, description=xml, metadata=None)
    assert tifffile.imread("c1.tif").shape == (2, 6, 16, 32)
    for _ in ("with its companion", "without"):
        assert read_stored("c1.tif").axes == "ZYX"
        assert_array_equal(read_stored("c1.tif").values, COUNTS[6:])
        Path("c0.tif").unlink(missing_ok=True)


def test_the_size_limit_counts_the_planes_that_are_read(monkeypatch):
    tifffile.imwrite("x.tif", COUNTS, truncate=True)
    monkeypatch.setenv("PALMJAX_MAX_BYTES", "10K")
    assert read_image("x.tif:12").shape == (16, 32)
    with pytest.raises(FileError, match="above the limit"):
        read_array("x.tif")


def test_twelve_packed_bits():
    tifffile.imwrite("x.tif", COUNTS[0], bitspersample=12)
    assert_allclose(read_image("x.tif"), COUNTS[0] / 4095, rtol=1e-6)


@pytest.mark.parametrize(
    ("mode", "compression"),
    [
        ("1", "group4"),
        ("1", "group3"),
        ("P", "packbits"),
        ("RGB", "jpeg"),
        ("YCbCr", "jpeg"),
        ("YCbCr", "tiff_lzw"),
        ("LAB", None),
    ],
)
def test_libtiff_and_we_see_the_same_picture(mode, compression):
    Image.fromarray(RGB).convert(mode).save("x.tif", compression=compression)
    with Image.open("x.tif") as image:
        expected = np.asarray(image.convert("L" if mode == "1" else "RGB"))
    assert_allclose(255 * read_image("x.tif"), expected, atol=2)


@pytest.mark.parametrize(
    ("options", "millimetres"),
    [
        ({"resolution": (254, 127), "resolutionunit": "inch"}, (0.2, 0.1)),
        ({"resolution": (2, 4), "imagej": True, "metadata": {"unit": "\\u00B5m"}}, (0.25e-3, 0.5e-3)),
        ({"ome": True, "metadata": {"PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25}}, (0.25e-3, 0.5e-3)),
    ],
)
def test_a_pixel_size_is_read_and_written(options, millimetres):
    tifffile.imwrite("x.tif", COUNTS[0], **options)
    pixel = read_stored("x.tif").pixel
    assert pixel.millimetres() == pytest.approx(millimetres)
    for name in ("y.tif", "y.png"):
        picture.write(Path(name), COUNTS[0], pixel=pixel)
        assert read_stored(name).pixel.millimetres() == pytest.approx(millimetres)
    with Image.open("y.png") as image:
        assert image.info["dpi"] == pytest.approx(25.4 / np.array(millimetres[::-1]))
