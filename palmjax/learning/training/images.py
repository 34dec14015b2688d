"""Training a network on photographs, with a new operator for every patch."""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from palmjax.core.blocks import safe_divide
from palmjax.core.checks import as_count
from palmjax.core.types import Numbers
from palmjax.learning.network.network import Unrolled
from palmjax.learning.network.scope import ANY, Scope
from palmjax.learning.storage.checkpoints import Checkpoint
from palmjax.learning.training import mixture, patches
from palmjax.learning.training.history import History
from palmjax.learning.training.loop import Dataset, fit
from palmjax.learning.training.optimizer import default_optimizer
from palmjax.learning.training.progress import OnStep

SCHEMES = ("scrambled", "block")
RATIOS = (0.05, 0.5)
HELD_OUT = 24
"""One image in ten is kept for validation, up to this many."""
VALIDATION_BATCHES = 32
FLOOR = 1e-4
"""Errors far below this, 40 dB under the brightest value, hardly count: flat patches would rule the loss."""


def image_loss(estimates: Array, images: Array) -> Array:
    """The mean over images of the squared error in decibels, below the brightest value of the batch."""
    errors = jnp.square(safe_divide(estimates - images, jnp.abs(images).max())).reshape(len(images), -1)
    return 10 * jnp.log10(errors.mean(axis=1) + FLOOR).mean()


class _Chosen(Sequence[Numbers]):
    """Some of the images, each still read only when it is indexed."""

    def __init__(self, images: Sequence[Numbers], indices: np.ndarray) -> None:
        self.images, self.indices = images, indices

    def __len__(self) -> int:
        return len(self.indices)

    def __getitem__(self, index: Any) -> Any:
        return self.images[int(self.indices[index])]


def _split(images: Sequence[Numbers], seed: int) -> tuple[Sequence[Numbers], Sequence[Numbers]]:
    """The images to train on, and those held out to validate."""
    if len(images) < 2:
        raise ValueError(
            f"training needs two images or more, one of them for validation, but got {len(images)}"
        )
    order = np.random.default_rng(seed).permutation(len(images))
    held = min(max(len(images) // 10, 1), HELD_OUT)
    return _Chosen(images, order[held:]), _Chosen(images, order[:held])


def train_on_images(
    net: Unrolled,
    images: Sequence[Numbers],
    *,
    steps: int,
    ratios: tuple[float, float] = RATIOS,
    batch_size: int = 4,
    optimizer: optax.GradientTransformation | None = None,
    seed: int = 0,
    checkpoint: Checkpoint | None = None,
    progress: bool | OnStep | None = None,
) -> tuple[Unrolled, History]:
    """Train on patches of grey or colour images, each with a new operator and a ratio within ``ratios``.

    A prox that suits any instrument meets all kinds; any other meets
    scrambled and block sensing. The other arguments are those of `palmjax.train`.
    """
    steps, batch_size = as_count(steps, "steps"), as_count(batch_size, "batch_size")
    if not 0 < ratios[0] <= ratios[1] <= 1:
        raise ValueError(f"ratios must be (lowest, highest), within (0, 1], but got {ratios}")
    training, held_out = _split(images, as_count(seed, "seed", least=0))
    batches = mixture.batches if net.is_general else patches.batches
    validation = list(itertools.islice(batches(held_out, ratios, batch_size, seed), VALIDATION_BATCHES))
    dataset = Dataset(partial(batches, training, ratios, batch_size, seed), validation, image_loss)
    net, history = fit(net, dataset, steps, optimizer or default_optimizer(net, steps), checkpoint, progress)
    return net.replace(scope=ANY if net.is_general else Scope(*ratios, SCHEMES)), history
