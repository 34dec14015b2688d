"""The unrolled network: PALM with one set of parameters for each layer."""

from collections.abc import Callable, Hashable, Iterable

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.checks import array_namespace, as_count, as_nonnegative
from palmjax.core.closures import user_code_key
from palmjax.core.compiling import compiled
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import Numbers, PyTree
from palmjax.learning.network.acceleration import neutral
from palmjax.learning.network.conditioning import stored_as
from palmjax.learning.network.denoiser import Denoiser
from palmjax.learning.network.layers import CLASSICAL, Bounds, forward
from palmjax.learning.network.multiscale import Multiscale
from palmjax.learning.network.proxes import Custom, LearnedProx, Threshold
from palmjax.learning.network.scope import Scope
from palmjax.ops.algebra.foreign import OperatorLike
from palmjax.ops.base import Operator
from palmjax.priors.base import Prior
from palmjax.priors.own import PriorLike, as_prior
from palmjax.solver.arguments import as_start, check_data

PARTS = ("beta", "tau", "gamma", "mu", "prox", "acceleration")
CONVOLUTIONAL: dict[str, type[Denoiser] | type[Multiscale]] = {"conv": Denoiser, "multiscale": Multiscale}


class Unrolled(Pytree):
    """A fixed number of PALM steps whose parameters can be learned; call it as ``net(A, b)``.

    The parameters have no units. The network scales ``A`` to norm 1, or gives a wide dense matrix
    orthonormal rows, and then uses ``beta / mean|b|`` and ``mu · mean|b|``. So scaled data gives a scaled
    result. Learned steps go far beyond ``τ + γ < 2``: one that makes the residual grow is undone or
    shortened, and the remaining layers take safe steps.

    Args:
        layers: The number of steps.
        beta: Where the penalty starts: one positive number, or one for each layer.
        tau: The step in ``x``, likewise.
        gamma: The step in ``y``, likewise.
        mu: The weight of the data fit, likewise, for noisy data. Without it, ``Ax = b`` is a constraint.
        prior: Any prior, `L1` by default. It is not learned. A network that is given one also learns its
            ``acceleration``: a few scalars for whitening, over-relaxation, an anchor and smoother steps.
        prox: A learned map to use instead of a prior: ``"threshold"`` for sparse vectors, ``"multiscale"``
            for images from any instrument, the lighter ``"conv"`` for images under random sensing, or a
            pytree function ``prox(v, t)`` whose arrays are to be learned.
        width: The channels of a convolutional prox.
        tied: All layers share one set of parameters.
        frozen: What not to learn, among ``"beta"``, ``"tau"``, ``"gamma"``, ``"mu"``, ``"prox"`` and
            ``"acceleration"``. The first three together freeze the last too.
        remat: Recompute each layer for the gradient, so that only the iterates are stored.
        seed: For the first weights of a convolutional prox.

    >>> import palmjax as pj
    >>> net = pj.Unrolled(layers=100)
    >>> net([[3.0, 4.0]], [4.0]).round(3).tolist(), net.tau.shape
    ([0.0, 1.0], (100,))
    """

    logs: dict[str, Array]
    prox: LearnedProx | None
    prior: Prior
    acceleration: dict[str, Array]
    layers: int = static()
    frozen: tuple[str, ...] = static()
    remat: bool = static()
    scope: Scope | None = static()
    orthonormalises: bool | None = static(default=None)
    """Whether training gave a wide matrix orthonormal rows. If unknown, only a dense one gets them."""

    def __init__(
        self,
        layers: int = 16,
        *,
        beta: Numbers | None = None,
        tau: Numbers | None = None,
        gamma: Numbers | None = None,
        mu: Numbers | None = None,
        prior: PriorLike = None,
        prox: str | Callable[[Array, Array], Array] | None = None,
        width: int = 32,
        tied: bool = False,
        frozen: str | Iterable[str] = (),
        remat: bool = False,
        seed: int = 0,
    ) -> None:
        layers = as_count(layers, "layers")
        if prior is not None and prox is not None:
            raise ValueError("a learned prox takes the place of the prior; give only one of prior and prox")
        distinct = 1 if tied else layers
        learned = _as_prox(prox, distinct, as_count(width, "width"), as_count(seed, "seed", least=0))
        given = {"beta": beta, "tau": tau, "gamma": gamma, "mu": mu}
        values: dict[str, Numbers] = {**CLASSICAL, **(learned.initial if learned else {})}
        values |= {name: value for name, value in given.items() if value is not None}
        frozen = (frozen,) if isinstance(frozen, str) else tuple(frozen)
        if unknown := [name for name in frozen if name not in PARTS]:
            raise ValueError(f"frozen names {unknown[0]!r}; choose from {', '.join(PARTS)}")
        is_plain = prior is None or "acceleration" in frozen or set(CLASSICAL) <= set(frozen)
        self._set(
            acceleration={} if is_plain else neutral(distinct),
            logs={name: _as_logs(value, name, distinct) for name, value in values.items()},
            prox=learned,
            prior=as_prior(prior),
            layers=layers,
            frozen=tuple(name for name in PARTS if name in frozen),
            remat=bool(remat),
            scope=None,
            orthonormalises=None,
        )

    def _schedule(self, name: str) -> Array:
        return jnp.broadcast_to(jnp.exp(self.logs[name]), self.layers)

    @property
    def beta(self) -> Array:
        """The penalty of each layer."""
        return self._schedule("beta")

    @property
    def tau(self) -> Array:
        """The step in ``x`` of each layer."""
        return self._schedule("tau")

    @property
    def gamma(self) -> Array:
        """The step in ``y`` of each layer."""
        return self._schedule("gamma")

    @property
    def mu(self) -> Array | None:
        """The weight of the data fit in each layer, if the network has one."""
        return self._schedule("mu") if "mu" in self.logs else None

    @property
    def for_any_instrument(self) -> bool:
        """Whether its prox adapts to the operator and the noise, as ``"multiscale"`` does."""
        return self.prox is not None and self.prox.for_any_instrument

    def schedules(self) -> dict[str, Array]:
        """β, τ, γ and any μ, by name."""
        return {name: self._schedule(name) for name in PARTS if name in self.logs}

    def parameters(self) -> dict[str, PyTree]:
        """What training changes: the schedules' logarithms, the prox and the acceleration, unless frozen."""
        parts = self.logs | {"prox": jax.tree.map(lambda w: w if _is_inexact(w) else None, self.prox)}
        parts |= {"acceleration": self.acceleration} if self.acceleration else {}
        return {name: part for name, part in parts.items() if name not in self.frozen}

    def with_parameters(self, parameters: dict[str, PyTree]) -> "Unrolled":
        """A copy with other `parameters`."""
        logs = {name: parameters.get(name, log) for name, log in self.logs.items()}
        changed = parameters.get("prox", self.prox)
        prox = jax.tree.map(lambda old, new: old if new is None else new, self.prox, changed)
        return self.replace(
            logs=logs, prox=prox, acceleration=parameters.get("acceleration", self.acceleration)
        )

    def __call__(self, A: OperatorLike, b: Numbers, *, x0: Numbers | None = None) -> Array:
        """The estimate of ``x`` from ``b = A x``, starting at ``x0`` if given.

        Raises:
            ValueError: If the network was trained for other operators. ``net.replace(scope=None)`` does not
                check.
        """
        A, b = check_data(A, b, self.prior)
        if self.scope is not None:
            self.scope.check(A.shape[0] / A.shape[1])
        x0 = as_start(x0, A.in_shape, "x0")
        return _apply(self, A, b, x0, code=code_key(self, A, b))


