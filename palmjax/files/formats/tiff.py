"""TIFF, through tifffile: its series give the planes of a stack, and imagecodecs decodes them."""

import io
import logging
import math
import re
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from PIL import Image
from tifffile import COMPRESSION, EXTRASAMPLE, PHOTOMETRIC, RESUNIT

from palmjax.files.errors import FileError, warn
from palmjax.files.formats.raster import PixelSize, Raster, grey_if_neutral
from palmjax.files.limits import check_size, dense_bytes

Axes = dict[str, int]
"""The lengths of a stack's axes, by tifffile's letters: C is channels, Z slices, T time."""
_Plane = tuple[Any, int]  # A series, and a position in it.
_UNLIKE = "?"  # The axis along the planes of several series that do not form one array.

_CHANNELS = {
    **dict.fromkeys((PHOTOMETRIC.MINISBLACK, PHOTOMETRIC.MINISWHITE, PHOTOMETRIC.PALETTE), 1),
    **dict.fromkeys((PHOTOMETRIC.RGB, PHOTOMETRIC.YCBCR, PHOTOMETRIC.CIELAB), 3),
    PHOTOMETRIC.SEPARATED: 4,
}
_ALPHAS = (EXTRASAMPLE.ASSOCALPHA, EXTRASAMPLE.UNASSALPHA)
_UNITS = {RESUNIT.INCH: "inch", RESUNIT.CENTIMETER: "cm"}
_PIXEL_TAGS = "256|257|258|259|262|266|273|274|277|278|279|284|317|320|322|323|324|325|338|339"
_FATAL = re.compile(
    rf"page offset|offset to (the )?(first|next) page|corrupted tag list|ImageJ series metadata invalid"
    rf"|TiffTag ({_PIXEL_TAGS}) "
)


def page_names(path: Path) -> list[str]:
    with _opened(path) as file:
        return _names(_layout(path, file)[1])


