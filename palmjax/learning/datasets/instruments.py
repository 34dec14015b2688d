"""Random instruments to train on. They are of three kinds of operator, so that a new one compiles nothing.

Most are an orthogonal transform followed by a gain on every coefficient. That is exact for random sensing,
missing pixels, Fourier samples and periodic blur, and it is how CT looks within a small patch. The long
streaks of a few views need a larger patch and true line integrals, and the learned patterns their matrix.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from palmjax.core.dtypes import HIGHEST
from palmjax.core.types import AnyArray
from palmjax.ops.algebra.rows import WeightedRows
from palmjax.ops.physics.radon import Radon
from palmjax.ops.physics.schemes import BLOCK, Masked, Sensing

Generator = np.random.Generator


class Filtered(Masked):
    """With ``T(x) = Σ left · x · right`` for ``transform = (left, right)``, and gains up to 1 as the mask."""

    def _transformed(self, planes: AnyArray) -> Array:
        left, right = self.transform
        return jnp.einsum("kih,chw,kwj->cij", left, planes, right, precision=HIGHEST)

    @property
    def _row_energies(self) -> Array:
        return jnp.square(self.mask)


@functools.cache
def _hartley(block: int, side: int) -> np.ndarray:
    """The 2-D transform of each block, by ``cas(a + b) = cas(a)·cos(b) + cas(−a)·sin(b)``."""
    angles = 2 * np.pi / block * np.outer(np.arange(block), np.arange(block))
    cos, sin = (block_diag(*[f(angles) / math.sqrt(block)] * (side // block)) for f in (np.cos, np.sin))
    return np.array([[cos + sin, cos - sin], [cos, sin]], np.float32)


def _log_uniform(rng: Generator, low: float, high: float) -> float:
    return math.exp(rng.uniform(math.log(low), math.log(high)))


def _lowest(scores: np.ndarray, share: float) -> np.ndarray:
    return scores <= np.quantile(scores, share)


def _frequencies(side: int) -> np.ndarray:
    return np.array(np.meshgrid(*[np.fft.fftfreq(side)] * 2, indexing="ij"))


def _of_a_real_image(energies: np.ndarray) -> np.ndarray:
    """The gains, given that a sample at one frequency also measures the opposite one."""
    return np.sqrt(energies.astype(float) + np.roll(energies[::-1, ::-1], 1, (0, 1)))


def _fourier(rng: Generator, side: int, ratio: float) -> np.ndarray:
    """Points or lines, denser at low frequencies."""
    down, across = _frequencies(side)
    if rng.random() < 0.7:
        scores = rng.exponential(size=(side, side)) * np.hypot(down, across) ** rng.uniform(1.5, 3.5)
        return _of_a_real_image(_lowest(scores, ratio))
    lines = _lowest(rng.exponential(size=(side, 1)) * np.abs(down) ** rng.uniform(1, 2), 0.1 + 0.8 * ratio)
    return _of_a_real_image(lines if rng.random() < 0.5 else lines.T)


def _views(rng: Generator, side: int, ratio: float) -> np.ndarray:
    """Lines through the centre of the spectrum: radial MRI, or CT with the low-pass of its pixels."""
    down, across = _frequencies(side)
    count = max(round(ratio * side), 4)
    angles = np.pi * (np.arange(count) + rng.random())[:, None, None] / count
    crossings = (side * np.abs(down * np.cos(angles) + across * np.sin(angles)) < 0.5).sum(0)
    if rng.random() < 0.3:
        return _of_a_real_image(crossings > 0)
    energies = np.minimum(crossings, rng.choice([2, 4, 8, 16])) * (np.sinc(down) * np.sinc(across)) ** 4
    return _of_a_real_image(energies * (np.hypot(down, across) < 0.55))


def _blur(rng: Generator, side: int, ratio: float) -> np.ndarray:
    """The size of the spectrum of a shaken camera, a defocused lens or a Gaussian."""
    down, across = side * _frequencies(side)
    if (kind := rng.random()) < 0.5:
        heading = rng.uniform(0, 2 * np.pi) + np.cumsum(rng.normal(0, rng.uniform(0, 0.35), 100))
        path = np.cumsum(
            np.exp(1j * heading) * np.abs(np.sin(np.linspace(rng.uniform(0, 6), rng.uniform(0, 6), 100)))
        )
        path *= rng.uniform(4, 24) / np.abs(np.diff(path)).sum()
        waves = (
            np.exp(-2j * np.pi * np.outer(np.fft.fftfreq(side), part)) for part in (path.real, path.imag)
        )
        return np.abs(next(waves) @ next(waves).T) * np.exp(
            -rng.uniform(1, 6) * (down**2 + across**2) / side**2
        )
    distance = np.hypot(down, across)
    kernel = (
        np.clip(rng.uniform(1.5, 7) - distance, 0, 1)
        if kind < 0.8
        else np.exp(-0.5 * (distance / rng.uniform(0.7, 2.5)) ** 2)
    )
    return np.abs(np.fft.fft2(kernel))


def _subset(rng: Generator, side: int, ratio: float) -> np.ndarray:
    return _lowest(rng.random((side, side)), ratio)


def _uneven_subset(rng: Generator, side: int, ratio: float) -> np.ndarray:
    return _subset(rng, side, ratio) * rng.uniform(rng.uniform(0.05, 0.7), 1, (side, side))


def _pixels(rng: Generator, side: int, ratio: float) -> np.ndarray:
    return _subset(rng, side, ratio**0.6 if rng.random() < 0.5 else ratio)


class Family(NamedTuple):
    """A kind of instrument, and the ``share`` of examples that it takes."""

    share: float
    gains: Callable[[Generator, int, float], np.ndarray]
    block: int | None = None
    """The side of the blocks that it transforms, by default the patch's."""
    scrambles: bool = False
    noisy: float = 0.3
    """The share of its examples that get noise."""
    noise: tuple[float, float] = (0.002, 0.1)
    """The range of its standard deviation, as a fraction of white."""