def apply_layers(
    net: Unrolled, A: Operator, b: Array, x0: Array | None = None, bounds: Bounds | None = None
) -> Array:
    """``net(A, b)``, unchecked and not compiled. The result of each learned prox is clipped to ``bounds``."""
    # What is frozen gets no gradient.
    net = lax.stop_gradient(net).with_parameters(net.parameters()).replace(prior=net.prior)
    A = A if net.orthonormalises is None else stored_as(A, dense=net.orthonormalises)
    return forward(net.schedules(), net.acceleration, net.prox, net.prior, A, b, x0, bounds, remat=net.remat)


@compiled("code")
def _apply(net: Unrolled, A: Operator, b: Array, x0: Array | None, *, code: Hashable) -> Array:
    return apply_layers(net, A, b, x0)


def code_key(net: Unrolled, A: Operator, b: PyTree) -> Hashable:
    """The `user_code_key` of the network on that operator. Tracing one layer meets all of the user's code."""
    return user_code_key(_one_layer, net, A, b)


def _one_layer(net: Unrolled, A: Operator, b: Array) -> Array:
    schedules, weights = jax.tree.map(lambda each: each[:1], (net.schedules(), net.prox and net.prox.weights))
    prox = net.prox and net.prox.replace(weights=weights)
    return forward(schedules, {}, prox, net.prior, A, b, None, remat=False)


def _is_inexact(array: Array) -> bool:
    return jnp.issubdtype(jnp.result_type(array), jnp.inexact)


def _as_logs(value: object, name: str, count: int) -> Array:
    values = as_nonnegative(value, name, allow_zero=False)
    if values.shape not in ((), (count,)):
        each = f", or {count}, one for each layer" * (count > 1)
        raise ValueError(f"{name} has shape {values.shape}; give one number{each}")
    xp = array_namespace(values)
    return jnp.asarray(xp.broadcast_to(xp.log(values), count).astype(jnp.float32))


def _as_prox(prox: object, layers: int, width: int, seed: int) -> LearnedProx | None:
    if prox is None:
        return None
    if isinstance(prox, str):
        if prox not in ("threshold", *CONVOLUTIONAL):
            raise ValueError(
                f"unknown prox {prox!r}; choose 'threshold', 'conv' or 'multiscale', or give a function"
            )
        if prox == "threshold":
            return Threshold.untrained(layers)
        return CONVOLUTIONAL[prox].untrained(layers, width, seed)
    if isinstance(prox, Prior | type) or not callable(prox):
        raise TypeError(
            f"prox must be 'threshold', 'conv', 'multiscale' or a function prox(v, t), not {prox!r}"
        )
    if hasattr(prox, "unbind"):
        raise TypeError(
            "prox is a Flax linen module, which hides its weights from training; "
            "pass jax.tree_util.Partial(module.apply, variables)"
        )
    return Custom(prox)
