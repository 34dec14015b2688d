"""What the experiments on learning share: their images, and how those are scored."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import palmjax as pj

LUMA = np.array([0.299, 0.587, 0.114], np.float32)


def grey_images(*folders: Path) -> dict[str, np.ndarray]:
    """The images of some folders in grey, by name."""
    images: dict[str, np.ndarray] = {}
    for folder in folders:
        if not (paths := sorted(path for kind in ("png", "tif", "bmp") for path in folder.glob(f"*.{kind}"))):
            raise SystemExit(f"{folder} holds no images; --help says where to get them")
        images |= {path.stem: pj.files.read_image(path) for path in paths}
    return {name: image @ LUMA if image.ndim == 3 else image for name, image in images.items()}


def random_crops(rng: np.random.Generator, images: Sequence[np.ndarray], side: int, count: int) -> np.ndarray:
    """Squares from the images that are large enough, each in one of its eight orientations."""
    images = [image for image in images if min(image.shape) >= side]

    def crop(image: np.ndarray) -> np.ndarray:
        top, left = (rng.integers(size - side + 1) for size in image.shape)
        square = np.rot90(image[top : top + side, left : left + side], int(rng.integers(4)))
        return square[::-1] if rng.random() < 0.5 else square

    return np.stack([crop(images[index]) for index in rng.integers(len(images), size=count)])


def psnrs(estimates: Iterable[Any], images: Iterable[np.ndarray]) -> np.ndarray:
    """With each estimate clipped to [0, 1]."""
    pairs = zip(estimates, images, strict=True)
    return np.array([pj.psnr(np.clip(estimate, 0, 1), image) for estimate, image in pairs])


def mean_psnr(estimates: Iterable[Any], images: Iterable[np.ndarray]) -> float:
    return float(psnrs(estimates, images).mean())


def mean_and_worst(estimates: Iterable[Any], images: Iterable[np.ndarray]) -> str:
    scores = psnrs(estimates, images)
    return f"{scores.mean():.2f} ({scores.min():.2f})"
