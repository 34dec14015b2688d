"""Training a network on photographs, with a new operator for every patch."""

import itertools
from collections.abc import Iterable
from functools import partial

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from palmjax.core.blocks import safe_divide
from palmjax.core.checks import as_count
from palmjax.core.types import Numbers
from palmjax.files.errors import StrPath
from palmjax.learning.network.network import Unrolled
from palmjax.learning.network.scope import ANY, Scope
from palmjax.learning.storage.checkpoints import Checkpoint
from palmjax.learning.training import mixture, patches
from palmjax.learning.training.corpus import as_images, describe, hold_out
from palmjax.learning.training.history import History
from palmjax.learning.training.loop import Dataset, fit
from palmjax.learning.training.optimizer import as_optimizer
from palmjax.learning.training.progress import OnStep

SCHEMES = ("scrambled", "block")
VALIDATION_BATCHES = 32
FLOOR = 1e-4
"""Errors far below this, 40 dB under the brightest value, hardly count: flat patches would rule the loss."""


def image_loss(estimates: Array, images: Array) -> Array:
    """The mean over images of the squared error in decibels, below the brightest value of the batch."""
    errors = jnp.square(safe_divide(estimates - images, jnp.abs(images).max())).reshape(len(images), -1)
    return 10 * jnp.log10(errors.mean(axis=1) + FLOOR).mean()


def _as_range(ratio: float | tuple[float, float]) -> tuple[float, float]:
    ends = np.ravel(ratio)
    if ends.dtype.kind not in "iuf" or len(ends) not in (1, 2) or not 0 < ends[0] <= ends[-1] <= 1:
        raise ValueError(f"ratio must be one number or (lowest, highest), within (0, 1], not {ratio!r}")
    return float(ends[0]), float(ends[-1])


def train_on_images(
    net: Unrolled,
    images: StrPath | Iterable[StrPath | Numbers],
    *,
    ratio: float | tuple[float, float] = (0.05, 0.5),
    steps: int = 5000,
    batch_size: int = 4,
    speed: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    seed: int = 0,
    checkpoint: Checkpoint | None = None,
    progress: bool | OnStep | None = None,
) -> tuple[Unrolled, History]:
    """Train a network on 64 × 64 patches of grey or colour images, each measured by a new operator.

    A network with ``prox="multiscale"`` meets all kinds of instrument, and any other meets scrambled and
    block sensing. A tenth of the images, up to 24, are held out for validation.

    Args:
        net: Where to start, such as ``Unrolled(10, prox="conv")`` or ``shipped_model("natural")``.
        images: A folder, or a sequence of paths or arrays, of any sizes. Files are read once to check them,
            and again as they are needed, so they need not fit in memory. A damaged one is skipped, with a
            warning.
        ratio: The measurements per pixel to serve: one number, or ``(lowest, highest)``.
        steps: The number of updates.
        batch_size: Patches for each step, on all devices together.
        speed: As for `train`, and likewise the arguments after it.

    Returns:
        The network that did best on validation, and the `History` of the run.
    """
    steps, seed = as_count(steps, "steps"), as_count(seed, "seed", least=0)
    batch_size, ratios = as_count(batch_size, "batch_size"), _as_range(ratio)
    optimizer, options = as_optimizer(net, steps, speed, optimizer)
    sound = as_images(images)
    training, held_out = map(sound.only, hold_out(len(sound), seed, "images"))
    batches = mixture.batches if net.is_general else patches.batches
    validation = list(itertools.islice(batches(held_out, ratios, batch_size, seed), VALIDATION_BATCHES))
    dataset = Dataset(
        partial(batches, training, ratios, batch_size, seed), validation, image_loss, len(sound)
    )
    options |= {"batch_size=": batch_size, "the training set": describe(sound.source)}
    trained, history = fit(net, dataset, steps, optimizer, checkpoint, progress, options)
    return trained.replace(scope=ANY if net.is_general else Scope(*ratios, SCHEMES)), history
