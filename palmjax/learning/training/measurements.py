"""Training on sets of measurements that each have their own operator, with no clean images."""

import itertools
from collections.abc import Iterable, Iterator
from functools import partial

import jax
import numpy as np
import optax

from palmjax.core.checks import as_count, as_key
from palmjax.files.errors import StrPath
from palmjax.learning.datasets.batch import Batch, Dataset
from palmjax.learning.datasets.corpus import as_measurements, hold_out
from palmjax.learning.datasets.self_supervision import SelfSupervision, hide_rows, self_supervision_for
from palmjax.learning.network.estimate import white_equations
from palmjax.learning.network.network import Unrolled
from palmjax.learning.network.scope import ANY, Scope
from palmjax.learning.storage.checkpoints import Checkpoint
from palmjax.learning.training.history import History
from palmjax.learning.training.loop import OnStep, optimise
from palmjax.learning.training.losses import nmse
from palmjax.learning.training.optimizer import as_optimizer
from palmjax.solver.measurements import Measurements


def train_on_measurements(
    net: Unrolled,
    measurements: StrPath | Iterable[StrPath | Measurements],
    *,
    steps: int = 5000,
    speed: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    seed: int = 0,
    checkpoint: Checkpoint | None = None,
    progress: bool | OnStep | None = None,
) -> tuple[Unrolled, History]:
    """Train a network with no clean images, on measurements that may each have their own operator.

    Each step takes one of them, whole, and learns from it as `train` does from measurements alone. Each new
    shape compiles anew. A tenth of them, up to 24, are held out for validation.

    Args:
        net: Where to start, such as ``shipped_model("natural")``.
        measurements: A sequence of `Measurements` or of measurement files, or a folder of such files. All
            are kept in memory. A damaged file is skipped, with a warning.
        steps: As for `train`, and likewise the arguments after it.

    Returns:
        The network that did best on validation, and the `History` of the run.
    """
    steps, seed = as_count(steps, "steps"), as_count(seed, "seed", least=0)
    optimizer, options = as_optimizer(net, steps, speed, optimizer)
    sound, description = as_measurements(measurements)
    kept, held = hold_out(len(sound), seed, "sets of measurements")
    equations = [white_equations(net, m.operator, m.b, m.fit) for m in sound]

    def batch(supervise: SelfSupervision, index: int, step: int) -> Batch:
        A, b = equations[index]
        return supervise(A, np.asarray(b)[None], jax.random.fold_in(as_key(seed), step))

    def batches(start: int) -> Iterator[Batch]:
        supervise = self_supervision_for(net)
        for step in itertools.count(start):
            epoch, place = divmod(step, len(kept))
            yield batch(supervise, np.random.default_rng([seed, epoch]).permutation(kept)[place], step)

    dataset = Dataset(
        batches, [batch(hide_rows, index, 2**31 + index) for index in held.tolist()], len(sound)
    )
    options |= {"seed=": seed, "the training set": description}
    ratios = [A.shape[0] / A.shape[1] for A, _ in equations]
    finish = partial(
        Unrolled.replace, scope=ANY if net.for_any_instrument else Scope(min(ratios), max(ratios))
    )
    trained, history = optimise(net, dataset, nmse, steps, optimizer, checkpoint, progress, options, finish)
    return finish(trained), history
