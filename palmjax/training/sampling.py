"""Learning what to measure, together with the network that reconstructs it."""

from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from palmjax.core.blocks import root_mean_square, safe_divide
from palmjax.core.checks import as_count
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import Numbers, PyTree
from palmjax.files.models.checkpoints import Checkpoint
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.algebra.pointwise import Identity
from palmjax.ops.base import Operator
from palmjax.parallel.placement import fetch
from palmjax.training.examples import as_examples
from palmjax.training.history import History
from palmjax.training.loop import Batch, Dataset, Loss, fit
from palmjax.training.optimizer import default_optimizer
from palmjax.training.progress import OnStep
from palmjax.training.signals import as_snr, check_options, nmse, trained_for
from palmjax.training.sources import with_noise
from palmjax.unrolled.network import Unrolled


def _is_learned(leaf: Array, binary: bool) -> bool:
    """Single numbers are scales and offsets, and only matrices can be patterns of mirrors."""
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) and jnp.ndim(leaf) >= (2 if binary else 1)


class _Camera(Pytree):
    """An operator and its network as one thing to train. The training loop takes it for a network."""

    net: Unrolled
    start: Operator
    latent: dict[str, Array]
    """The learned arrays of the operator, by their place among its leaves, in units of their first size."""
    snr: Array | None
    binary: bool = static()

    @classmethod
    def of(cls, net: Unrolled, A: Operator, snr: Array | None, binary: bool) -> "_Camera":
        arrays = {str(i): leaf for i, leaf in enumerate(jax.tree.leaves(A)) if _is_learned(leaf, binary)}
        if not arrays or (binary and any(map(jnp.iscomplexobj, arrays.values()))):
            kind = "real matrix" if binary else "array of real or complex numbers"
            raise ValueError(f"A holds no {kind} to learn; start from a matrix, or from ops.Blockwise")
        arrays = {name: array - array.mean() if binary else array for name, array in arrays.items()}
        latent = {name: safe_divide(array, root_mean_square(array)) for name, array in arrays.items()}
        return cls(net.replace(scope=None, orthonormalises=None), A, latent, snr, binary)

    def operator(self) -> Operator:
        leaves, structure = jax.tree.flatten(self.start)
        for name, latent in self.latent.items():
            if self.binary:  # The gradient passes straight through the rounding.
                slope = jnp.tanh(latent) / 2
                leaves[int(name)] = (latent > 0).astype(latent.dtype) + (slope - lax.stop_gradient(slope))
            else:  # Its energy is held, or it would grow to drown the noise.
                leaves[int(name)] = latent * (root_mean_square(leaves[int(name)]) / root_mean_square(latent))
        return jax.tree.unflatten(structure, leaves)

    def __call__(self, _: Operator, example: tuple[Array, Array]) -> Array:
        A, (x, seed) = self.operator(), example
        return self.net(A, with_noise(A.apply(x), self.snr, jax.random.key(seed)))

    def parameters(self) -> dict[str, PyTree]:
        return self.net.parameters() | {"operator": self.latent}

    def with_parameters(self, parameters: dict[str, PyTree]) -> "_Camera":
        return self.replace(net=self.net.with_parameters(parameters), latent=parameters["operator"])

    def schedules(self) -> dict[str, Array]:
        return self.net.schedules()


def learn_sampling(
    net: Unrolled,
    A: OperatorLike,
    signals: Numbers | Iterable[Numbers],
    *,
    binary: bool = False,
    steps: int = 1500,
    optimizer: optax.GradientTransformation | None = None,
    batch_size: int | None = None,
    snr: Numbers | None = None,
    validation: Numbers | None = None,
    loss: Loss = nmse,
    seed: int = 0,
    checkpoint: Checkpoint | None = None,
    progress: bool | OnStep | None = None,
) -> tuple[Operator, Unrolled, History]:
    """Train the arrays of an operator together with a network, so that its measurements suit the signals.

    Args:
        net: Where the network starts.
        A: Where the operator starts, such as a matrix or a `palmjax.ops.Blockwise`. Each of its real or
            complex arrays is learned, and keeps its energy.
        signals: As for `train`, and likewise the arguments after ``binary``.
        binary: Learn matrices of 0 and 1, which a mirror array can show. They start as 1 where the given ones
            are above their mean.

    Returns:
        The operator, the network for it, and the history of the run. ``A.to_dense()`` gives the patterns.
    """
    check_options(net, optimizer)
    A, steps, seed = as_operator(A), as_count(steps, "steps"), as_count(seed, "seed", least=0)
    camera = _Camera.of(net, A, as_snr(snr), bool(binary))
    stream, held_out = as_examples(signals, validation, A.in_shape, batch_size, seed)

    def batches(groups: Iterable[Array], purpose: int, start: int) -> Iterator[Batch]:
        for index, x in enumerate(groups, start):
            seeds = np.random.default_rng([seed, purpose, index]).integers(2**31, size=len(x), dtype=np.int32)
            yield Batch(Identity(A.in_shape), (fetch(x), seeds), fetch(x))

    dataset = Dataset(lambda start: batches(stream(start), 0, start), list(batches(held_out, 1, 0)), loss)
    camera, history = fit(
        camera,
        dataset,
        steps,
        optimizer or default_optimizer(net, steps, with_operator=True),
        checkpoint,
        progress,
    )
    return camera.operator(), trained_for(camera.net, A), history
