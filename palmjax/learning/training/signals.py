"""Training a network from examples of the signals that it will meet, or of their measurements."""

import warnings
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import optax
from jax import Array

from palmjax.core.checks import as_count, as_finite
from palmjax.core.types import Numbers
from palmjax.learning.datasets.batch import TrainingWarning
from palmjax.learning.datasets.examples import as_examples, as_measured_examples
from palmjax.learning.datasets.own_operators import is_operator_list, own_operators
from palmjax.learning.datasets.sources import Draw, as_dataset, first_operator, is_draw, refuse_pair
from palmjax.learning.network.conditioning import is_wide_matrix
from palmjax.learning.network.network import Unrolled
from palmjax.learning.network.scope import Scope
from palmjax.learning.storage.checkpoints import Checkpoint
from palmjax.learning.training.history import History
from palmjax.learning.training.loop import OnStep, optimise
from palmjax.learning.training.losses import Loss, nmse
from palmjax.learning.training.optimizer import as_optimizer
from palmjax.ops.algebra.foreign import OperatorLike
from palmjax.ops.base import Operator


def _warn_of_hidden_weights(net: Unrolled, signal: np.ndarray) -> None:
    if net.prox is not None and "prox" not in net.frozen and net.prox.hides_weights(signal):
        warnings.warn(
            "the prox closes over its arrays, so they are not trained; pass them in a pytree, as "
            "prox=jax.tree_util.Partial(function, weights), or say that they are fixed with frozen='prox'",
            TrainingWarning,
            stacklevel=3,
        )


def train(
    net: Unrolled,
    A: OperatorLike | Sequence[OperatorLike] | Draw,
    signals: Numbers | Iterable[Numbers] | None,
    *,
    measurements: Numbers | None = None,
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
) -> tuple[Unrolled, History]:
    """Train a network to recover signals ``x`` from ``A @ x``.

    The result is the network that did best on validation, and so is never worse there than the one given.
    An example that holds NaN is refused. A step whose loss or update is not finite is skipped.
    A warning gives advice if training gets nowhere.

    Each batch is shared out among all devices, which changes the result only by rounding. In a cluster, every
    process makes the same call, with the same signals, and gets the same network.

    Args:
        net: Where to start.
        A: A matrix or an operator; a list with one for each example, which may differ in size; or a function
            that draws a new one for every batch from a JAX key.
        signals: Examples along the first axis of an array, which may be memory-mapped; or an iterable of
            such batches, which is gone through again whenever it ends; or a list of pictures of any sizes,
            from which patches of the operator's size are drawn. None learns from ``measurements``
            alone, by hiding some of them from the network and having it predict those. A trained network
            for any instrument is only validated so, and learns from shrunken copies of its own estimates.
        measurements: What an instrument measured of each of the ``signals``, in the place of ``A @ x``.
        steps: The number of updates.
        speed: A factor on the default learning rates: 1, or 0.2 for a network that is already trained.
        optimizer: Any Optax transformation, used as it is. The default clips the gradient and has its own
            schedule of learning rates.
        batch_size: Examples for each step, on all devices together, if ``signals`` is an array. By default
            128, or fewer large ones.
        snr: Add white noise to the measurements, this many decibels below them.
        validation: Examples to validate on. By default a tenth of the array, or the first batches of the
            iterable, are held out. With both ``signals`` and ``measurements``, it is a pair of them. With a
            list of operators, it is ``(operators, signals)`` or ``(operators, signals, measurements)``.
        loss: ``loss(estimates, signals)`` for a batch; by default the normalised squared error in decibels.
        seed: For the order of the examples, and for the noise.
        checkpoint: A `Checkpoint`. The same call with the same file goes on where it was stopped, and gives
            the weights of an unbroken run.
        progress: Whether to show a bar; by default only in a terminal or a notebook. Or a function
            ``progress(steps_done, validation_loss)`` to call after each step.

    Returns:
        The network, and the history of the run: its ``loss``, its ``validation`` loss and a ``plot()``.
    """
    steps, seed = as_count(steps, "steps"), as_count(seed, "seed", least=0)
    optimizer, options = as_optimizer(net, steps, speed, optimizer)
    snr = as_snr(snr)
    if signals is None and measurements is None:
        raise ValueError("there is nothing to learn from: give signals, measurements=, or both")
    if is_operator_list(A):
        operators, dataset = own_operators(net, A, signals, measurements, validation, batch_size, snr, seed)
    else:
        operators = [first := first_operator(A)]
        if measurements is None:
            refuse_pair(signals, first)
            examples = as_examples(signals, validation, first.in_shape, batch_size, seed)
        elif is_draw(A):
            raise TypeError(
                "measurements come from one instrument, so A must be its operator, not a function"
            )
        else:
            examples = as_measured_examples(signals, measurements, validation, first, batch_size, seed)
        is_old = isinstance(checkpoint, Checkpoint) and checkpoint.began_in_version_1()
        dataset = as_dataset(net, A if is_draw(A) else first, *examples, snr, seed, masks_noise=not is_old)
    _warn_of_hidden_weights(net, np.zeros(operators[0].in_shape, dataset.validation[0].x.dtype))
    options |= data_options(seed, batch_size, snr)
    finish = partial(trained_for, operators=operators)
    net, history = optimise(net, dataset, loss, steps, optimizer, checkpoint, progress, options, finish)
    return finish(net), history


def data_options(seed: int, batch_size: int | None, snr: Array | None) -> dict[str, object]:
    """What a checkpoint records of the arguments that shape the batches."""
    return {
        "seed=": seed,
        "batch_size=": batch_size and int(batch_size),
        "snr=": snr if snr is None else float(snr),
    }


def as_snr(snr: Numbers | None) -> Array | None:
    if snr is not None and (snr := as_finite(snr, "snr")).ndim:
        raise ValueError(f"snr must be one number of decibels, but has shape {snr.shape}")
    return snr


def trained_for(net: Unrolled, operators: Sequence[Operator], least_share: float = 1) -> Unrolled:
    """The network, with a record of the operators' ratios and of whether their rows were made orthonormal.

    ``least_share`` is that of their rows, if some examples did not use them all.
    """
    ratios, matrices = [A.shape[0] / A.shape[1] for A in operators], [A.per_column or A for A in operators]
    dense = {
        each.dense is not None for each in matrices if is_wide_matrix(each) and not net.for_any_instrument
    }
    scope = Scope(least_share * min(ratios), max(ratios))
    return net.replace(scope=scope, orthonormalises=dense.pop() if len(dense) == 1 else None)
