"""Learning what to measure, together with the network that reconstructs it."""

from collections.abc import Iterable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from palmjax.core.checks import as_count
from palmjax.core.placement import all_devices, fetch, replicate
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import Numbers, PyTree
from palmjax.learning.datasets.batch import Batch, Dataset
from palmjax.learning.datasets.examples import as_examples
from palmjax.learning.datasets.sources import with_noise
from palmjax.learning.network.network import Unrolled
from palmjax.learning.storage.checkpoints import Checkpoint
from palmjax.learning.training.designs import Design, Made, Make, Patterns, as_design
from palmjax.learning.training.history import History
from palmjax.learning.training.loop import OnStep, optimise
from palmjax.learning.training.losses import Loss, nmse
from palmjax.learning.training.optimizer import as_optimizer
from palmjax.learning.training.signals import as_snr, trained_for
from palmjax.ops.algebra.foreign import OperatorLike
from palmjax.ops.algebra.rows import WeightedRows
from palmjax.ops.base import Operator


class _Camera(Pytree):
    """An operator and its network as one thing to train. The training loop takes it for a network."""

    net: Unrolled
    design: Design
    snr: Array | None
    fewest: int | None = static()
    """If the patterns are to be in order, the fewest that an example uses."""

    def __call__(self, given: Operator, example: tuple[Array, Array]) -> Array:
        x, seed = example
        key, other_key = jax.random.key(seed), jax.random.key(~seed)
        A = self.design.operator(given, other_key)
        b = with_noise(A.apply(x), self.snr, key)
        if self.fewest is not None:
            most = A.out_shape[-1]
            count = self.fewest * (most / self.fewest) ** jax.random.uniform(other_key)
            used = (jnp.arange(most) < count.round().astype(int)).astype(b.real.dtype)
            A, b = WeightedRows(A, used), b * jnp.broadcast_to(used, b.shape)
        return self.design.with_gradient(self.net(A, b), x, given, other_key)

    def parameters(self) -> dict[str, PyTree]:
        return self.net.parameters() | {"operator": {"latent": self.design.latent}}

    def with_parameters(self, parameters: dict[str, PyTree]) -> "_Camera":
        design = self.design.replace(latent=parameters["operator"]["latent"])
        return self.replace(net=self.net.with_parameters(parameters), design=design)

    def schedules(self) -> dict[str, Array]:
        return self.net.schedules()


def learn_sampling(
    net: Unrolled,
    A: OperatorLike | Make,
    signals: Numbers | Iterable[Numbers],
    *,
    start: PyTree = None,
    binary: bool | None = None,
    fewest: int | None = None,
    steps: int = 1500,
    speed: float | None = None,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    snr: Numbers | None = None,
    validation: Numbers | None = None,
    loss: Loss = nmse,
    seed: int = 0,
    checkpoint: Checkpoint | None = None,
    progress: bool | OnStep | None = None,
) -> tuple[Any, Unrolled, History]:
    """Learn what an instrument should measure, together with the network that reconstructs it.

    Only what the instrument can do is learned: a mask of as many samples, or of as many whole lines; the
    angles of a scan; the points of a trajectory, within the band; a non-negative kernel of sum 1; or the
    patterns in a matrix, which keep their energy, their two levels, or the orthonormal rows of a scheme.

    Args:
        net: Where the network starts.
        A: Where the instrument starts: an operator with one such setting, as its `learnable` says. Or, with
            ``start``, any JAX function ``make(theta)`` from a pytree of parameters to an operator.
        signals: As for `train`, and likewise the arguments after ``fewest``.
        start: The first ``theta``. By default a step moves each array by up to 3 % of its first size.
        binary: True learns patterns of 0 and 1, which a mirror array can show; they start as 1 where the
            given ones are above their mean. False learns any numbers. By default, patterns that have only
            two levels keep them.
        fewest: Learn the patterns in order, so that any number of the first ones, from this many up, serves
            well. They lie along the last axis of the measurements.

    Returns:
        The operator, of the same kind as ``A``, or else ``theta``; the network for it; and the history of the
        run. Read the operator's ``mask``, ``angles``, ``points``, ``kernel`` or ``matrix``; for a product of
        several, ``A.learnable()[0].value``.
    """
    steps, seed = as_count(steps, "steps"), as_count(seed, "seed", least=0)
    A, design = as_design(A, start, binary, rescale=optimizer is None)
    optimizer, options = as_optimizer(net, steps, speed, optimizer, with_operator=True)
    if fewest is not None and not isinstance(design, Patterns | Made):
        raise ValueError(f"fewest= puts patterns in order, but A has {A.learnable()[0].kind!r}; leave it out")
    if fewest is not None and (fewest := as_count(fewest, "fewest")) > A.out_shape[-1]:
        raise ValueError(f"fewest is {fewest}, but A has only {A.out_shape[-1]} patterns")
    camera = _Camera(net.replace(scope=None, orthonormalises=None), design, as_snr(snr), fewest)
    stream, held_out = as_examples(signals, validation, A.in_shape, batch_size, seed)
    shared = replicate(A, all_devices())

    def batches(groups: Iterable[Array], purpose: int, start: int) -> Iterator[Batch]:
        for index, x in enumerate(groups, start):
            seeds = np.random.default_rng([seed, purpose, index]).integers(2**31, size=len(x), dtype=np.int32)
            yield Batch(shared, (fetch(x), seeds), fetch(x))

    dataset = Dataset(lambda start: batches(stream(start), 0, start), list(batches(held_out, 1, 0)))
    camera, history = optimise(camera, dataset, loss, steps, optimizer, checkpoint, progress, options)
    net = trained_for(camera.net, A)
    if fewest is not None and net.scope is not None:
        net = net.replace(scope=net.scope._replace(lowest=net.scope.lowest * fewest / A.out_shape[-1]))
    return camera.design.result(A), net, history
