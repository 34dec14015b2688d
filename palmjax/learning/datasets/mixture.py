"""Training data for a network that serves any instrument: patches, each measured by a new one."""

import functools
import itertools
from collections.abc import Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from PIL import Image

from palmjax.core.types import AnyArray, Numbers
from palmjax.learning.datasets.batch import Batch
from palmjax.learning.datasets.instruments import ct_scan, learned_patterns, measure
from palmjax.learning.datasets.patches import COLOUR_SHARE, POOL, SIDE, STAY, TILE, as_batch, augmented, crop
from palmjax.learning.datasets.synthetic import dead_leaves
from palmjax.ops.base import Operator

GENERATED = 0.08
"""The share of tiles that are generated."""
SCANS = 0.055
"""The share of steps that take CT scans of patches twice as wide. Such a step costs about six others."""
LEARNED = 0.15
"""The share of steps that take the learned patterns."""
ZOOMS = (1.6, 1.0, 1.0, 1.0, 0.7, 0.7, 0.5, 0.5)
"""Shrinking makes a photograph sharp, as small ones are. Enlarging imitates an oversampling instrument."""
_TRIES = 2  # A flat patch teaches little, so the busiest of so many is taken.


def _zoomed(image: np.ndarray, zoom: float) -> np.ndarray:
    height, width = (max(round(zoom * n), 1) for n in image.shape[:2])
    pictures = map(Image.fromarray, np.moveaxis(np.atleast_3d(image), 2, 0))
    planes = np.dstack(
        [np.asarray(each.resize((width, height), Image.Resampling.BICUBIC)) for each in pictures]
    )
    return planes if image.ndim == 3 else planes[..., 0]


def _patch(rng: np.random.Generator, tile: np.ndarray, colour: bool, side: int = SIDE) -> np.ndarray:
    crops = (crop(rng, tile, side) for _ in range(_TRIES))
    patch = max(crops, key=lambda each: each[::4, ::4].std((0, 1)).sum())
    patch = np.broadcast_to(np.atleast_3d(patch), (*patch.shape[:2], 3)) if colour else patch
    return augmented(rng, patch, colour, side)


@jax.jit
def _measure_all(A: Operator, patches: AnyArray) -> Array:
    return jax.vmap(A.apply)(jnp.asarray(patches))


def batches(
    images: Sequence[Numbers], ratios: tuple[float, float], size: int, seed: int, start: int = 0
) -> Iterator[Batch]:
    """Batches from step ``start`` on. Each depends only on the seed and its step."""
    order = np.random.default_rng([seed, 0]).permutation(len(images))

    @functools.lru_cache(2 * POOL)
    def tile(visit: int) -> np.ndarray:
        """With its brightest value at 1."""
        rng = np.random.default_rng([seed, 1, visit])
        if rng.random() < GENERATED:
            return dead_leaves(rng, 2 * SIDE)
        image = np.asarray(images[int(order[visit % len(order)])], np.float32)
        zoom = max(rng.choice(ZOOMS), min(2 * SIDE / min(image.shape[:2]), 1))
        return _zoomed(crop(rng, image, round(TILE / zoom)), zoom) / (np.abs(image).max() or 1)

    for step in itertools.count(start):
        rng = np.random.default_rng([seed, 2, step])
        kind = rng.random()
        colour, scans = kind < COLOUR_SHARE, kind > 1 - SCANS
        count = max(size // (3 if colour else 4 if scans else 1), 1)  # about as many numbers in each batch
        tiles = map(tile, (step // STAY + rng.integers(min(POOL, 2 * len(images)), size=count)).tolist())
        if scans:
            yield as_batch([ct_scan(rng, _patch(rng, each, colour, 2 * SIDE)) for each in tiles])
        elif COLOUR_SHARE <= kind < COLOUR_SHARE + LEARNED:
            A, x = (
                learned_patterns(rng, SIDE, ratios),
                np.stack([_patch(rng, each, colour) for each in tiles]),
            )
            yield Batch(A, _measure_all(A, x), x)
        else:
            yield as_batch([measure(rng, _patch(rng, each, colour), ratios) for each in tiles])
