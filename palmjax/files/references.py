"""True images, to score results against."""

import warnings
from collections import defaultdict
from pathlib import Path

import numpy as np

from palmjax.files.errors import FileError, StrPath
from palmjax.files.folders import list_folder
from palmjax.files.images import ImageInfo, read_finite_image
from palmjax.files.matrices import read_columns
from palmjax.files.names import stem_of
from palmjax.files.values import is_stack

_DEPTHS = {2**16 - 1: (8, 10, 12, 14), 2**31 - 1: (8, 10, 12, 14, 16), 2**32 - 1: (8, 10, 12, 14, 16)}


def read_reference(path: StrPath, shape: tuple[int, ...], like: ImageInfo | None = None) -> np.ndarray:
    """The truth for a signal, a picture or a volume of this ``shape``. A colour one is made grey if need be.

    It is on the scale of the input that it is ``like``, even if only one of the two holds counts as floats.
    """
    if len(shape) == 1:
        reference = read_columns(path, shape[0]).ravel()
    else:
        reference, own = read_finite_image(path, volume=is_stack(shape))
        if like is not None and own.is_counts and like.is_counts and 1 in (own.white, like.white):
            reference = reference * np.float32(own.white / like.white)
    if reference.shape == (*shape, 3):
        from skimage.color import rgb2gray

        return rgb2gray(reference)
    if reference.shape != shape:
        raise FileError(path, f"has shape {reference.shape}, but the result has shape {shape}")
    return reference


def reference_range(reference: np.ndarray) -> tuple[float, float]:
    """The black and the white of a true image, whose difference is the ``peak`` for scores.

    They are 0 and 1, widened to hold the image. If it holds a camera's 8 to 16 bits in a deeper integer type,
    white is the most that those bits hold, with a warning.
    """
    values = np.abs(reference) if np.iscomplexobj(reference) else np.asarray(reference)
    black, white = min(float(values.min()), 0.0), max(float(values.max()), 1.0)
    if depth := _used_depth(values):
        bits, white = depth
        warnings.warn(
            f"the reference uses only {bits} bits, so scores take {white:.4g} as white", stacklevel=2
        )
    return black, white


def _used_depth(image: np.ndarray) -> tuple[int, float] | None:
    """If an image is a camera's counts in a deeper integer type: their bits, and the value of their white."""
    peak = float(image.max())
    for full, depths in _DEPTHS.items():
        counts = np.asarray(image, float) * full
        bits = next((bits for bits in depths if 0 < peak * full < 2**bits - 0.5), None)
        # An 8-bit image is in multiples of 257 on the scale of 16 bits.
        if bits and abs(counts - counts.round()).max() < 0.01 and (counts.round() % 257).any():
            return bits, (2**bits - 1) / full
    return None


class References:
    """The images of a folder, each of which belongs to the inputs that `output_names` named after it."""

    def __init__(self, folder: StrPath) -> None:
        self.folder, self.paths = Path(folder), list_folder(folder).paths
        self._by_name = defaultdict(list)
        for image in self.paths:
            self._by_name[stem_of(image)].append(image)
            self._by_name[image.name].append(image)

    def find(self, source: StrPath) -> Path:
        """The one reference of an input, such as ``a.png`` for ``a.npz`` or for ``a.png.npz``."""
        stem = stem_of(Path(source))
        if len(found := self._by_name.get(stem, [])) != 1:
            names = ", ".join(image.name for image in found) or stem
            fault = "several" if found else "no image of its name"
            raise FileError(source, f"needs one reference, but {str(self.folder)!r} has {fault} ({names})")
        return found[0]
