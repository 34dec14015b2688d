"""Decoding and encoding TIFF with tifffile, which keeps every depth."""

import importlib.util
import io
import logging
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, TIFF

from palmjax.files.atomic import write_bytes
from palmjax.files.errors import FileError, warn
from palmjax.files.formats.raster import Raster
from palmjax.files.limits import check_size, dense_bytes
from palmjax.files.values import unit_range

_CHANNELS = {
    PHOTOMETRIC.MINISBLACK: 1,
    PHOTOMETRIC.MINISWHITE: 1,
    PHOTOMETRIC.RGB: 3,
    PHOTOMETRIC.SEPARATED: 4,
}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)


def _pages(file: tifffile.TiffFile) -> tuple[list[Any], int]:
    """The directories but those of thumbnails, and the number of images in them."""
    pages = [page for page in (entry.aspage() for entry in file.pages) if not page.is_reduced]
    if not pages:
        raise ValueError("it has no image")
    return pages, max(len(pages), pages[0].imagedepth, (file.imagej_metadata or {}).get("images", 1))


def count_pages(path: Path) -> int:
    with _reporting_damage(path), tifffile.TiffFile(path) as file:
        return _pages(file)[1]


def decode(path: Path, stack: bool, name: str | None = None) -> list[Raster]:
    """Every page, or the one whose number from 1 is ``name``. Only a ``stack`` may be several."""
    with _reporting_damage(path), tifffile.TiffFile(path) as file:
        pages, count = _pages(file)
        if name is not None and not (name.isdecimal() and 1 <= int(name) <= count):
            raise FileError(path, f"has no page {name!r}; its pages run from 1 to {count}")
        if count > 1 and not stack and name is None:
            raise FileError(
                path, f"holds a stack of {count} images, where one is needed; pick one, as in {path.name}:1"
            )
        first, chosen = pages[0], slice(None) if name is None else slice(int(name) - 1, int(name))
        for page in pages[chosen] if count == len(pages) else pages:
            _check_page(path, page, len(range(count)[chosen]) // first.imagedepth or 1)
        if count == len(pages):
            return [_decode_page(path, page) for page in pages[chosen]]
        planes = _planes(file, first, count)[chosen]
        return [_raster(path, first, np.array(stored), first.axes.replace("Z", "")) for stored in planes]


def encode(path: Path, samples: np.ndarray) -> None:
    encoded = io.BytesIO()
    tifffile.imwrite(encoded, samples, photometric="rgb" if samples.ndim == 3 else "minisblack")
    write_bytes(path, encoded.getbuffer())


@contextmanager
def _reporting_damage(path: Path) -> Iterator[None]:
    """tifffile reads on past a damaged tag and only logs it, without the file's name. Warn of it instead."""
    faults: list[str] = []
    thread = threading.get_ident()

    def divert(record: logging.LogRecord) -> bool:
        is_ours = record.thread == thread and record.levelno >= logging.WARNING
        if is_ours:
            faults.append(record.getMessage())
        return not is_ours

    logger = logging.getLogger("tifffile")
    logger.addFilter(divert)
    try:
        yield
    finally:
        logger.removeFilter(divert)
    if any(
        re.search("page offset|offset to (the )?(first|next) page|corrupted tag list", fault)
        for fault in faults
    ):
        raise FileError(path, "is cut short or damaged: it points to a page that is missing")
    if faults:
        warn(path, f"has a damaged tag that was passed over, so look at the picture ({faults[0]})")


def _check_page(path: Path, page: Any, copies: int) -> None:
    for shape in ((copies, *page.shape), page.chunks):
        check_size(path, dense_bytes(shape, max(4, page.dtype.itemsize if page.dtype else 0)))
    ends = [start + length for start, length in zip(page.dataoffsets, page.databytecounts, strict=True)]
    if len(ends) < np.prod(page.chunked) or max(ends) > page.parent.filehandle.size:
        raise ValueError("part of the image is missing")  # The decoders would fill it with zeros.


def _decode_page(path: Path, page: Any) -> Raster:
    if _tifffile_decodes(page):
        return _raster(path, page, page.asarray(), page.axes)
    if not _pillow_decodes(page):
        cure = "save it uncompressed, or pip install imagecodecs"
        raise FileError(path, f"its {page.bitspersample}-bit samples cannot be decoded as stored; {cure}")
    from palmjax.files.formats import pillow

    return pillow.decode(path, page.index)


def _planes(file: tifffile.TiffFile, page: Any, count: int) -> np.ndarray:
    """A stack with one directory: a volume, or ImageJ's images one after another."""
    if page.imagedepth > 1:
        return np.moveaxis(page.asarray(), page.axes.index("Z"), 0)
    found = (file.filehandle.size - page.dataoffsets[0]) // page.nbytes
    if len(file.pages) > 1 or not page.is_final or found < count:
        raise ValueError(f"it is cut short of the {count} images that it announces")
    dtype = page.dtype.newbyteorder(file.byteorder)
    return np.memmap(file.filehandle.path, dtype, "r", page.dataoffsets[0], (count, *page.shape))


def _tifffile_decodes(page: Any) -> bool:
    """Without the large imagecodecs package, tifffile lacks LZW, JPEG, zstd and odd depths."""
    return (
        page.photometric in _CHANNELS
        and page.bitspersample in (8, 16, 32, 64, 128)
        and page.compression in TIFF.DECOMPRESSORS
        and page.predictor in TIFF.UNPREDICTORS
        and ((page.predictor < 3 and page.compression != COMPRESSION.ZSTD) or _has_imagecodecs())
    )


def _has_imagecodecs() -> bool:
    return importlib.util.find_spec("imagecodecs") is not None


def _pillow_decodes(page: Any) -> bool:
    """Pillow opens more kinds than these, but returns wrong values for some of them."""
    if page.bitspersample <= 8:
        return page.dtype.kind in "bu"
    is_plain = page.photometric in (PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.RGB)
    return is_plain and (
        page.dtype == np.uint16 or (page.dtype == np.float32 and page.parent.byteorder == "<")
    )


def _raster(path: Path, page: Any, stored: np.ndarray, axes: str) -> Raster:
    samples = np.moveaxis(stored, axes.index("S"), -1) if "S" in axes else stored[..., None]
    channels = _CHANNELS[page.photometric]
    extra = tuple(page.extrasamples)
    has_alpha = len(extra) == 1 and extra[0] in _ALPHAS
    if samples.shape[2] != channels + has_alpha:
        raise FileError(path, f"has {samples.shape[2]} channels that are not grey, RGB or CMYK with an alpha")
    values = _values(path, samples)
    colours, alpha = values[..., :channels], values[..., channels] if has_alpha else None
    if alpha is not None and extra[0] == EXTRASAMPLE.ASSOCALPHA:
        colours = colours / np.where(alpha > 0, alpha, np.float32(1))[..., None]
    if page.photometric == PHOTOMETRIC.SEPARATED:
        colours = (1 - colours[..., :3]) * (1 - colours[..., 3:])
    elif page.photometric == PHOTOMETRIC.MINISWHITE and samples.dtype.kind != "f":
        colours = 1 - colours
    return Raster(colours, alpha, page.tags.valueof("Orientation", 1))


def _values(path: Path, samples: np.ndarray) -> np.ndarray:
    if samples.dtype.kind == "c":
        raise FileError(path, "holds complex samples, which are not a picture; save them as .npy")
    with np.errstate(over="ignore"):
        if samples.itemsize > 2 and not np.array_equal(samples.astype(np.float32), samples, equal_nan=True):
            warn(path, f"its {samples.dtype.name} samples are rounded to float32")
    return unit_range(samples)
