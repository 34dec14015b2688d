"""Training a network for one operator, from examples of the signals that it will meet."""

import warnings
from collections.abc import Hashable, Iterable, Iterator

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import DTypeLike

from palmjax.core.blocks import dot, safe_divide, safe_sqrt, squared
from palmjax.core.checks import as_count, as_finite, as_key
from palmjax.core.closures import user_code_key
from palmjax.core.compiling import compiled
from palmjax.core.types import Numbers
from palmjax.files.models.checkpoints import Checkpoint
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.base import Operator
from palmjax.parallel.placement import all_devices, fetch, replicate
from palmjax.problem.networks import normalise_for_network
from palmjax.training.examples import as_examples
from palmjax.training.history import History
from palmjax.training.loop import Batch, Dataset, Loss, TrainingWarning, fit
from palmjax.training.optimizer import default_optimizer
from palmjax.training.progress import OnStep
from palmjax.unrolled.network import Unrolled
from palmjax.unrolled.scope import Scope


def nmse(estimates: Array, signals: Array) -> Array:
    """The summed squared error over the summed squared signal, in decibels, down to rounding error."""
    peak = jnp.abs(signals).max()
    error, signals = safe_divide(estimates - signals, peak), safe_divide(signals, peak)
    return 10 * jnp.log10(
        safe_divide(dot(error, error), dot(signals, signals)) + jnp.finfo(peak.dtype).eps ** 2
    )


def _warn_of_hidden_weights(net: Unrolled, signal: Array) -> None:
    if net.prox is not None and "prox" not in net.frozen and net.prox.hides_weights(signal):
        warnings.warn(
            "the prox closes over its arrays, so they are not trained; pass them in a pytree, as "
            "prox=jax.tree_util.Partial(function, weights), or say that they are fixed with frozen='prox'",
            TrainingWarning,
            stacklevel=3,
        )


@compiled("dtype", "code")
def _normalise(A: Operator, *, dtype: DTypeLike, code: Hashable) -> tuple[Operator, Operator]:
    return normalise_for_network(A, dtype)


@compiled("code")
def _measure(
    A: Operator, W: Operator, signals: Array, snr: Array | None, key: Array, index: int, *, code: Hashable
) -> Array:
    def measure(x: Array, key: Array) -> Array:
        b = A.apply(x)
        if snr is None:
            return b
        level = safe_sqrt(squared(b).mean()) * 10 ** (-snr.astype(b.real.dtype) / 20)
        return b + level * jax.random.normal(key, b.shape, b.dtype)

    keys = jax.random.split(jax.random.fold_in(key, index), len(signals))
    return jax.vmap(W.apply)(jax.vmap(measure)(signals, keys))


def train(
    net: Unrolled,
    A: OperatorLike,
    signals: Numbers | Iterable[Numbers],
    *,
    steps: int = 1500,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    snr: Numbers | None = None,
    validation: Numbers | None = None,
    loss: Loss = nmse,
    seed: int = 0,
    checkpoint: Checkpoint | None = None,
    progress: bool | OnStep | None = None,
) -> tuple[Unrolled, History]:
    """Train a network to recover signals ``x`` from ``A @ x``.

    The result is the network that did best on validation, and so is never worse there than the one given.
    A step whose loss or update is not finite is skipped. A warning gives advice if training gets nowhere.

    Each batch is shared out among all devices, which changes the result only by rounding. In a cluster, every
    process makes the same call, with the same signals, and gets the same network.

    Args:
        net: Where to start.
        A: A matrix or an operator.
        signals: Examples along the first axis of an array, which may be memory-mapped; or an iterable of
            such batches, which is gone through again whenever it ends.
        steps: The number of updates.
        optimizer: Any Optax transformation, used as it is. The default clips the gradient and has its own
            schedule of learning rates.
        batch_size: Examples for each step, on all devices together, if ``signals`` is an array. By default
            128, or fewer large ones.
        snr: Add white noise to the measurements, this many decibels below them.
        validation: Examples to validate on. By default a tenth of the array, or the first batches of the
            iterable, are held out.
        loss: ``loss(estimates, signals)`` for a batch; by default the normalised squared error in decibels.
        seed: For the order of the examples, and for the noise.
        checkpoint: A `Checkpoint`. The same call with the same file goes on where it was stopped, and gives
            the weights of an unbroken run.
        progress: Whether to show a bar; by default only in a terminal or a notebook. Or a function
            ``progress(steps_done, validation_loss)`` to call after each step.

    Returns:
        The network, and the history of the run: its ``loss``, its ``validation`` loss and a ``plot()``.
    """
    if not isinstance(net, Unrolled):
        raise TypeError(f"net must be an Unrolled network, not {type(net).__name__}")
    A, steps, seed = as_operator(A), as_count(steps, "steps"), as_count(seed, "seed", least=0)
    if optimizer is None:
        optimizer = default_optimizer(net, steps)
    elif not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an Optax transformation such as optax.adam(0.01), not {optimizer!r}"
        )
    if snr is not None and (snr := as_finite(snr, "snr")).ndim:
        raise ValueError(f"snr must be one number of decibels, but has shape {snr.shape}")
    stream, held_out = as_examples(signals, validation, A.in_shape, batch_size, seed)
    code = user_code_key(lambda A, x: A.adjoint(A.apply(x)), A, held_out[0][0])
    _warn_of_hidden_weights(net, held_out[0][0])
    # Once here, rather than by the network at every step.
    normalised, W = _normalise(A, dtype=held_out[0].dtype, code=code)
    normalised = replicate(normalised, all_devices())
    training_key, validation_key = jax.random.split(as_key(seed))

    def measured(groups: Iterable[Array], key: Array, start: int) -> Iterator[Batch]:
        for index, group in enumerate(groups, start):
            yield Batch(normalised, *fetch((_measure(A, W, group, snr, key, index, code=code), group)))

    dataset = Dataset(
        lambda start: measured(stream(start), training_key, start),
        list(measured(held_out, validation_key, 0)),
        loss,
    )
    net, history = fit(net, dataset, steps, optimizer, checkpoint, progress)
    ratio = A.shape[0] / A.shape[1]
    return net.replace(scope=Scope(ratio, ratio)), history
