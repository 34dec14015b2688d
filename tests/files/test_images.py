import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageOps

from palmjax.files import FileError, read_array, read_image, write_image
from palmjax.files.errors import FileWarning
from palmjax.files.images import read_stored

pytestmark = pytest.mark.filterwarnings("error")

RGB = np.random.default_rng(0).integers(0, 256, (4, 6, 3), np.uint8)
GREY = RGB[..., 0]
DEEP = np.random.default_rng(1).integers(0, 2**16, (4, 6, 3), np.uint16)


def assert_reads(name, expected, atol=1e-6):
    image = read_image(name)
    assert (image.dtype, image.shape) == (np.float32, np.shape(expected))
    assert_allclose(image, expected, atol=atol, rtol=0)


def save_png(row, width, bits, colour_type, **chunks):
    """Write a PNG of one row, of a kind that Pillow does not write."""
    header = struct.pack(">IIBBBBB", width, 1, bits, colour_type, 0, 0, 0)
    content = b"\x89PNG\r\n\x1a\n"
    for name, data in {"IHDR": header, **chunks, "IDAT": zlib.compress(b"\0" + row), "IEND": b""}.items():
        chunk = name.encode() + data
        content += struct.pack(">I", len(data)) + chunk + struct.pack(">I", zlib.crc32(chunk))
    Path("x.png").write_bytes(content)


@pytest.mark.parametrize("suffix", [".png", ".bmp", ".tif"])
def test_a_palette_gives_colours_and_a_grey_one_gives_grey(suffix):
    image = Image.fromarray(np.uint8([[0, 1]]))
    image.putpalette([255, 0, 0, 51, 51, 51])
    image.save(f"x{suffix}")
    assert_reads(f"x{suffix}", [[[1, 0, 0], [0.2, 0.2, 0.2]]])
    image.putpalette([255, 255, 255, 51, 51, 51, 9, 0, 0])
    image.save(f"x{suffix}")
    assert_reads(f"x{suffix}", [[1, 0.2]])


@pytest.mark.parametrize(
    ("bits", "row"), [(1, b"\x60"), (2, b"\x1c"), (4, b"\x01\xf0"), (16, b"\0\0\0\1\xff\xff")]
)
def test_grey_of_every_depth(bits, row):
    save_png(row, 3, bits, 0)
    assert_reads("x.png", [[0, 1 / (2**bits - 1), 1]])


def test_sixteen_bits_are_kept_in_colour_and_beside_alpha():
    save_png(struct.pack(">3H", 65535, 300, 0), 1, 16, 2)
    assert_reads("x.png", [[[1, 300 / 65535, 0]]])
    save_png(struct.pack(">2H", 300, 65535), 1, 16, 4)
    assert_reads("x.png", [[300 / 65535]])
    tifffile.imwrite("x.tif", DEEP >> 4, compression="lzw", predictor=True)
    assert_reads("x.tif", (DEEP >> 4) / 65535)
    for name in ("x.png", "x.ppm"):
        write_image(name, DEEP)
        assert_reads(name, DEEP / 65535)
        with Image.open(name) as image:  # Pillow sees the high byte.
            assert_allclose(np.asarray(image), DEEP / 257, atol=1)
    with pytest.warns(FileWarning, match="written with 8 bits"):
        write_image("x.bmp", DEEP)


def test_an_array_keeps_double_precision():
    tifffile.imwrite("x.tif", GREY / 7)
    assert_array_equal(read_array("x.tif"), GREY / 7, strict=True)
    assert_reads("x.tif", np.float32(GREY / 7))


@pytest.mark.parametrize("content", [b"P5 2 1 4095\n\0\7\x0f\xff", b"P2\n# a camera\n2 1\n4095\n7\n4095\n"])
def test_a_pgm_keeps_its_counts_and_names_its_white(content):
    Path("x.pgm").write_bytes(content)
    assert read_stored("x.pgm").values.tolist() == [[7, 4095]]
    assert_reads("x.pgm", [[7 / 4095, 1]])


