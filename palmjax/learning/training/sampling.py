"""Learning what to measure, together with the network that reconstructs it."""

from collections.abc import Iterable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from palmjax.core.blocks import root_mean_square, safe_divide, safe_sqrt, squared
from palmjax.core.checks import as_count
from palmjax.core.compiling import compiled
from palmjax.core.dtypes import HIGHEST
from palmjax.core.placement import fetch
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import Numbers, PyTree
from palmjax.learning.datasets.batch import Batch, Dataset
from palmjax.learning.datasets.examples import as_examples
from palmjax.learning.datasets.sources import with_noise
from palmjax.learning.network.conditioning import orthonormalising
from palmjax.learning.network.network import Unrolled
from palmjax.learning.storage.checkpoints import Checkpoint
from palmjax.learning.training.history import History
from palmjax.learning.training.loop import OnStep, optimise
from palmjax.learning.training.losses import Loss, nmse
from palmjax.learning.training.optimizer import as_optimizer
from palmjax.learning.training.signals import as_snr, trained_for
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.algebra.pointwise import Identity
from palmjax.ops.algebra.rows import WeightedRows
from palmjax.ops.base import Operator
from palmjax.ops.physics.schemes import Sensing


def _is_learned(leaf: Array, binary: bool) -> bool:
    """Single numbers are scales and offsets, and only matrices can be patterns of mirrors."""
    return jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) and jnp.ndim(leaf) >= (2 if binary else 1)


def _arrays(A: Operator) -> list[Array]:
    return jax.tree.leaves(A.arrays if isinstance(A, Sensing) else A)


class _Camera(Pytree):
    """An operator and its network as one thing to train. The training loop takes it for a network."""

    net: Unrolled
    start: Operator
    latent: dict[str, Array]
    """The learned arrays of the operator, by their place among its leaves, in units of their first size."""
    snr: Array | None
    binary: bool = static()
    fewest: int | None = static()
    """If the patterns are to be in order, the fewest that an example uses."""

    @classmethod
    def of(cls, net: Unrolled, A: Operator, snr: Array | None, binary: bool, fewest: int | None) -> "_Camera":
        A = A.inner if binary and isinstance(A, Sensing) else A
        arrays = {str(i): leaf for i, leaf in enumerate(_arrays(A)) if _is_learned(leaf, binary)}
        if not arrays or (binary and any(map(jnp.iscomplexobj, arrays.values()))):
            kind = "real matrix" if binary else "array of real or complex numbers"
            raise ValueError(f"A holds no {kind} to learn; start from a matrix, or from ops.Blockwise")
        arrays = {name: array - array.mean() if binary else array for name, array in arrays.items()}
        latent = {name: safe_divide(array, root_mean_square(array)) for name, array in arrays.items()}
        return cls(net.replace(scope=None, orthonormalises=None), A, latent, snr, binary, fewest)

    @compiled()
    def operator(self) -> Operator:
        if isinstance(self.start, Sensing):  # Of a scheme's arrays, only the matrix for its blocks is real.
            (rows,) = self.latent.values()
            for _ in range(2):  # The second pass removes what the ridge and rounding leave of the first.
                rows = jnp.matmul(orthonormalising(rows), rows, precision=HIGHEST)
            lengths = safe_sqrt(squared(rows).sum(1, keepdims=True))  # The ridge leaves them a little short.
            rows = safe_divide(rows, lengths)
            return Sensing(self.start.scheme, self.start.in_shape, self.start.arrays | {"matrix": rows})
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
        b = with_noise(A.apply(x), self.snr, jax.random.key(seed))
        if self.fewest is not None:
            most = A.out_shape[-1]
            count = self.fewest * (most / self.fewest) ** jax.random.uniform(jax.random.key(~seed))
            used = (jnp.arange(most) < count.round().astype(int)).astype(b.real.dtype)
            A, b = WeightedRows(A, used), b * jnp.broadcast_to(used, b.shape)
        return self.net(A, b)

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
) -> tuple[Operator, Unrolled, History]:
    """Train the arrays of an operator together with a network, so that its measurements suit the signals.

    Args:
        net: Where the network starts.
        A: Where the operator starts, such as a matrix or a `palmjax.ops.Blockwise`. Each of its real or
            complex arrays is learned, and keeps its energy. The ``"block"`` and ``"learned"`` operators of
            `sense` keep their orthonormal rows.
        signals: As for `train`, and likewise the arguments after ``fewest``.
        binary: Learn matrices of 0 and 1, which a mirror array can show. They start as 1 where the given ones
            are above their mean.
        fewest: Learn the patterns in order, so that any number of the first ones, from this many up, serves
            well. They lie along the last axis of the measurements.

    Returns:
        The operator, the network for it, and the history of the run. ``A.to_dense()`` gives the patterns.
    """
    A, steps, seed = as_operator(A), as_count(steps, "steps"), as_count(seed, "seed", least=0)
    optimizer, options = as_optimizer(net, steps, speed, optimizer, with_operator=True)
    if fewest is not None and (fewest := as_count(fewest, "fewest")) > A.out_shape[-1]:
        raise ValueError(f"fewest is {fewest}, but A has only {A.out_shape[-1]} patterns")
    camera = _Camera.of(net, A, as_snr(snr), bool(binary), fewest)
    stream, held_out = as_examples(signals, validation, A.in_shape, batch_size, seed)

    def batches(groups: Iterable[Array], purpose: int, start: int) -> Iterator[Batch]:
        for index, x in enumerate(groups, start):
            seeds = np.random.default_rng([seed, purpose, index]).integers(2**31, size=len(x), dtype=np.int32)
            yield Batch(Identity(A.in_shape), (fetch(x), seeds), fetch(x))

    dataset = Dataset(lambda start: batches(stream(start), 0, start), list(batches(held_out, 1, 0)))
    camera, history = optimise(camera, dataset, loss, steps, optimizer, checkpoint, progress, options)
    net = trained_for(camera.net, A)
    if fewest is not None and net.scope is not None:
        net = net.replace(scope=net.scope._replace(lowest=net.scope.lowest * fewest / A.out_shape[-1]))
    return camera.operator(), net, history
