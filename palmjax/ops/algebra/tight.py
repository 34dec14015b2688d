"""A promise about an operator's norm."""

from jax import Array

from palmjax.ops.base import Operator, Wrapper


class Tight(Wrapper):
    """``inner``, with the promise that its norm is near enough to its bound to need no estimate."""

    def __init__(self, inner: Operator) -> None:
        self._set(in_shape=inner.in_shape, out_shape=inner.out_shape, inner=inner)

    def apply(self, x: Array) -> Array:
        return self.inner.apply(x)

    def adjoint(self, y: Array) -> Array:
        return self.inner.adjoint(y)

    @property
    def norm_is_exact(self) -> bool:
        return True

    @property
    def _is_balanced(self) -> bool:
        return True
