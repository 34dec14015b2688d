"""The training loop: guarded updates, validation, the best network so far, and checkpoints.

Every device holds the whole network and takes a share of each batch. In a cluster, every process runs this
loop on the same stream of batches.
"""

import warnings
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Protocol, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.tree_util import Partial

from palmjax.core.blocks import select
from palmjax.core.closures import Keyed, program_key, user_code_key
from palmjax.core.compiling import standard_promotion
from palmjax.core.mapping import spread
from palmjax.core.placement import Devices, all_devices, fetch, replicate
from palmjax.core.processes import check_agreement, from_all
from palmjax.core.progress import bar
from palmjax.core.types import PyTree
from palmjax.learning.datasets.batch import Batch, Dataset, TrainingWarning
from palmjax.learning.network.network import Unrolled
from palmjax.learning.network.proxes import LearnedProx
from palmjax.learning.storage.checkpoints import (
    Checkpoint,
    Fingerprint,
    Identity,
    Snapshot,
    agree,
    fingerprint,
)
from palmjax.learning.storage.encoding import describe_network
from palmjax.learning.training.designs import Design
from palmjax.learning.training.history import History
from palmjax.learning.training.losses import Loss
from palmjax.ops.base import Operator

OnStep = Callable[[int, float], None]
"""Called after each step, with the number of steps done and the latest validation loss."""

CHECKS = 50
"""How often a run is validated and saved, unless that would leave more than `LONGEST_GAP` steps between."""
LONGEST_GAP = 1000
MOST_SKIPS = 50
"""Training stops after this many skipped steps in a row."""


class Trainable(Protocol):
    """What the loop needs of an `Unrolled` network."""

    def __call__(self, A: Operator, b: PyTree, /) -> Array: ...
    def parameters(self) -> dict[str, PyTree]: ...
    def with_parameters(self, parameters: dict[str, PyTree], /) -> "Trainable": ...
    def schedules(self) -> dict[str, Array]: ...


Model = TypeVar("Model", bound=Trainable)


@partial(jax.jit, static_argnums=(0, 1))
def _batch_loss(loss: Keyed, devices: Devices, net: Trainable, batch: Batch) -> Array:
    """The loss sees the whole batch, so it need not be a mean, and the number of devices cannot change it."""
    shared, items = ((), (batch.A, batch.b)) if batch.stacked else ((batch.A,), (batch.b,))
    # A new function, or ``spread`` would reuse its trace of what the user's code computed before.
    estimates = spread(Partial(partial(type(net).__call__), net, *shared), items, devices)
    return loss.value(estimates if batch.scored is None else jax.vmap(batch.scored.apply)(estimates), batch.x)


def _for_training(net: Trainable) -> Trainable:
    def differs(node: object) -> bool:
        return isinstance(node, LearnedProx | Design)

    return jax.tree.map(lambda node: node.for_training() if differs(node) else node, net, is_leaf=differs)


def _objective(loss: Keyed, devices: Devices, net: Trainable, batch: Batch, parameters: PyTree) -> Array:
    return _batch_loss(loss, devices, _for_training(net.with_parameters(parameters)), batch)


# Apart from the optimiser, which is new in every run, so that the next run need not compile it again.
_value_and_gradient = jax.jit(jax.value_and_grad(_objective, 4), static_argnums=(0, 1))


@partial(jax.jit, static_argnums=(0, 1, 2))
def _update(
    loss: Keyed,
    devices: Devices,
    optimizer: optax.GradientTransformation,
    net: Trainable,
    parameters: PyTree,
    state: PyTree,
    batch: Batch,
    value: Array,
    gradient: PyTree,
) -> tuple[PyTree, PyTree, Array]:
    """One step of the optimiser; or, if anything is not finite, none, and a loss of NaN."""
    objective, gradient = partial(_objective, loss, devices, net, batch), jax.tree.map(jnp.conj, gradient)
    with jax.default_matmul_precision("highest"):  # Muon orthogonalises by matrix products
        updates, new_state = optax.with_extra_args_support(optimizer).update(
            gradient, state, parameters, value=value, grad=gradient, value_fn=objective
        )
    new = optax.apply_updates(parameters, updates)
    finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves((value, gradient, new))]).all()
    return select(finite, (new, new_state, value), (parameters, state, jnp.full_like(value, jnp.nan)))


def _code_key(loss: Loss, net: Trainable, batch: Batch) -> Hashable:
    """Changes with whatever the loss, or the user's own parts of the network or the operator, close over."""
    batched = batch.A if batch.stacked else None, batch.b
    A, b = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype), batched)
    network = user_code_key(type(net).__call__, net, A or batch.A, b)
    return network, program_key(loss, batch.x, batch.x)


def _with_fields(model: Model, **fields: object) -> Model:
    """With those fields of the network in it changed."""

    def is_net(node: object) -> bool:
        return isinstance(node, Unrolled)

    return jax.tree.map(lambda node: node.replace(**fields) if is_net(node) else node, model, is_leaf=is_net)