@pytest.mark.parametrize("suffix", [".png", ".tif"])
def test_alpha_is_laid_over_white(suffix):
    Image.fromarray(np.uint8([[[255, 0, 0, 51], [0, 0, 0, 0]]])).save(f"x{suffix}")
    with pytest.warns(FileWarning, match="transparent"):
        assert_reads(f"x{suffix}", [[[1, 0.8, 0.8], [1, 1, 1]]])
    Image.fromarray(GREY).convert("LA").save(f"x{suffix}")
    assert_reads(f"x{suffix}", GREY / 255)


def test_premultiplied_alpha():
    tifffile.imwrite("x.tif", np.uint8([[[51, 0, 0, 51]]]), photometric="rgb", extrasamples=["assocalpha"])
    with pytest.warns(FileWarning, match="transparent"):
        assert_reads("x.tif", [[[1, 0.8, 0.8]]])


@pytest.mark.parametrize(("bits", "row"), [(2, b"\x10"), (8, b"\0\1"), (16, b"\0\0\0\1")])
def test_a_grey_level_marked_transparent(bits, row):
    save_png(row, 2, bits, 0, tRNS=b"\0\1")
    with pytest.warns(FileWarning, match="transparent"):
        assert_reads("x.png", [[0, 1]])


@pytest.mark.parametrize(
    ("name", "options"), [("x.jpg", {}), ("x.tif", {}), ("x.tif", {"compression": "tiff_lzw"})]
)
def test_cmyk(name, options):
    Image.new("CMYK", (2, 1), (255, 51, 0, 51)).save(name, **options)
    assert_reads(name, [[[0, 0.64, 0.8]] * 2], atol=0.01)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_exif_orientation(orientation):
    exif = Image.Exif()
    exif[274] = orientation
    for name in ("x.jpg", "x.png"):
        Image.fromarray(RGB).save(name, exif=exif)
        with Image.open(name) as image:
            upright = np.asarray(ImageOps.exif_transpose(image)) / 255
        assert_reads(name, upright)
    for compression in (None, "tiff_lzw"):
        Image.fromarray(RGB).save("x.tif", exif=exif, compression=compression)
        assert_reads("x.tif", upright)


@pytest.mark.parametrize(
    ("samples", "options", "expected"),
    [
        (DEEP, {"byteorder": ">", "compression": "zlib", "predictor": True}, DEEP / 65535),
        (DEEP.transpose(2, 0, 1), {"photometric": "rgb", "planarconfig": "separate"}, DEEP / 65535),
        (DEEP[..., 0], {"photometric": "miniswhite", "tile": (16, 16)}, 1 - DEEP[..., 0] / 65535),
        (np.float32(GREY) - 100.5, {"bigtiff": True}, GREY - 100.5),
        (np.int16([[-32767, 0, 32767]]), {}, [[-1, 0, 1]]),
        (GREY > 99, {"photometric": "miniswhite"}, GREY <= 99),
    ],
)
def test_tiff_keeps_every_depth(samples, options, expected):
    tifffile.imwrite("x.tif", samples, **options)
    assert_reads("x.tif", expected)


@pytest.mark.parametrize(
    ("samples", "scale"), [(RGB, 255), (DEEP[..., 0], 65535), (np.float32(GREY) - 0.5, 1)]
)
def test_lzw_tiff(samples, scale):
    Image.fromarray(samples).save("x.tif", compression="tiff_lzw")
    assert_reads("x.tif", samples / scale)


def test_several_images_are_not_cut_to_the_first():
    tifffile.imwrite("stack.tif", np.zeros((5, 4, 6), np.uint8))
    tifffile.imwrite(
        "bands.tif", np.zeros((4, 6, 5), np.uint8), photometric="minisblack", planarconfig="contig"
    )
    Image.fromarray(RGB).save("film.png", save_all=True, append_images=[Image.fromarray(~RGB)])
    for name, cause in [
        ("stack.tif", "stack of 5 images"),
        ("bands.tif", "5 channels"),
        ("film.png", "animation"),
    ]:
        with pytest.raises(FileError, match=cause):
            read_image(name)


def test_a_thumbnail_is_not_a_second_image():
    with tifffile.TiffWriter("x.tif") as file:
        file.write(GREY)
        file.write(GREY[::2, ::2], subfiletype=1)
    assert_reads("x.tif", GREY / 255)


