"""Learned proximal maps: what a layer may use in place of the prior's own."""

from abc import abstractmethod
from collections.abc import Callable, Hashable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from palmjax.core.blocks import safe_divide, safe_sqrt, squared
from palmjax.core.closures import Closure
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import AnyArray, PyTree
from palmjax.learning.network.metric import Response
from palmjax.ops.base import Operator


class Context(NamedTuple):
    """What a layer knows beside the point ``v`` and the weight ``t``."""

    x: Array
    """The iterate that the step started from."""
    residual: Array
    """The root mean square of its residual, which reveals the size of its error."""
    unit: Array
    """The size of the data, ``mean|b|``."""
    memory: PyTree
    """What the layer before passed on."""
    response: Response | None = None
    """What the data step makes of white noise; only for a prox that is `for_any_instrument`."""


class LearnedProx(Pytree):
    """A map in the place of the prox. Each array of ``weights`` has one entry per layer, or one for all."""

    weights: PyTree

    needs_real: ClassVar[bool] = False
    for_any_instrument: ClassVar[bool] = False
    """If true, the operator is whitened as the solver does it, and each data step is the ridge regression of
    a `Metric` rather than a gradient step. The subclass must then define `ridge`."""
    initial: ClassVar[dict[str, float]] = {}
    """Where β, τ and γ start, if not at their classical values."""

    @property
    def unroll(self) -> bool:
        """Whether to compile each layer apart. On a CPU, convolutions in a loop have very slow gradients."""
        return False

    def for_training(self) -> "LearnedProx":
        """The same map, in the form whose gradient is fastest, however long it takes to compile."""
        return self

    def start(self, A: Operator, b: Array, x0: Array | None, dtype: DTypeLike) -> tuple[Array | None, PyTree]:
        """The first iterate, where None means zero, and the first memory."""
        return x0, None

    def limit(self, x: Array, residual: Array) -> Array | None:
        """The residual beyond which a run has diverged, given the first iterate and its residual.

        None means that a good run's residual falls, so that the guard can follow it down.
        """
        return None

    def ridge(self, weights: PyTree, x: Array, memory: PyTree, noise_variance: Array) -> Array:
        """The ridge of one layer's `Metric`."""
        raise NotImplementedError

    def hides_weights(self, v: AnyArray) -> bool:
        """Whether it closes over arrays, which training cannot reach, and has no others to learn."""
        return False

    @abstractmethod
    def __call__(self, weights: PyTree, v: Array, t: Array, context: Context) -> tuple[Array, PyTree]:
        """The next iterate and memory, given one layer's weights."""


class Threshold(LearnedProx):
    """A firm threshold that follows the residual down.

    Entries below ``θ = τ/β · residual`` vanish, those beyond a learned knee pass whole, and a line joins the
    two. Unlike the soft threshold, it leaves large entries without bias.
    """

    initial: ClassVar[dict[str, float]] = {"beta": 0.7, "tau": 1.6, "gamma": 1e-3}

    @classmethod
    def untrained(cls, layers: int) -> "Threshold":
        return cls({"log_width": jnp.asarray(np.full(layers, 0.5, np.float32))})

    def __call__(self, weights: PyTree, v: Array, t: Array, context: Context) -> tuple[Array, PyTree]:
        theta, size = t * context.residual / context.unit, safe_sqrt(squared(v))
        slope = 1 + jnp.exp(-weights["log_width"])
        return v * jnp.clip(slope * safe_divide(size - theta, size), 0, 1), None


class Custom(LearnedProx):
    """A user's pytree function ``prox(v, t)``, shared by all layers. It sees data of size 1.

    Its floating-point arrays are learned. Its other leaves, such as the activation functions of an Equinox
    module, count as structure.
    """

    arrays: tuple[Array | None, ...]
    others: tuple[Hashable, ...] = static()
    structure: jax.tree_util.PyTreeDef = static()

    _runs_user_code = True

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        leaves, structure = jax.tree.flatten(function)
        arrays = tuple(jnp.asarray(leaf) if isinstance(leaf, Array | np.ndarray) else None for leaf in leaves)
        others = tuple(leaf if array is None else None for leaf, array in zip(leaves, arrays, strict=True))
        self._set(weights=None, arrays=arrays, others=others, structure=structure)

    @property
    def function(self) -> Callable[[Array, Array], Array]:
        """The user's function, with the arrays as they are now."""
        pairs = zip(self.arrays, self.others, strict=True)
        return jax.tree.unflatten(
            self.structure, [other if array is None else array for array, other in pairs]
        )

    def hides_weights(self, v: AnyArray) -> bool:
        examples = jax.ShapeDtypeStruct(v.shape, v.dtype), jax.ShapeDtypeStruct((), v.real.dtype)
        return not jax.tree.leaves(self.arrays) and bool(jax.tree.leaves(Closure(self.function, *examples)))

    def __call__(self, weights: PyTree, v: Array, t: Array, context: Context) -> tuple[Array, PyTree]:
        with jax.default_matmul_precision("highest"):
            x = jnp.asarray(self.function(v / context.unit, t / context.unit))
        if x.shape != v.shape:
            raise ValueError(f"prox must keep the shape {v.shape}, but returns {x.shape}")
        return context.unit * x.astype(v.dtype), None
