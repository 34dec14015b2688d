"""Training on sets of measurements that each have their own operator, with no clean images."""

import itertools
from collections.abc import Iterator, Sequence

import jax
import numpy as np
import optax
from jax import Array

from palmjax.core.checks import as_key
from palmjax.learning.network.network import Unrolled
from palmjax.learning.network.scope import ANY, Scope
from palmjax.learning.storage.checkpoints import Checkpoint
from palmjax.learning.training.history import History
from palmjax.learning.training.images import HELD_OUT
from palmjax.learning.training.loop import Batch, Dataset, fit
from palmjax.learning.training.progress import OnStep
from palmjax.learning.training.shrinking import Teach, teaching_for
from palmjax.learning.training.signals import nmse
from palmjax.learning.training.splitting import split
from palmjax.ops.base import Operator


def train_on_measurements(
    net: Unrolled,
    equations: Sequence[tuple[Operator, Array]],
    *,
    steps: int,
    optimizer: optax.GradientTransformation,
    seed: int = 0,
    checkpoint: Checkpoint | None = None,
    progress: bool | OnStep | None = None,
) -> tuple[Unrolled, History]:
    """Each step takes one pair ``(A, b)``, whole. The other arguments are those of `palmjax.train`."""
    if len(equations) < 2:
        raise ValueError(
            f"training needs two files or more, one of them for validation, but got {len(equations)}"
        )
    order = np.random.default_rng(seed).permutation(len(equations))
    held, kept = np.split(order, [min(max(len(order) // 10, 1), HELD_OUT)])

    def batch(teach: Teach, index: int, step: int) -> Batch:
        A, b = equations[index]
        return teach(A, b[None], jax.random.fold_in(as_key(seed), step))

    def batches(start: int) -> Iterator[Batch]:
        teach = teaching_for(net)
        for step in itertools.count(start):
            epoch, place = divmod(step, len(kept))
            yield batch(teach, np.random.default_rng([seed, epoch]).permutation(kept)[place], step)

    dataset = Dataset(batches, [batch(split, index, 2**31 + index) for index in held.tolist()], nmse)
    trained, history = fit(net, dataset, steps, optimizer, checkpoint, progress)
    ratios = [A.shape[0] / A.shape[1] for A, _ in equations]
    return trained.replace(scope=ANY if net.is_general else Scope(min(ratios), max(ratios))), history