FAMILIES = {
    "scrambled": Family(0.31, _subset, scrambles=True, noisy=0.2),
    "block": Family(0.18, _subset, BLOCK, scrambles=True, noisy=0.12),
    "uneven": Family(0.02, _uneven_subset, scrambles=True, noisy=0.5),
    "pixels": Family(0.09, _pixels, 1, noisy=0.4),
    "fourier": Family(0.09, _fourier, noisy=0.4),
    "views": Family(0.07, _views, noisy=0.8),
    "blur": Family(0.16, _blur, noisy=1, noise=(0.001, 0.06)),
    "denoising": Family(0.08, lambda rng, side, ratio: np.ones((side, side)), 1, noisy=1, noise=(0.01, 0.25)),
}


def measure(
    rng: Generator, patch: np.ndarray, ratios: tuple[float, float], name: str | None = None
) -> tuple[Filtered, np.ndarray, np.ndarray]:
    """An operator of the named family or of a random one, the noise on its measurements, and the patch."""
    shares = [family.share for family in FAMILIES.values()]
    family = FAMILIES[name or str(rng.choice(list(FAMILIES), p=shares))]
    side, planes, ratio = len(patch), math.prod(patch.shape[2:]), _log_uniform(rng, *ratios)
    # Block sensing has one matrix for all blocks and planes, and a blur one kernel.
    period = BLOCK if family.block == BLOCK else side
    count = 1 if period < side or family.gains in (_blur, _views) else planes
    repeats = (planes // count, side // period, side // period)
    gains = np.tile([family.gains(rng, period, ratio) for _ in range(count)], repeats).astype(np.float32)
    signs = np.tile(rng.choice([-1, 1] if family.scrambles else [1], (count, period, period)), repeats)
    level = _log_uniform(rng, *family.noise) * (rng.random() < family.noisy)
    noise = np.float32(level) * (gains > 0) * rng.standard_normal(gains.shape, np.float32)
    transform = _hartley(family.block or side, side)
    A = Filtered(patch.shape, gains.shape, signs.astype(np.float32), transform, gains / gains.max())
    return A, noise, patch


VIEWS = 20


def ct_scan(rng: Generator, patch: np.ndarray) -> tuple[Radon, np.ndarray, np.ndarray]:
    """As `measure`, for CT. For fewer views some are taken twice or more, which keeps the shapes."""
    side, distinct = len(patch), rng.choice([VIEWS, VIEWS, 14, 10, 7])
    angles = np.pi * (np.arange(VIEWS) % distinct + rng.random()) / distinct
    if rng.random() < 0.35:  # an object in air
        down, across = (np.indices(patch.shape) / side - 0.5) / rng.uniform(0.2, 0.5, (2, 1, 1))
        patch = patch * np.clip(side / 4 * (1 - np.hypot(down, across)), 0, 1).astype(np.float32)
    A = Radon(patch.shape, angles.astype(np.float32))
    level = _log_uniform(rng, 0.001, 0.04) * side * patch.mean() * (rng.random() < 0.9)
    return A, np.float32(level) * rng.standard_normal(A.out_shape, np.float32), patch


def learned_patterns(rng: Generator, side: int, ratios: tuple[float, float]) -> WeightedRows:
    """The operator of ``scheme="learned"`` at a random ratio, as the first rows of a complete one."""
    A = Sensing.draw("learned", (side, side), 1.0, int(rng.integers(2**31)))
    used = np.arange(side**2) < _log_uniform(rng, *ratios) * side**2
    return WeightedRows(A, jnp.asarray(used.astype(np.float32)))
