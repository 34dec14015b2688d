"""A cheap map of the measurements that evens out an operator's largest singular values."""

from jax import Array

from palmjax.core.checks import as_float
from palmjax.core.types import Numbers
from palmjax.ops.base import Bound, Operator


class Whitening(Operator):
    """``W = I − Bᴴ(1 − scales)B``: it shrinks the measurements along the orthonormal rows of ``B``.

    Args:
        basis: ``B``, such as a DCT along the detector, or a few singular vectors.
        scales: In (0, 1], one for each output of ``B``, or fewer that broadcast.
    """

    basis: Operator
    scales: Array

    def __init__(self, basis: Operator, scales: Numbers) -> None:
        scales = as_float(scales, "scales")
        scales = scales.reshape((1,) * (len(basis.out_shape) - scales.ndim) + scales.shape)
        self._set(in_shape=basis.in_shape, out_shape=basis.in_shape, basis=basis, scales=scales)

    def _times(self, scales: Array, r: Array) -> Array:
        return r + self.basis.adjoint((scales - 1) * self.basis.apply(r))

    def apply(self, x: Array) -> Array:
        """What is shrunk may be nearly all of ``x``, so it is taken out twice, then put back shrunk."""
        along = self.basis.apply(x)
        rest = x - self.basis.adjoint(along)
        left = self.basis.apply(rest)
        return rest + self.basis.adjoint(self.scales * (along + left) - left)

    def adjoint(self, y: Array) -> Array:
        return self._times(self.scales, y)

    def inverse(self, r: Array) -> Array:
        return self._times(1 / self.scales, r)

    def norm_bound(self) -> Bound:
        return 1.0
