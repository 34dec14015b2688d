"""A user's own prior, given as a function."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.closures import Closure, as_function, as_partial
from palmjax.core.pytree import find, static
from palmjax.core.types import Scalar, Shape
from palmjax.priors.base import Prior
from palmjax.priors.sparsity import L1
from palmjax.prox.split import Split
from palmjax.prox.terms import Knowledge, Term

ProximalMap: TypeAlias = Callable[[Array, Array], Array]
PriorLike: TypeAlias = Prior | ProximalMap | None


class _Opaque(Term[Array]):
    """A function known only by its prox, and perhaps its value."""

    proximal_map: Callable[..., Array]
    function: Callable[..., Array] | None

    def prox(self, v: Array, t: Scalar) -> Array:
        x = self.proximal_map(v, jnp.asarray(t, v.real.dtype))
        if x.shape != v.shape:
            raise ValueError(f"the prior's prox must keep the shape {v.shape}, but returns {x.shape}")
        return x.astype(v.dtype)

    def value(self, x: Array) -> Scalar:
        assert self.function is not None
        return self.function(x).astype(x.real.dtype)

    def knows(self, method: Knowledge) -> bool:
        return method == "value" and self.function is not None

    @property
    def reports_gap(self) -> bool:
        """`Prox` promises the bound that the residuals give."""
        return True


class Prox(Prior):
    """A convex prior of your own, given by its proximal map.

    Either function may close over arrays, or be a pytree such as an Equinox or Flax NNX module. Those arrays
    are read at every solve, so they may be replaced or differentiated, and need no new compilation.

    Args:
        prox: ``prox(v, t)`` returns ``argmin P(x) + ‖x − v‖² / (2t)``.
        value: ``P(x)``, if known; without it the reported objective leaves the prior out.

    >>> import palmjax as pj
    >>> ridge = pj.Prox(lambda v, t: v / (1 + t))
    >>> pj.solve([[1.0]], [3.0], mu=2, prior=ridge).x.round(2).tolist()
    [1.0]
    """

    term: _Opaque

    _runs_user_code = True

    def __init__(self, prox: ProximalMap, value: Callable[[Array], Scalar] | None = None) -> None:
        function = None if value is None else as_partial(as_function(value, "value"))
        self._set(term=_Opaque(as_partial(as_function(prox, "prox")), function))

    def split(self, shape: Shape) -> Split:
        t = jax.ShapeDtypeStruct((), jnp.result_type(float))
        v = t.update(shape=shape)
        function = None if self.term.function is None else Closure(self.term.function, v)
        return Split(_Opaque(Closure(self.term.proximal_map, v, t), function))


class AlreadySplit(Prior):
    """A prior that has been taken apart for an unknown of one shape."""

    terms: Split
    real: bool = static()

    @property
    def needs_real(self) -> bool:
        return self.real

    def split(self, shape: Shape) -> Split:
        return self.terms


def with_closures_captured(prior: Prior, shape: Shape) -> Prior:
    """Split a prior that holds a `Prox` before ``jit`` sees it: only then is a closure's argument known."""
    return AlreadySplit(prior.split(shape), prior.needs_real) if find(prior, Prox) else prior


def as_prior(prior: PriorLike) -> Prior:
    """``prior`` itself, `L1` for None, or `Prox` for a function."""
    if isinstance(prior, Prior):
        return prior
    if prior is None:
        return L1()
    if isinstance(prior, type) or not callable(prior):
        raise TypeError(
            f"prior must be an instance such as L1() or TV(), or a function prox(v, t), not {prior!r}"
        )
    return Prox(prior)
