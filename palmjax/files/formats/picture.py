"""Pictures: from stored samples to the picture that a viewer shows, and back."""

from pathlib import Path

import numpy as np

from palmjax.files.atomic import write_bytes
from palmjax.files.errors import FileError, warn
from palmjax.files.formats.raster import PixelSize, Raster, Stored
from palmjax.files.values import FileArray, as_image, unit_range

TIFF_SUFFIXES = (".tif", ".tiff")
_NETPBM_SUFFIXES = (".pgm", ".ppm")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")
_LONGEST_SIDES = {".jpg": 65500, ".jpeg": 65500, ".webp": 16383}


def read(path: Path, name: str | None = None) -> np.ndarray:
    return read_stored(path, name, stack=True, over_white=True).fractions()


def read_stored(path: Path, name: str | None, *, stack: bool, over_white: bool) -> Stored:
    """One picture or the named page; or, if a ``stack`` is allowed, all pages along its axes."""
    rasters, axes = _decode(path, stack, name)
    pages, first = [_shown(path, raster, over_white) for raster in rasters], rasters[0]
    if len({(page.shape, raster.white) for page, raster in zip(pages, rasters, strict=True)}) > 1:
        raise FileError(path, f"its pages differ in shape or depth; pick one, as in {path.name}:1")
    pixel = first.pixel
    if pixel is not None and first.orientation in (5, 6, 7, 8):
        pixel = pixel._replace(height=pixel.width, width=pixel.height)
    values = np.stack(pages).reshape(*axes.values(), *pages[0].shape)
    return Stored(values, first.white, "".join(axes) + "YXS"[: pages[0].ndim], pixel)


def page_names(path: Path) -> list[str]:
    if _signature(path) not in _TIFF_SIGNATURES:
        return []
    from palmjax.files.formats import tiff

    return tiff.page_names(path)


def _signature(path: Path) -> bytes:
    """The first bytes tell the format, as they do for viewers: many a photo.png is a JPEG."""
    with path.open("rb") as file:
        return file.read(4)


def _decode(path: Path, stack: bool, name: str | None) -> tuple[list[Raster], dict[str, int]]:
    if (signature := _signature(path)) in _TIFF_SIGNATURES:
        from palmjax.files.formats import tiff

        return tiff.decode(path, stack, name)
    if name is not None:
        raise FileError(path, f"is no TIFF, whatever its suffix, so it has no page {name!r}")
    from palmjax.files.formats import netpbm, pillow

    is_netpbm = signature[:2] in (b"P2", b"P3", b"P5", b"P6")
    return [netpbm.decode(path) if is_netpbm else pillow.decode(path, signature)], {}


def _shown(path: Path, raster: Raster, over_white: bool) -> np.ndarray:
    """Opaque, and upright after any of the eight ways of holding a camera or a mirror that EXIF numbers."""
    image = raster.colours
    if raster.alpha is not None and (raster.alpha < raster.white).any():
        if not over_white:
            raise FileError(path, "has transparent pixels, which are no measurements; save it without alpha")
        warn(path, "has transparent pixels, which are read as if laid over white")
        alpha = raster.alpha / np.float32(raster.white)
        image = image * alpha + raster.white * (1 - alpha)
    if raster.orientation in (5, 6, 7, 8):
        image = image.swapaxes(0, 1)
    if raster.orientation in (2, 3, 6, 7):
        image = image[:, ::-1]
    if raster.orientation in (3, 4, 7, 8):
        image = image[::-1]
    return image[..., 0] if image.shape[2] == 1 else image


def depths(path: Path) -> tuple[int, ...]:
    """The bits for each sample that the format offers."""
    suffix = path.suffix.lower()
    return (
        (8, 16, 32) if suffix in TIFF_SUFFIXES else (8, 16) if suffix in (".png", *_NETPBM_SUFFIXES) else (8,)
    )


def check(path: Path, shape: tuple[int, ...], dtype: np.dtype) -> None:
    """Refuse an array that `write` would refuse whatever its values."""
    if len(shape) < 2 or shape[2:] not in ((), (1,), (3,)) or 0 in shape:
        raise FileError(path, f"an image has shape (height, width) or (height, width, 3), not {shape}")
    if dtype.kind == "c":
        raise FileError(path, f"an image holds real numbers, not {dtype} values; take their magnitude")
    if max(shape) > (longest := _LONGEST_SIDES.get(path.suffix.lower(), np.inf)):
        raise FileError(path, f"a {path.suffix} has at most {longest} pixels a side; use .png or .tif")


def write(path: Path, array: FileArray, bits: int | None = None, pixel: PixelSize | None = None) -> None:
    from palmjax.files.formats import netpbm, pillow, tiff

    image, suffix = as_image(path, array), path.suffix.lower()
    check(path, image.shape, image.dtype)
    samples = _samples(path, image, _default_depth(path, image) if bits is None else bits)
    if suffix in TIFF_SUFFIXES:
        content = tiff.encode(samples, pixel)
    else:
        content = (
            netpbm.encode(samples) if suffix in _NETPBM_SUFFIXES else pillow.encode(samples, suffix, pixel)
        )
    write_bytes(path, content)


def _default_depth(path: Path, image: np.ndarray) -> int:
    own = 8 * image.itemsize if image.dtype.kind in "bu" else 32
    if own == 16 and own not in depths(path):
        warn(path, "the 16-bit image is written with 8 bits; .png or .tif would keep its depth")
    return own if own in depths(path) else 8


def _samples(path: Path, image: np.ndarray, bits: int) -> np.ndarray:
    if bits not in depths(path):
        choices = " or ".join(map(str, depths(path)))
        raise FileError(path, f"a {path.suffix} has {choices} bits, not {bits}; .tif has 8, 16 or 32")
    values = unit_range(image)
    if bits == 32:
        return values
    if not np.isfinite(values).all():
        raise FileError(path, "the image has NaN or infinite values, which only a float .tif can hold")
    # A reconstruction overshoots a little as a matter of course. This much means another scale.
    if values.min() < -1 or values.max() > 2:
        cause = f"holds values from 0 to 1, not from {values.min():.3g} to {values.max():.3g}"
        raise FileError(path, f"{cause}; scale or clip the image, or use a float .tif")
    return np.rint(values.clip(0, 1) * (2**bits - 1)).astype(f"uint{bits}")
