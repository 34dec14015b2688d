"""Learning what to measure, together with the network that reconstructs it."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from palmjax.core.checks import as_count
from palmjax.core.placement import all_devices, fetch, replicate
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import Numbers, PyTree
from palmjax.learning.datasets.batch import Batch, Dataset, TrainingWarning
from palmjax.learning.datasets.examples import as_examples
from palmjax.learning.datasets.own_operators import is_operator_list, own_operators
from palmjax.learning.datasets.sources import with_noise
from palmjax.learning.network.network import Unrolled
from palmjax.learning.storage.checkpoints import Checkpoint
from palmjax.learning.training.designs import Design, Made, Make, Patterns, as_design, with_free_patterns
from palmjax.learning.training.history import History
from palmjax.learning.training.loop import OnStep, optimise
from palmjax.learning.training.losses import Loss, nmse
from palmjax.learning.training.optimizer import as_optimizer
from palmjax.learning.training.signals import as_snr, data_options, trained_for
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.algebra.rows import WeightedRows
from palmjax.ops.base import Learnable, Operator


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
        b = with_noise(A.apply(x), self.snr, key, A)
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


def _shared_parts(first: Learnable, operators: Sequence[Operator]) -> list[Learnable]:
    """The setting of each operator, which must be like the ``first``."""
    found = [A.learnable() for A in operators]
    for parts in found:
        if [part.kind for part in parts] != [first.kind] or not np.array_equal(parts[0].value, first.value):
            raise ValueError(
                f"one setting is learned for all operators, so all must start with the same {first.kind}"
            )
    return [parts[0] for parts in found]


def _warn_of_unmoved(before: PyTree, after: PyTree) -> None:
    """The network improves even if no gradient reaches the user's parameters, and so would hide that."""
    moved = jax.tree.leaves_with_path(jax.tree.map(lambda u, v: not np.array_equal(u, v), before, after))
    if names := [f"start{jax.tree_util.keystr(path)}" for path, has_moved in moved if not has_moved]:
        warnings.warn(
            f"training did not move {' or '.join(names)}, so no gain comes from there; the function must be "
            "differentiable in its parameters, and a comparison or rounding is not",
            TrainingWarning,
            stacklevel=3,
        )


def learn_sampling(
    net: Unrolled,
    A: OperatorLike | Sequence[OperatorLike] | Make,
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
    validation: Numbers | tuple[Any, ...] | None = None,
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
        A: Where the instrument starts: an operator with one such setting, as its `learnable` says. Or a
            list of them, one for each example, that share it, as scans share a mask but not coil maps. Or,
            with ``start``, any JAX function ``make(theta)`` from a pytree of parameters to an operator.
        signals: As for `train`, and likewise the arguments after ``fewest``.
        start: The first ``theta``. By default a step moves each array by up to 3 % of its first size.
        binary: True learns patterns of 0 and 1, which a mirror array can show; they start as 1 where the
            given ones are above their mean. False learns any numbers. By default, patterns that have only
            two levels keep them.
        fewest: Learn the patterns in order, so that any number of the first ones, from this many up, serves
            well. They lie along the last axis of the measurements.

    Returns:
        An operator of the same kind as ``A``, a list of them, or ``theta``; the network for it; and the
        history of the run. Read the operator's ``mask``, ``angles``, ``points``, ``kernel`` or ``matrix``;
        for a product of several, ``A.learnable()[0].value``.
    """
    steps, seed = as_count(steps, "steps"), as_count(seed, "seed", least=0)
    operators = cast(Sequence[OperatorLike], A) if is_operator_list(A) else None
    operators = with_free_patterns(operators) if binary else operators
    A, design = as_design(A if operators is None else operators[0], start, binary, rescale=optimizer is None)
    optimizer, options = as_optimizer(net, steps, speed, optimizer, with_operator=True)
    if fewest is not None and not isinstance(design, Patterns | Made):
        raise ValueError(f"fewest= puts patterns in order, but A has {A.learnable()[0].kind!r}; leave it out")
    if fewest is not None and (fewest := as_count(fewest, "fewest")) > A.out_shape[-1]:
        raise ValueError(f"fewest is {fewest}, but A has only {A.out_shape[-1]} patterns")
    if operators is None:
        every = [A]
        stream, held_out = as_examples(signals, validation, A.in_shape, batch_size, seed)
        batch = partial(Batch, replicate(A, all_devices()), None)
        examples = Dataset(lambda first: map(batch, stream(first)), list(map(batch, held_out)))
    else:
        given = validation if isinstance(validation, tuple) else ()
        if signals is None or len(given) > 2:
            raise TypeError(
                "learn_sampling measures each signal itself, so it needs signals and takes no measurements; "
                "with a list of operators, validation must be (operators, signals)"
            )
        validation = (with_free_patterns(given[0]), *given[1:]) if binary and given else validation
        every, examples = own_operators(net, operators, signals, None, validation, batch_size, None, seed)
        design = design.shared_by(_shared_parts(A.learnable()[0], every))
    camera = _Camera(net, design, as_snr(snr), fewest)

    def seeded(batches: Iterable[Batch], purpose: int, first: int) -> Iterator[Batch]:
        """The camera measures each signal itself, with the noise of a seed."""
        for index, batch in enumerate(batches, first):
            x, rng = fetch(batch.x), np.random.default_rng([seed, purpose, index])
            yield batch.replace(x=x, b=(x, rng.integers(2**31, size=len(x), dtype=np.int32)))

    dataset = Dataset(lambda at: seeded(examples.batches(at), 0, at), list(seeded(examples.validation, 1, 0)))
    options |= data_options(seed, batch_size, camera.snr) | {
        "fewest=": fewest,
        "binary=": binary if binary is None else bool(binary),
    }

    def finish(camera: _Camera) -> Unrolled:
        return trained_for(camera.net, every, 1 if fewest is None else fewest / A.out_shape[-1])

    camera, history = optimise(camera, dataset, loss, steps, optimizer, checkpoint, progress, options, finish)
    if isinstance(design, Made) and history.best_step:
        _warn_of_unmoved(design.latent, camera.design.latent)
    results = [camera.design.result(as_operator(each)) for each in operators or [A]]
    return results if operators else results[0], finish(camera), history