def test_a_png_with_a_wrong_checksum_is_refused():
    write_image("x.png", GREY)
    content = bytearray(Path("x.png").read_bytes())
    content[content.index(b"IEND") - 5] ^= 1
    Path("x.png").write_bytes(content)
    with pytest.raises(FileError, match="CRC"):
        read_image("x.png")


def test_a_damaged_tiff_tag_is_reported_with_the_files_name(caplog):
    write_image("x.tif", GREY)
    resolution, damaged = (struct.pack("<HH", 282, kind) for kind in (5, 0))
    Path("x.tif").write_bytes(Path("x.tif").read_bytes().replace(resolution, damaged))
    with pytest.warns(FileWarning, match="x.tif: has a damaged tag"):
        assert_reads("x.tif", GREY / 255)
    assert not caplog.records
    Image.fromarray(GREY).save("x.tif")
    photometric, damaged = (struct.pack("<HH", 262, kind) for kind in (3, 0))
    Path("x.tif").write_bytes(Path("x.tif").read_bytes().replace(photometric, damaged))
    with pytest.raises(FileError, match="damaged"):  # Without that tag, black would pass for white.
        read_image("x.tif")


def test_the_content_decides_and_not_the_suffix():
    Image.fromarray(RGB).save("PHOTO.JPG", "PNG")
    assert_reads("PHOTO.JPG", RGB / 255)


def test_a_file_of_arrays_can_hold_an_image():
    np.savez(
        "x.npz", bytes=RGB, floats=GREY * 2.0, whole=GREY.astype(int), wide=np.ones((2, 2, 5)), k=GREY * 1j
    )
    assert_reads("x.npz:bytes", RGB / 255)
    assert_reads("x.npz:floats", GREY * 2.0)
    assert_reads("x.npz:whole", GREY)
    for name, cause in [("wide", r"not \(2, 2, 5\)"), ("k", "magnitude")]:
        with pytest.raises(FileError, match=cause):
            read_image(f"x.npz:{name}")


@pytest.mark.parametrize(
    ("name", "bits", "atol"),
    [
        ("x.png", None, 0.5 / 255),
        ("x.BMP", None, 0.5 / 255),
        ("x.jpg", None, 0.02),
        ("x.tif", 8, 0.5 / 255),
        ("x.tiff", 16, 0.5 / 65535),
        ("x.tif", None, 0),
        ("x.npy", None, 0),
    ],
)
@pytest.mark.parametrize("shape", [(12, 3), (12, 17, 3), (1, 300)])
def test_a_written_image_reads_back_to_its_depth(name, bits, atol, shape):
    image = np.linspace(0, 1, np.prod(shape), dtype=np.float32).reshape(shape)
    write_image(name, image, bits=bits)
    assert_reads(name, image, atol + 1e-7)


@pytest.mark.parametrize(("name", "samples"), [("x.png", RGB), ("x.png", DEEP[..., 0]), ("x.tif", GREY)])
def test_integer_samples_are_written_exactly(name, samples):
    write_image(name, samples)
    with Image.open(name) as image:
        assert_array_equal(np.asarray(image), samples, strict=True)


def test_overshoot_is_clipped_and_another_scale_is_refused():
    write_image("x.png", [[-0.1, 1.1]], bits=16)
    assert_reads("x.png", [[0, 1]])
    with pytest.raises(FileError, match="not from 0 to 255"):
        write_image("x.png", [[0.0, 255.0]])


@pytest.mark.parametrize(
    ("name", "image", "bits", "cause"),
    [
        ("x.png", RGB, 32, "a .png has 8 or 16 bits, not 32"),
        ("x.jpg", GREY, 32, "has 8 bits, not 32"),
        ("x.png", [[np.nan]], None, "NaN"),
        ("x.png", GREY * 1j, None, "magnitude"),
        ("x.png", np.ones(5), None, r"not \(5,\)"),
        ("x.jpg", np.ones((1, 70000)), None, "65500 pixels"),
        ("x.npy", GREY, 8, "only to pictures"),
    ],
)
def test_what_a_picture_cannot_hold_is_refused(name, image, bits, cause):
    with pytest.raises(FileError, match=cause):
        write_image(name, image, bits=bits)
    assert not list(Path().iterdir())
