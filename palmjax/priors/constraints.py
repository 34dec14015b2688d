"""Priors that cost nothing, but restrict the unknown."""

import jax.numpy as jnp
from jax import Array

from palmjax.core.pytree import static
from palmjax.core.types import Scalar, Shape
from palmjax.priors.base import Prior
from palmjax.prox.norms import BoundedMagnitudes
from palmjax.prox.split import Split
from palmjax.prox.terms import Zero


class Range(Prior):
    """No penalty, but bounds, which may be infinite."""

    lower: Array
    upper: Array

    @property
    def needs_real(self) -> bool:
        return True

    def split(self, shape: Shape) -> Split:
        return Split(BoundedMagnitudes(None, self.lower, self.upper))


class _Within(Zero[Array]):
    """The constraint that ``x`` is zero where it is not ``seen``."""

    seen: Array

    def prox(self, v: Array, t: Scalar) -> Array:
        return jnp.where(self.seen, v, 0)

    def flat_part(self, u: Array) -> Array:
        return jnp.where(self.seen, u, 0)


class Domain(Prior):
    """No cost, for an image that is zero where no coil sees it, and perhaps real and non-negative.

    Left free, those pixels would creep towards their neighbours long after the rest had settled.
    """

    seen: Array
    nonneg: bool = static()

    @property
    def needs_real(self) -> bool:
        return self.nonneg

    def split(self, shape: Shape) -> Split:
        if self.nonneg:
            return Split(BoundedMagnitudes(None, jnp.asarray(0.0), jnp.where(self.seen, jnp.inf, 0.0)))
        return Split(_Within(self.seen))
