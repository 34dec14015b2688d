"""Colour as brightness and chroma, for planes of shape ``(3, height, width)``."""

from jax import Array

from palmjax.core.pytree import static
from palmjax.ops.base import Bound, Operator

CHROMA_WEIGHT = 2.3
"""Colour varies less than brightness, and charging it more gains about 2 dB at 25 %. It was set by hand."""


class StressChroma(Operator):
    """Keeps the grey part of each pixel, and multiplies the rest by ``weight``."""

    weight: float = static(default=CHROMA_WEIGHT)

    def apply(self, x: Array) -> Array:
        return self.weight * x - (self.weight - 1) / 3 * (x[:1] + x[1:2] + x[2:])

    def adjoint(self, y: Array) -> Array:
        return self.apply(y)

    def norm_bound(self) -> Bound:
        return max(self.weight, 1.0)

    @property
    def _left_inverse(self) -> Operator:
        return self.replace(weight=1 / self.weight)
