"""Simulated instruments. Each measures an image at one of three levels of noise."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
from skimage import transform

import palmjax as pj
from palmjax.core.types import Numbers, Shape

LEVELS = (0, 1, 2)


class Case(NamedTuple):
    """Measurements, and the part of the scene that is scored: for a blur, that which the picture shows."""

    m: pj.Measurements
    truth: np.ndarray
    window: tuple[slice, ...] = ()
    kernel: np.ndarray | None = None
    angles: np.ndarray | None = None

    def psnr(self, scene: Numbers) -> float:
        return float(pj.psnr(np.asarray(scene)[self.window], self.truth[self.window]))


def disc(radius: float) -> np.ndarray:
    y, x = np.mgrid[-round(radius) : round(radius) + 1, -round(radius) : round(radius) + 1]
    kernel = np.clip(radius + 0.5 - np.hypot(x, y), 0, 1)
    return (kernel / kernel.sum()).astype(np.float32)


def shake(rng: np.random.Generator, side: int = 15) -> np.ndarray:
    """The trace of a smooth random path."""
    path = np.cumsum(np.exp(1j * (rng.uniform(0, 7) + np.cumsum(rng.normal(0, 0.12, 200)))))
    path = (path - path.mean()) / np.abs(path - path.mean()).max() * (side / 2 - 1)
    kernel = np.histogram2d(path.real, path.imag, side, [[-side / 2, side / 2]] * 2)[0]
    kernel = scipy.ndimage.gaussian_filter(kernel, 0.5)
    return (kernel / kernel.sum()).astype(np.float32)


def _noisy(rng: np.random.Generator, clean: Numbers, sigma: float) -> np.ndarray:
    return (np.asarray(clean) + sigma * rng.standard_normal(np.shape(clean))).astype(np.float32)


def _blurred(image: np.ndarray, kernel: np.ndarray) -> tuple[np.ndarray, tuple[slice, ...]]:
    window = tuple(
        slice(taps - 1 - taps // 2, size - taps // 2)
        for size, taps in zip(image.shape, kernel.shape, strict=True)
    )
    return scipy.signal.convolve(image, kernel, "valid"), window


def blur(image: np.ndarray, level: int, rng: np.random.Generator, kernel: np.ndarray) -> Case:
    picture, window = _blurred(image, kernel)
    A = pj.ops.Convolution(kernel, image.shape, "valid")
    return Case(
        pj.Measurements(A, _noisy(rng, picture, (0.003, 0.01, 0.04)[level]), bounds=(0, 1)),
        image,
        window,
        kernel,
    )


def counts(image: np.ndarray, level: int, rng: np.random.Generator) -> Case:
    """A Gaussian blur, with 1,000, 100 or 10 photons for a white pixel."""
    bell = scipy.signal.windows.gaussian(9, 1.4)
    kernel, photons = (np.outer(bell, bell) / bell.sum() ** 2).astype(np.float32), (1000, 100, 10)[level]
    picture, window = _blurred(image, kernel)
    b = rng.poisson(photons * picture.clip(0)).astype(np.float32)
    A = pj.ops.Convolution(photons * kernel, image.shape, "valid")
    return Case(pj.Measurements(A, b, bounds=(0, 1), fit=pj.fits.Poisson()), image, window, photons * kernel)


def tomography(image: np.ndarray, level: int, rng: np.random.Generator, views: int) -> Case:
    """Noise of 0.3, 1 or 3 % of the largest line integral."""
    angles = np.linspace(0, np.pi, views, endpoint=False)
    A = pj.ops.Radon(image.shape, angles)
    sinogram = np.asarray(A @ image)
    b = _noisy(rng, sinogram, (0.003, 0.01, 0.03)[level] * sinogram.max())
    return Case(pj.Measurements(A, b, bounds=(0, 1)), image, angles=angles)


def hadamard_patterns(shape: Shape, *, signed: bool = False) -> pj.ops.Operator:
    """A quarter of the shuffled Hadamard patterns as a function: of ±1/2, or of 0 and 1."""
    rows = pj.sense(np.ones(shape, np.float32), scheme="hadamard").operator
    return pj.ops.Function(lambda x: (x.size**0.5 * rows.apply(x) + (0 if signed else x.sum())) / 2, shape)


def bucket(image: np.ndarray, level: int, rng: np.random.Generator, A: pj.ops.Operator) -> Case:
    """Noise that amounts to 0.003, 0.02 or 0.08 in each pixel."""
    b = _noisy(rng, A @ image, (0.003, 0.02, 0.08)[level] * image.size**0.5 / 2)
    return Case(pj.Measurements(A, b, bounds=(0, 1)), image)


def mirrors(image: np.ndarray, level: int, rng: np.random.Generator) -> Case:
    return bucket(image, level, rng, hadamard_patterns(image.shape))


def dense_mirrors(image: np.ndarray, level: int, rng: np.random.Generator) -> Case:
    """Random patterns of 0 and 1, for the image at 64², since the matrix grows with the fourth power."""
    image = transform.resize(image, (64, 64), anti_aliasing=True).astype(np.float32)
    matrix = (rng.random((image.size // 4, image.size)) < 0.5).astype(np.float32)
    return bucket(image, level, rng, matrix @ pj.ops.Reshape(image.shape, image.size))


def missing_pixels(image: np.ndarray, level: int, rng: np.random.Generator, share: float = 0.5) -> Case:
    A = pj.ops.Select(np.sort(rng.permutation(image.size)[: round(share * image.size)]), image.shape)
    return Case(pj.Measurements(A, _noisy(rng, A @ image, (0.01, 0.04, 0.1)[level]), bounds=(0, 1)), image)


Family = Callable[[np.ndarray, int, np.random.Generator], Case]


def families(index: int, kernels: Sequence[np.ndarray]) -> dict[str, Family]:
    """For the image of that index, which also chooses the kernel, the defocus and the number of views."""
    return {
        "motion blur": partial(blur, kernel=kernels[index % len(kernels)]),
        "defocus": partial(blur, kernel=disc((2, 3, 5)[index % 3])),
        "CT": partial(tomography, views=(20, 40, 60, 90)[index % 4]),
        "0/1 patterns, function": mirrors,
        "0/1 patterns, dense": dense_mirrors,
        "missing pixels": missing_pixels,
        "Poisson counts": counts,
        "denoising": partial(missing_pixels, share=1.0),
    }