def _inputs(net: Unrolled, batch: Batch) -> Fingerprint:
    """In this order, since a change in one of them changes those after it."""
    inputs = {"starting network": net, "set of signals": None if batch.scored else batch.x}
    return fingerprint(fetch(inputs) | {"operator": fetch(batch.A), "set of measurements": batch.b}, 2**16)


@standard_promotion
def optimise(
    net: Model,
    dataset: Dataset,
    loss: Loss,
    steps: int,
    optimizer: optax.GradientTransformation,
    checkpoint: Checkpoint | None,
    progress: bool | OnStep | None,
    options: dict[str, object],
    finish: Callable[[Model], Unrolled],
) -> tuple[Model, History]:
    """Take ``steps`` steps, or those that the checkpoint lacks, and return the best network.

    A resumed run says which of its ``options`` have changed. ``finish`` gives the network that a user gets.
    """
    if not isinstance(checkpoint, Checkpoint | None):
        raise TypeError(f"checkpoint must be palmjax.Checkpoint(path), not {type(checkpoint).__name__}")
    net = _with_fields(net, scope=None, orthonormalises=None)
    if checkpoint is not None and checkpoint.began_in_version_1():
        net = _with_fields(net, acceleration={})
    start = net.parameters()
    if not jax.tree.leaves(start):
        raise ValueError(
            f"the network has nothing to learn: {', '.join(getattr(net, 'frozen', ()))} are all frozen"
        )

    validation = [(batch.x, batch.b) for batch in dataset.validation]
    prints = fingerprint({"starting network": start, "data or seed": validation})
    leaders = from_all(prints)[0]
    facts = {"number of steps": steps, "number of examples": dataset.size, "speed=": options.get("speed=")}
    check_agreement(facts | {name: agree(leaders[name], prints[name]) for name in prints})
    run = Snapshot(start, jax.jit(optimizer.init)(start), start, [], [0], [])
    if checkpoint is not None:
        options = options | {"the number of steps": steps}
        options |= {f"the network's {name}": value for name, value in describe_network(finish(net)).items()}
        identity = Identity(prints, options, _inputs(finish(net), dataset.validation[0]))
        run = checkpoint.restore(run, identity)
    devices = all_devices()
    keyed = Keyed((loss, _code_key(loss, net, dataset.validation[0])), loss)
    net, parameters, state = replicate((net, run.parameters, run.state), devices)

    def validate(parameters: PyTree) -> float:
        candidate = net.with_parameters(parameters)
        return float(np.mean([_batch_loss(keyed, devices, candidate, each) for each in dataset.validation]))

    if not run.validation:
        run.validation.append(validate(parameters))
    elif checkpoint is not None:
        checkpoint.check_scores(
            run, identity, [validate(replicate(each, devices)) for each in (start, run.best)]
        )
    if not np.isfinite(run.validation[0]):
        raise ValueError("the validation loss is not finite before training; check the signals and the loss")

    gap = min(max(steps // CHECKS, 10), LONGEST_GAP)
    batches = dataset.batches(len(run.loss))
    with _reporting(progress, steps, len(run.loss)) as report:
        while len(run.loss) < steps and not _is_stuck(run.loss):
            found = _value_and_gradient(keyed, devices, net, batch := next(batches), parameters)
            parameters, state, value = _update(
                keyed, devices, optimizer, net, parameters, state, batch, *found
            )
            run = run._replace(parameters=parameters, state=state)
            run.loss.append(float(value))
            if len(run.loss) % gap == 0 or len(run.loss) == steps:
                score = validate(parameters)
                if score < np.nanmin(run.validation):
                    run = run._replace(best=parameters)
                run.checked.append(len(run.loss))
                run.validation.append(score)
                if checkpoint is not None:
                    checkpoint.save(run, identity, finish(fetch(net.with_parameters(run.best))))
            report(len(run.loss), run.validation[-1])

    best = jax.device_put(fetch(net.with_parameters(run.best)))
    schedules = {name: np.asarray(values) for name, values in best.schedules().items()}
    history = History(
        np.array(run.loss), np.array(run.checked), np.array(run.validation), schedules, dataset.size
    )
    if advice := _advice(history):
        warnings.warn(advice, TrainingWarning, stacklevel=4)
    return best, history


@contextmanager
def _reporting(progress: bool | OnStep | None, steps: int, done: int) -> Iterator[OnStep]:
    """``progress`` itself if it is a function, and otherwise one that moves a bar."""
    if callable(progress):
        yield progress
        return
    with bar("Training", steps, progress) as show:
        show(done, "")
        yield lambda step, loss: show(step, f"step {step}/{steps}, validation loss {loss:.2f}")


def _is_stuck(losses: Sequence[float] | np.ndarray) -> bool:
    return len(losses) >= MOST_SKIPS and bool(np.isnan(losses[-MOST_SKIPS:]).all())


def _advice(history: History) -> str | None:
    kept = f"the network of step {history.best_step}" if history.best_step else "the network as it was given"
    if _is_stuck(history.loss):
        return (
            f"training stopped at step {len(history.loss)}, after {MOST_SKIPS} steps in a row that were not "
            f"finite, and returns {kept}; lower the learning rate, and check the signals for NaN"
        )
    if history.best_step == 0:
        return f"training never improved on validation, and returns {kept}; try a lower learning rate"
    return None
