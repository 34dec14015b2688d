"""Pictures: from stored samples to the picture that a viewer shows, and back."""

from pathlib import Path

import numpy as np

from palmjax.files.errors import FileError, warn
from palmjax.files.formats.raster import Raster
from palmjax.files.values import FileArray, as_image, unit_range

_TIFF_SUFFIXES = (".tif", ".tiff")
_TIFF_SIGNATURES = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read(path: Path, name: str | None = None, *, stack: bool = True) -> np.ndarray:
    """One picture or the named page; or, if a ``stack`` is allowed, all pages along a first axis."""
    pages = [_shown(path, raster) for raster in _decode(path, stack, name)]
    if len(shapes := {page.shape for page in pages}) > 1:
        raise FileError(path, f"its pages differ in shape: {', '.join(map(str, sorted(shapes)))}")
    return np.ascontiguousarray(pages[0]) if len(pages) == 1 else np.stack(pages)


def _shown(path: Path, raster: Raster) -> np.ndarray:
    image = raster.colours
    if raster.alpha is not None and (raster.alpha < 1).any():
        warn(path, "has transparent pixels, which are read as if laid over white")
        alpha = raster.alpha[..., None]
        image = image * alpha + (1 - alpha)
    image = _upright(image, raster.orientation)
    return image[..., 0] if image.shape[2] == 1 else image


def write(path: Path, array: FileArray, bits: int | None = None) -> None:
    samples = _samples(path, as_image(path, array), bits)
    if path.suffix.lower() in _TIFF_SUFFIXES:
        from palmjax.files.formats.tiff import encode
    else:
        from palmjax.files.formats.pillow import encode
    encode(path, samples)


def _is_tiff(path: Path) -> bool:
    """Go by the first bytes and not the suffix, as viewers do: many a photo.png is a JPEG."""
    with path.open("rb") as file:
        return file.read(4) in _TIFF_SIGNATURES


def count_pages(path: Path) -> int:
    if not _is_tiff(path):
        return 1
    from palmjax.files.formats import tiff

    return tiff.count_pages(path)


def _decode(path: Path, stack: bool, name: str | None) -> list[Raster]:
    if _is_tiff(path):
        from palmjax.files.formats import tiff

        return tiff.decode(path, stack, name)
    if name is not None:
        raise FileError(path, f"is no TIFF, whatever its suffix, so it has no page {name!r}")
    from palmjax.files.formats import pillow

    return [pillow.decode(path)]


def _upright(image: np.ndarray, orientation: int) -> np.ndarray:
    """Undo the eight ways of holding a camera or a mirror that EXIF and TIFF number."""
    if orientation in (5, 6, 7, 8):
        image = image.swapaxes(0, 1)
    if orientation in (2, 3, 6, 7):
        image = image[:, ::-1]
    if orientation in (3, 4, 7, 8):
        image = image[::-1]
    return image


def _samples(path: Path, image: np.ndarray, bits: int | None) -> np.ndarray:
    depths = _depths(path, image)
    if bits is None:
        bits = _default_depth(path, image, depths)
    if bits not in depths:
        kind = "colour" if image.ndim == 3 else "grey"
        choices = " or ".join(map(str, depths))
        raise FileError(path, f"a {kind} {path.suffix} has {choices} bits, not {bits}; .tif has 8, 16 or 32")
    values = unit_range(image)
    return values if bits == 32 else _quantise(path, values, np.dtype(f"uint{bits}"))


def _depths(path: Path, image: np.ndarray) -> tuple[int, ...]:
    if path.suffix.lower() in _TIFF_SUFFIXES:
        return (8, 16, 32)
    return (8, 16) if path.suffix.lower() in (".png", ".pgm") and image.ndim == 2 else (8,)


def _default_depth(path: Path, image: np.ndarray, depths: tuple[int, ...]) -> int:
    own = 8 * image.itemsize if image.dtype.kind in "bu" else 32
    if own == 16 and own not in depths:
        warn(path, "the 16-bit image is written with 8 bits; .tif would keep its depth")
    return own if own in depths else 8


def _quantise(path: Path, values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    if not np.isfinite(values).all():
        raise FileError(path, "the image has NaN or infinite values, which only a float .tif can hold")
    # A reconstruction overshoots a little as a matter of course. This much means another scale.
    if values.min() < -1 or values.max() > 2:
        warn(path, f"values from {values.min():.3g} to {values.max():.3g} are clipped to [0, 1]")
    return np.rint(values.clip(0, 1) * np.iinfo(dtype).max).astype(dtype)
