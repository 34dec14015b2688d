"""PNG, JPEG, BMP and WebP, through Pillow. imagecodecs takes PNG's samples, to keep 16-bit colour."""

import io
import logging
import struct
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
from PIL import BmpImagePlugin, ExifTags, Image, JpegImagePlugin, PngImagePlugin, WebPImagePlugin

from palmjax.files.errors import FileError
from palmjax.files.formats.raster import PixelSize, Raster, grey_if_neutral
from palmjax.files.limits import check_size, dense_bytes

# Naming the decoders keeps Pillow's dozens of others away from the file, and its pixel limit out of our way.
_DECODERS: dict[bytes, Callable[[Path], Image.Image]] = {
    b"\x89P": PngImagePlugin.PngImageFile,
    b"\xff\xd8": JpegImagePlugin.JpegImageFile,
    b"BM": BmpImagePlugin.BmpImageFile,
    b"RI": WebPImagePlugin.WebPImageFile,
}
_JPEG = {"format": "JPEG", "quality": 95, "subsampling": "4:4:4"}
_ENCODERS: dict[str, dict[str, Any]] = {
    ".jpg": _JPEG,
    ".jpeg": _JPEG,
    ".bmp": {"format": "BMP"},
    ".webp": {"format": "WEBP", "lossless": True},
}
_PNG_HEADER_END = 33

# libpng remarks on interlacing and colour profiles, which Python would print for want of a handler.
logging.getLogger("imagecodecs").addHandler(logging.NullHandler())


def decode(path: Path, signature: bytes) -> Raster:
    if signature[:2] not in _DECODERS:
        raise FileError(path, "is not a PNG, JPEG, BMP, TIFF, PGM, PPM or WebP image, whatever its name says")
    with _DECODERS[signature[:2]](path) as image:
        if image.format != "JPEG" and getattr(image, "n_frames", 1) > 1:
            raise FileError(path, "is an animation, not one image")
        check_size(path, dense_bytes(image.size, 4 * (3 if image.mode == "P" else len(image.getbands()))))
        if image.format == "PNG":
            samples = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
        else:
            mode = ("L" if image.mode in ("1", "L") else "RGB") + "A" * image.has_transparency_data
            samples = np.atleast_3d(np.asarray(image.convert(mode)))
        channels = 3 if samples.shape[2] > 2 else 1
        colours, alpha = samples[..., :channels], samples[..., channels:]
        across, down = map(float, image.info.get("dpi", (0, 0)))
        return Raster(
            grey_if_neutral(colours) if image.mode == "P" or image.format == "WEBP" else colours,
            np.iinfo(samples.dtype).max,
            alpha if alpha.size else None,
            image.getexif().get(ExifTags.Base.Orientation, 1),
            PixelSize(1 / down, 1 / across, "inch") if across > 0 and down > 0 else None,
        )


def encode(samples: np.ndarray, suffix: str, pixel: PixelSize | None) -> bytes:
    """The pixel size is left out where the format's whole numbers cannot express it."""
    per_mm = 1 / np.array((pixel and pixel.millimetres()) or (np.inf, np.inf))[::-1]
    if suffix == ".png":
        content, per_metre = imagecodecs.png_encode(np.ascontiguousarray(samples)), np.rint(1000 * per_mm)
        if not 0 < per_metre.min() <= per_metre.max() < 2**31:
            return bytes(content)
        chunk = b"pHYs" + struct.pack(">IIB", *per_metre.astype(int), 1)
        chunk = struct.pack(">I", len(chunk) - 4) + chunk + struct.pack(">I", zlib.crc32(chunk))
        return bytes(content[:_PNG_HEADER_END] + chunk + content[_PNG_HEADER_END:])
    encoded, dpi = io.BytesIO(), 25.4 * per_mm
    resolution: dict[str, Any] = {"dpi": tuple(dpi)} if 1 <= dpi.min() <= dpi.max() < 2**16 - 1 else {}
    Image.fromarray(samples).save(encoded, **_ENCODERS[suffix], **resolution)
    return encoded.getvalue()