def decode(path: Path, stack: bool, name: str | None) -> tuple[list[Raster], Axes]:
    """Every plane, or the one that ``name`` picks. Only a ``stack`` may have several."""
    with _opened(path) as file:
        planes, axes = _layout(path, file)
        names = _names(axes)
        if name is not None:
            number = int(name) if name.isdecimal() else names.index(name) + 1 if name in names else 0
            if not 1 <= number <= len(planes):
                raise FileError(path, f"has no page {name!r}; its pages run from {names[0]} to {names[-1]}")
            planes, axes = [planes[number - 1]], {}
        elif len(planes) > 1 and not stack:
            cure = f"pick one, as in {path.name}:{names[0]}"
            raise FileError(path, f"holds a stack of {len(planes)} images, where one is needed; {cure}")
        elif _UNLIKE in axes:
            raise FileError(path, f"holds series with different axes; pick a page, as in {path.name}:1")
        pages = [series.keyframe for series, _ in planes]
        check_size(path, sum(_bytes(page, page.shape) // page.imagedepth for page in pages))
        read_page, pixel = lru_cache(1)(_read_page), _pixel_size(file, pages[0])
        rasters = []
        for (series, position), page in zip(planes, pages, strict=True):
            number, level = divmod(position, page.imagedepth)
            samples = np.concatenate(read_page(path, series, number)[:, level], axis=-1)
            rasters.append(_raster(path, page, samples)._replace(pixel=pixel))
        return rasters, axes


def encode(samples: np.ndarray, pixel: PixelSize | None, *, is_stack: bool = False) -> bytes:
    options: dict[str, Any] = {"photometric": "minisblack" if is_stack or samples.ndim == 2 else "rgb"}
    if pixel is not None:
        unit = next((code for code, name in _UNITS.items() if name == pixel.unit), RESUNIT.NONE)
        options |= {"resolution": (1 / pixel.width, 1 / pixel.height), "resolutionunit": unit}
        if pixel.unit and (unit == RESUNIT.NONE or pixel.depth):  # Only ImageJ's description holds these.
            count, spacing = len(samples) if is_stack else 1, f"spacing={pixel.depth}\n" * bool(pixel.depth)
            text = f"ImageJ=1.11a\nimages={count}\nslices={count}\nunit={pixel.unit}\n{spacing}"
            options |= {"description": text.encode("ascii", "replace"), "metadata": None}
    encoded = io.BytesIO()
    tifffile.imwrite(encoded, samples, **options)
    return encoded.getvalue()


@contextmanager
def _opened(path: Path) -> Iterator[tifffile.TiffFile]:
    """tifffile reads on past damage and only logs it, so refuse a file whose log concerns its pixels."""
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
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(divert)
    if fault := next(filter(_FATAL.search, faults), None):
        raise FileError(path, f"is cut short or damaged ({fault})")
    if fault := next((each for each in faults if "TiffTag" in each), None):
        warn(path, f"has a damaged tag, on which its pixels do not depend ({fault})")


def _layout(path: Path, file: Any) -> tuple[list[_Plane], Axes]:
    """The file's planes in order, without thumbnails, and the axes along which they lie."""
    found = file.series
    if all(series.kind in ("generic", "uniform") for series in found):  # These would regroup unlike pages.
        found = [tifffile.TiffPageSeries([page.aspage()]) for page in file.pages]
    layouts = [_series_layout(path, file, series) for series in found if not series.keyframe.is_reduced]
    layouts = [(planes, axes) for planes, axes in layouts if planes]
    planes = [plane for each, _ in layouts for plane in each]
    announced = (file.imagej_metadata or {}).get("images", 1)
    if announced > sum(series.keyframe.samplesperpixel for series, _ in planes):
        raise ValueError("it is cut short of the images that it announces")
    if len(layouts) == 1:
        return planes, layouts[0][1]
    if all(axes == layouts[0][1] and axes.keys() - {"I"} for _, axes in layouts):
        return planes, {"R": len(layouts), **layouts[0][1]}  # Such as the positions of a microscope's stage.
    return planes, {_UNLIKE if any(axes.keys() - {"I"} for _, axes in layouts) else "I": len(planes)}


def _series_layout(path: Path, file: Any, series: Any) -> tuple[list[_Plane], Axes]:
    count = series.size * series.keyframe.imagedepth // series.keyframe.size
    check_size(path, 256 * count)  # for the lists of planes and names
    shape: list[int] = []
    letters = ""
    for letter, length in zip(series.axes, series.shape, strict=True):
        if length > 1 and math.prod(shape) < count:
            shape.append(length)
            letters += next(each for each in f"{letter}IJKLMN" if each not in f"{letters}QYXS")
    # An OME series may go on in other files, each of which is an input of its own.
    is_own = [page is not None and page.parent is file for page in series] if series.kind == "ome" else [True]
    positions = np.flatnonzero(np.resize(is_own, count))
    lengths = [len(set(each)) for each in np.unravel_index(positions, shape)] if shape else []
    if len(positions) and math.prod(lengths) != len(positions):
        raise ValueError("some planes of its stack are missing")
    axes = {letter: length for letter, length in zip(letters, lengths, strict=True) if length > 1}
    return [(series, position) for position in positions.tolist()], axes


def _names(axes: Axes) -> list[str]:
    """
    >>> _names({"Z": 2}), _names({"Z": 2, "C": 2})
    (['1', '2'], ['z1c1', 'z1c2', 'z2c1', 'z2c2'])
    """
    names = [""]
    for letter, length in (axes or {"I": 1}).items():
        prefix, digits = letter.lower() * (len(axes) > 1), len(str(length))
        names = [f"{name}{prefix}{index + 1:0{digits}}" for name in names for index in range(length)]
    return names


def _bytes(page: Any, shape: tuple[int, ...]) -> int:
    return dense_bytes(shape, max(4, page.dtype.itemsize if page.dtype else 0))


def _read_page(path: Path, series: Any, number: int) -> np.ndarray:
    """Of shape (separate samples, depth, height, width, interleaved samples)."""
    first = series.keyframe
    check_size(path, max(_bytes(first, first.shape), _bytes(first, first.chunks)))
    if series.is_truncated:  # One directory, after whose pixels the other pages follow.
        dtype, count = first.dtype.newbyteorder(first.parent.byteorder), series.size // first.size
        return np.memmap(path, dtype, "r", series.dataoffset, (count, *first.shaped))[number]
    page = series[number]
    ends = np.add(page.dataoffsets, page.databytecounts)
    if len(ends) < np.prod(first.chunked) or ends.max() > first.parent.filehandle.size:
        raise ValueError("part of the image is missing")  # The decoders would fill it with zeros.
    return page.asarray().reshape(first.shaped)


def _raster(path: Path, page: Any, samples: np.ndarray) -> Raster:
    kind, extra = page.photometric, tuple(page.extrasamples)
    channels, has_alpha = _CHANNELS.get(kind, 0), len(extra) == 1 and extra[0] in _ALPHAS
    if samples.shape[2] != channels + has_alpha:
        raise FileError(path, f"has {samples.shape[2]} channels that are not grey, RGB or CMYK with an alpha")
    if samples.dtype.kind == "c":
        raise FileError(path, "holds complex samples, which are not a picture; save them as .npy")
    samples = samples.astype(np.uint8) if samples.dtype == bool else samples
    white = 1 if samples.dtype.kind == "f" else 2 ** (page.bitspersample - (samples.dtype.kind == "i")) - 1
    colours, alpha = samples[..., :channels], samples[..., channels:] if has_alpha else None
    if alpha is not None and extra[0] == EXTRASAMPLE.ASSOCALPHA:
        colours = colours * (white / np.where(alpha > 0, alpha, white).astype(np.float32))
    is_jpeg = page.compression in (COMPRESSION.JPEG, COMPRESSION.OJPEG)  # Its decoder gives RGB.
    if kind == PHOTOMETRIC.PALETTE:  # Writers fill the low byte of an 8-bit colour in different ways.
        shift = 8 * (page.bitspersample <= 8)
        colours, white = grey_if_neutral(page.colormap.T[colours[..., 0]] >> shift), 65535 >> shift
    elif kind == PHOTOMETRIC.SEPARATED:
        colours = (white - colours[..., :3]) * (1 - colours[..., 3:] / np.float32(white))
    elif kind == PHOTOMETRIC.MINISWHITE and samples.dtype.kind != "f":
        colours = white - colours
    elif kind == PHOTOMETRIC.CIELAB or (kind == PHOTOMETRIC.YCBCR and not is_jpeg):
        mode = "LAB" if kind == PHOTOMETRIC.CIELAB else "YCbCr"
        content = colours.astype(np.uint8, casting="safe").tobytes()
        colours = np.asarray(Image.frombytes(mode, colours.shape[1::-1], content).convert("RGB"))
    return Raster(colours, white, alpha, page.tags.valueof("Orientation", 1))


def _pixel_size(file: Any, page: Any) -> PixelSize | None:
    """From OME's description, or else from the tags, whose unit ImageJ's description may name."""
    ome = dict(re.findall(r'PhysicalSize(\w+)="([^"]+)"', file.ome_metadata or "")[::-1])
    unit = (file.imagej_metadata or {}).get("unit", _UNITS.get(page.resolutionunit, ""))
    try:
        if {"X", "Y"} <= ome.keys():
            height, width, unit = float(ome["Y"]), float(ome["X"]), ome.get("XUnit", "um")
        else:
            ratios = (page.tags[name].value for name in ("YResolution", "XResolution"))
            height, width = (units / pixels for pixels, units in ratios)
    except (KeyError, TypeError, ValueError, ZeroDivisionError):  # Many writers leave it out, or write 0/0.
        return None
    is_size, depth = 2**-31 < min(height, width) <= max(height, width) < 2**31, 0.0
    with suppress(KeyError, TypeError, ValueError):
        is_same_unit = ome.get("ZUnit") == ome.get("XUnit")
        depth = abs(float(ome["Z"] if ome and is_same_unit else (file.imagej_metadata or {})["spacing"]))
    pixel = PixelSize(height, width, re.sub(r"µ|μ|\\u00B5|&#181;", "u", str(unit)))
    return pixel._replace(depth=depth if 2**-31 < depth < 2**31 else None) if is_size else None
