"""Training a network on photographs, with a new operator for every patch."""

import itertools
from collections.abc import Iterable
from functools import partial

import numpy as np
import optax

from palmjax.core.checks import as_count
from palmjax.core.types import Numbers
from palmjax.files.errors import StrPath
from palmjax.learning.datasets import mixture, patches
from palmjax.learning.datasets.batch import Dataset
from palmjax.learning.datasets.corpus import as_images, describe, hold_out
from palmjax.learning.network.network import Unrolled
from palmjax.learning.network.scope import ANY, Scope
from palmjax.learning.storage.checkpoints import Checkpoint
from palmjax.learning.training.history import History
from palmjax.learning.training.loop import OnStep, optimise
from palmjax.learning.training.losses import image_loss
from palmjax.learning.training.optimizer import as_optimizer

SCHEMES = ("scrambled", "block")
VALIDATION_BATCHES = 32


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
    batches = mixture.batches if net.for_any_instrument else patches.batches
    validation = list(itertools.islice(batches(held_out, ratios, batch_size, seed), VALIDATION_BATCHES))
    dataset = Dataset(partial(batches, training, ratios, batch_size, seed), validation, len(sound))
    options |= {"batch_size=": batch_size, "ratio=": ratios, "seed=": seed}
    options |= {"the training set": describe(sound.source)}
    finish = partial(Unrolled.replace, scope=ANY if net.for_any_instrument else Scope(*ratios, SCHEMES))
    trained, history = optimise(
        net, dataset, image_loss, steps, optimizer, checkpoint, progress, options, finish
    )
    return finish(trained), history
