"""A user's images or measurements, in memory or in files: checked before training, and split for it."""

import os
import zlib
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any, Literal

import numpy as np

from palmjax.files.errors import FileError, warn
from palmjax.files.folders import list_folder
from palmjax.files.images import read_image
from palmjax.files.measurements import read_measurements
from palmjax.solver.measurements import Measurements, check_image_shape

MOST_HELD_OUT = 24


class LazyImages(Sequence[np.ndarray]):
    """Some of the user's images. Each is read whenever it is indexed, so they need not fit in memory."""

    def __init__(self, source: Any, indices: Sequence[int]) -> None:
        self.source, self.indices = source, indices

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, place: Any) -> Any:
        index = self.indices[place]
        return _as_image(self.source[index], f"images[{index}]")

    def only(self, places: Iterable[int]) -> "LazyImages":
        return LazyImages(self.source, [self.indices[place] for place in places])


def _is_path(item: object) -> bool:
    return isinstance(item, str | os.PathLike)


def _as_image(item: Any, name: str) -> np.ndarray:
    image = read_image(item) if _is_path(item) else np.asarray(item)
    if image.dtype.kind not in "biuf":
        hint = "; for Measurements, call train_on_measurements" * isinstance(item, Measurements)
        raise TypeError(f"{name} must be a path or an array of real numbers, not {image.dtype}{hint}")
    check_image_shape(image.shape, name)
    if not np.isfinite(image).all():
        cause = f"holds NaN or infinity at index {tuple(map(int, np.argwhere(~np.isfinite(image))[0]))}"
        raise FileError(item, cause) if _is_path(item) else ValueError(f"{name} {cause}")
    return image.astype(np.float32, copy=False)


def _as_sequence(given: Any, name: Literal["images", "measurements"]) -> Any:
    if _is_path(given):
        return list_folder(given, name).paths
    if hasattr(given, "__len__") and hasattr(given, "__getitem__"):
        return given
    if not isinstance(given, Iterable):
        raise TypeError(f"{name} must be a folder or a sequence, not {type(given).__name__}")
    items = list(given)
    return sorted(items) if all(map(_is_path, items)) else items  # A glob or a set has no fixed order.


def _unless_damaged(read: Callable[..., Any], *arguments: Any) -> Any:
    try:
        return read(*arguments)
    except FileError as error:
        warn(error.path, f"{error.cause}; it is skipped")
        return None


def describe(items: Any) -> str:
    """Words that change with the files, or with the number of arrays."""
    if not (isinstance(items, list | tuple) and all(map(_is_path, items))):
        return f"{len(items):,} examples"
    listing = sorted((path.name, path.stat().st_size if path.is_file() else 0) for path in map(Path, items))
    return f"{len(items):,} files (listing {zlib.crc32(repr(listing).encode()):08x})"


def as_images(images: Any) -> LazyImages:
    """Those of a folder or a list are all read now, so that a damaged one cannot end a run hours later."""
    source = _as_sequence(images, "images")
    everything = LazyImages(source, range(len(source)))
    if not isinstance(source, list | tuple):
        return everything
    return everything.only(
        place for place in everything.indices if _unless_damaged(everything.__getitem__, place) is not None
    )


def as_measurements(measurements: Any) -> tuple[list[Measurements], str]:
    """All of them in memory, and their description."""
    items = _as_sequence(measurements, "measurements")
    sound = []
    for index, item in enumerate(items):
        if not (_is_path(item) or isinstance(item, Measurements)):
            raise TypeError(
                f"measurements[{index}] must be a path or Measurements(A, b), not {type(item).__name__}"
            )
        if (m := _unless_damaged(read_measurements, item) if _is_path(item) else item) is not None:
            sound.append(m)
    return sound, describe(items)


def hold_out(count: int, seed: int, name: str) -> tuple[np.ndarray, np.ndarray]:
    """The places of the examples to train on, and of the tenth, up to `MOST_HELD_OUT`, to validate on."""
    if count < 2:
        raise ValueError(f"training needs two {name} or more, one of them for validation, but got {count}")
    order = np.random.default_rng(seed).permutation(count)
    held, kept = np.split(order, [min(max(count // 10, 1), MOST_HELD_OUT)])
    return kept, held
