"""Changes to the measurements that a fit would otherwise make: weights, and the loss of their mean."""

import jax.numpy as jnp
from jax import Array

from palmjax.core.types import Numbers
from palmjax.ops.base import Bound, Operator


class Centring(Operator):
    """Takes away the mean; or, from rows that have been multiplied by ``weights``, the best constant."""

    weights: Array | None = None

    def apply(self, x: Array) -> Array:
        if self.weights is None:
            return x - x.mean()
        return x - self.weights * (
            jnp.sum(self.weights * x) / jnp.sum(jnp.square(self.weights), dtype=x.real.dtype)
        )

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def norm_bound(self) -> Bound:
        return 1.0


class WeightedRows(Operator):
    """``weights · (inner x)``, for weights of at most 1. Unlike a product, it keeps the conditioning."""

    inner: Operator
    weights: Array

    def __init__(self, inner: Operator, weights: Array) -> None:
        weights = jnp.broadcast_to(weights, inner.out_shape)
        self._set(in_shape=inner.in_shape, out_shape=inner.out_shape, inner=inner, weights=weights)

    def _times(self, y: Array) -> Array:
        return jnp.where(self.weights != 0, self.weights.astype(y.real.dtype) * y, 0)

    def apply(self, x: Array) -> Array:
        return self._times(self.inner.apply(x))

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(self._times(y))

    @property
    def norm_is_exact(self) -> bool:
        return self.inner.orthonormal_rows

    def norm_bound(self) -> Bound:
        return self.inner.norm_bound()

    def whitening(self) -> tuple[Operator, Numbers] | None:
        return self.inner.whitening()

    @property
    def _is_balanced(self) -> bool:
        return self.inner._is_balanced

    @property
    def _row_energies(self) -> Array | None:
        energies = self.inner._row_energies
        return None if energies is None else energies * jnp.square(self.weights)
