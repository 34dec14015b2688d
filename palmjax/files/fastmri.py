"""Images for fastMRI's evaluation, which reads magnitudes from a dataset ``reconstruction``."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

from palmjax.files.formats import hdf5
from palmjax.files.names import DEFAULT_NAME

_TARGETS = ("reconstruction_rss", "reconstruction_esc")


def middle(images: np.ndarray, sizes: tuple[int, ...]) -> np.ndarray:
    """The central part of the last axes, as fastMRI and ISMRMRD's own tools crop it."""
    pairs = zip(images.shape[images.ndim - len(sizes) :], sizes, strict=True)
    index: list[Any] = [..., *(slice(max(n - size, 0) // 2, (n + size) // 2) for n, size in pairs)]
    return images[tuple(index)]


def write_fastmri(path: Path, image: np.ndarray, magnitudes: np.ndarray, source: Path) -> None:
    """Write the complex image whole, and its magnitudes cropped to any target that ``source`` holds."""
    with h5py.File(source, "r", locking="best-effort") as file:
        sizes = next(
            (file[name].shape[-2:] for name in _TARGETS if isinstance(file.get(name), h5py.Dataset)), ()
        )
    hdf5.write(path, image, DEFAULT_NAME, reconstruction=middle(magnitudes, sizes).astype(np.float32))
