"""Patches of images, each under a new scrambled or block operator: what ``prox="conv"`` learns from."""

import functools
import itertools
import math
from collections.abc import Iterator, Sequence

import jax
import numpy as np
from jax import Array
from scipy.linalg import block_diag

from palmjax.core.types import Numbers
from palmjax.learning.datasets.batch import Batch
from palmjax.ops.base import Operator
from palmjax.ops.physics.schemes import BLOCK, Masked

SIDE = 2 * BLOCK
TILE = 320
"""No more than this square is kept of each image that is read."""
POOL = 512
"""Patches come from this many tiles, of which the oldest gives way to a new one every `STAY` steps."""
STAY = 8

COLOUR_SHARE = 0.08
BLOCK_SHARE = 0.5
NOISE_SHARE = 0.12
NOISE = (0.003, 0.15)
"""The range of its standard deviation, as a fraction of the brightest value."""
LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@functools.cache
def _transform(block: int) -> np.ndarray:
    """Hartley transforms of consecutive blocks."""
    angles = 2 * np.pi / block * np.outer(np.arange(block), np.arange(block))
    whole = block_diag(*[(np.cos(angles) + np.sin(angles)) / math.sqrt(block)] * (SIDE // block))
    return whole.astype(np.float32)


def _measure(
    rng: np.random.Generator, patch: np.ndarray, ratios: tuple[float, float]
) -> tuple[Masked, np.ndarray, np.ndarray]:
    """An operator, the noise on its measurements, and the patch."""
    planes = patch.shape[2] if patch.ndim == 3 else 1
    ratio = math.exp(rng.uniform(*np.log(ratios)))
    blocky = rng.random() < BLOCK_SHARE
    # Block sensing has one matrix for all blocks and planes.
    pattern = (1, BLOCK, BLOCK) if blocky else (planes, SIDE, SIDE)
    repeats = [whole // part for whole, part in zip((planes, SIDE, SIDE), pattern, strict=True)]
    signs = np.tile(rng.choice(np.array([-1, 1], np.float32), pattern), repeats)
    chosen = rng.permutation(math.prod(pattern)) < max(1, round(ratio * math.prod(pattern)))
    mask = np.tile(chosen.reshape(pattern), repeats).astype(np.float32)
    level = np.abs(patch).max() * math.exp(rng.uniform(*np.log(NOISE))) * (rng.random() < NOISE_SHARE)
    noise = np.float32(level) * mask * rng.standard_normal(mask.shape, np.float32)
    return Masked(patch.shape, mask.shape, signs, _transform(pattern[1]), mask), noise, patch


@jax.jit
def _as_batch(A: Operator, noise: Array, patches: Array) -> Batch:
    return Batch(A, jax.vmap(type(A).apply)(A, patches) + noise, patches, stacked=True)


def crop(rng: np.random.Generator, image: np.ndarray, side: int) -> np.ndarray:
    top, left = (rng.integers(max(size - side, 0) + 1) for size in image.shape[:2])
    return image[top : top + side, left : left + side]


def as_batch(examples: Sequence[tuple[Operator, np.ndarray, np.ndarray]]) -> Batch:
    """From an operator, its noise and its patch for each example."""
    return _as_batch(*jax.tree.map(lambda *leaves: np.stack(leaves), *examples))


def augmented(rng: np.random.Generator, patch: np.ndarray, colour: bool, side: int = SIDE) -> np.ndarray:
    """A crop as a full square, mirrored out if it is small, in one of its eight orientations."""
    if patch.ndim == 3 and not colour:
        patch = patch @ LUMA
    missing = [(0, side - size) for size in patch.shape[:2]] + [(0, 0)] * colour
    patch = np.rot90(np.pad(patch, missing, mode="symmetric"), int(rng.integers(4)))
    return patch[::-1] if rng.random() < 0.5 else patch


def batches(
    images: Sequence[Numbers], ratios: tuple[float, float], size: int, seed: int, start: int = 0
) -> Iterator[Batch]:
    """Batches from step ``start`` on. Each depends only on the seed and its step.

    ``images`` may read each image when it is indexed: memory holds only a pool of tiles.
    """
    order = np.random.default_rng([seed, 0]).permutation(len(images))

    @functools.lru_cache(2 * POOL)
    def tile(visit: int) -> np.ndarray:
        image = np.asarray(images[int(order[visit % len(order)])], np.float32)
        return crop(np.random.default_rng([seed, 1, visit]), image, TILE).copy()

    for step in itertools.count(start):
        rng = np.random.default_rng([seed, 2, step])
        visits = step // STAY + rng.permutation(min(POOL, len(images)))
        tiles = []
        if rng.random() < COLOUR_SHARE:
            coloured = (each for each in map(tile, visits[: 16 * size].tolist()) if each.ndim == 3)
            tiles = list(itertools.islice(coloured, -(-size // 3)))
        colour = len(tiles) == -(-size // 3)
        if not colour:
            tiles = [tile(visit) for visit in np.resize(visits, size).tolist()]
        examples = [_measure(rng, augmented(rng, crop(rng, each, SIDE), colour), ratios) for each in tiles]
        yield as_batch(examples)
