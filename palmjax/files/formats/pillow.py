"""Decoding and encoding with Pillow: every picture but the TIFF files that tifffile takes."""

import io
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
from PIL import (
    BmpImagePlugin,
    ExifTags,
    Image,
    JpegImagePlugin,
    PngImagePlugin,
    PpmImagePlugin,
    TiffImagePlugin,
    WebPImagePlugin,
)

from palmjax.files.atomic import write_bytes
from palmjax.files.errors import FileError, warn
from palmjax.files.formats.raster import Raster
from palmjax.files.limits import check_size, dense_bytes
from palmjax.files.values import unit_range

# Naming the decoders keeps Pillow's dozens of others away from the file, and its pixel limit out of our way.
_DECODERS: dict[bytes, Callable[[Path], Image.Image]] = {
    b"\x89P": PngImagePlugin.PngImageFile,
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"RI": WebPImagePlugin.WebPImageFile,
    **dict.fromkeys((b"P2", b"P3", b"P5", b"P6"), PpmImagePlugin.PpmImageFile),
    b"II": TiffImagePlugin.TiffImageFile,
    b"MM": TiffImagePlugin.TiffImageFile,
}
_ENCODERS = {
    ".png": "PNG",
    ".bmp": "BMP",
    ".jpg": "JPEG",
    ".jpeg": "JPEG",
    ".pgm": "PPM",
    ".ppm": "PPM",
    ".webp": "WEBP",
}
_OPTIONS: dict[str, dict[str, object]] = {
    "JPEG": {"quality": 95, "subsampling": "4:4:4"},
    "WEBP": {"lossless": True},
}
_LONGEST_SIDES = {"JPEG": 65500, "WEBP": 16383}
_PNG_DEPTH_OFFSET, _PNG_COLOUR_OFFSET = 24, 25
_PNG_GREY_ALPHA = 4
_LONGEST_HEADER = 2**12


def decode(path: Path, page: int = 0) -> Raster:
    with path.open("rb") as file:
        head = file.read(_LONGEST_HEADER)
    if head[:2] not in _DECODERS:
        raise FileError(
            path, "is not a PNG, JPEG, BMP or TIFF image, nor PGM, PPM or WebP, whatever its name says"
        )
    with _DECODERS[head[:2]](path) as image:
        if page:
            image.seek(page)
        if image.format == "WEBP" and getattr(image, "n_frames", 1) > 1:
            raise FileError(path, "is an animation, not one image")
        channels = 3 if image.mode == "P" else len(image.getbands())
        check_size(path, dense_bytes(image.size, 4 * channels))
        if image.format == "PNG":
            _check_png(path)
        bits = _stored_bits(image, head)
        image.load()  # This turns a TIFF upright and drops its tag, so the orientation is read afterwards.
        orientation = image.getexif().get(ExifTags.Base.Orientation, 1)
        if image.mode in ("I", "F") or image.mode.startswith("I;16"):
            return Raster(*_deep_grey(image, bits), orientation)
        if bits > 8:
            warn(path, f"its {bits}-bit samples are read with 8 bits; an uncompressed TIFF would keep them")
        colours, alpha = _eight_bit(image, bits)
        # Pillow opens 16-bit grey with alpha as RGBA.
        is_grey = image.format == "PNG" and head[_PNG_COLOUR_OFFSET] == _PNG_GREY_ALPHA
        is_grey |= image.format == "WEBP" and bool(
            (colours == colours[..., :1]).all()
        )  # It has no grey mode.
        return Raster(colours[..., :1] if is_grey else colours, alpha, orientation)


def encode(path: Path, samples: np.ndarray) -> None:
    format = _ENCODERS[path.suffix.lower()]
    if max(samples.shape) > _LONGEST_SIDES.get(format, np.inf):
        raise FileError(
            path, f"a {format} has at most {_LONGEST_SIDES[format]} pixels a side; use .png or .tif"
        )
    encoded = io.BytesIO()
    Image.fromarray(samples).save(encoded, format, **_OPTIONS.get(format, {}))
    write_bytes(path, encoded.getbuffer())


def _check_png(path: Path) -> None:
    with PngImagePlugin.PngImageFile(path) as image:
        if image.n_frames > 1:
            raise FileError(path, "is an animation, not one image")
        image.verify()  # Loading skips the checksums of the pixels.


def _stored_bits(image: Image.Image, head: bytes) -> int:
    """The depth in the file, which Pillow's mode does not tell: it opens 16-bit colour as plain RGB."""
    if isinstance(image, TiffImagePlugin.TiffImageFile):
        return int(np.max(image.tag_v2.get(TiffImagePlugin.BITSPERSAMPLE, 1)))
    if image.format == "PPM":  # Pillow stretches the header's largest value over 8 or 16 bits.
        return 16 if int(re.sub(rb"#.*", b" ", head).split()[3]) > 255 else 8
    return head[_PNG_DEPTH_OFFSET] if image.format == "PNG" else 8


def _deep_grey(image: Image.Image, bits: int) -> tuple[np.ndarray, np.ndarray | None]:
    """Avoid Pillow's conversions, which clip these modes at 255."""
    samples = np.asarray(image)
    grey = samples.astype(np.float32) / np.float32(1 if image.mode == "F" else 2**bits - 1)
    alpha = (
        (samples != image.info["transparency"]).astype(np.float32) if image.has_transparency_data else None
    )
    return grey[..., None], alpha


def _eight_bit(image: Image.Image, bits: int) -> tuple[np.ndarray, np.ndarray | None]:
    mode = "L" if image.mode in ("1", "L", "LA") else "RGB"
    if image.has_transparency_data:
        _rescale_transparent_colour(image, bits)
        samples = np.asarray(image.convert(f"{mode}A"))
        colours, alpha = samples[..., :-1], unit_range(samples[..., -1])
    else:
        colours, alpha = np.atleast_3d(np.asarray(image.convert(mode))), None
    # A palette is a way to store grey as much as colour, so here the colours decide which the image is.
    is_grey = image.mode in ("P", "PA") and (colours == colours[..., :1]).all()
    return unit_range(colours[..., :1] if is_grey else colours), alpha


def _rescale_transparent_colour(image: Image.Image, bits: int) -> None:
    """Pillow brings a PNG's pixels to 8 bits, but not the colour that is marked as transparent."""
    key = image.info.get("transparency")
    if image.mode == "L" and isinstance(key, int) and key < 2**bits:
        image.info["transparency"] = key * 255 // (2**bits - 1)
    elif image.mode == "RGB" and isinstance(key, tuple) and bits == 16:
        image.info["transparency"] = tuple(value >> 8 for value in key)
