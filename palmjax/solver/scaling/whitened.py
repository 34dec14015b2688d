"""Any misfit, as a function of the whitened residual ``Wr``.

Its exact prox would be that of the misfit in the metric ``WᴴW``, which no fit offers. One proximal-gradient
step towards it, from the residual of the iteration before, needs only the misfit's own prox. That adds the
term ``β/2·‖r − rᵏ‖²`` in the metric ``I − WᴴW`` to the augmented Lagrangian. It vanishes at a fixed point,
so the solution is the same, as it is for the linearised step in ``x``.
"""

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import norm
from palmjax.core.types import Scalar
from palmjax.fits.misfit import DerivedMisfit, Misfit
from palmjax.ops.algebra.whitening import Whitening


class Whitened(DerivedMisfit):
    """``f(W⁻¹r)``. `prox` starts from the whitened residual ``previous``."""

    W: Whitening
    previous: Array

    @property
    def lags(self) -> bool:
        return True

    def after(self, r: Array) -> Misfit:
        return self.replace(previous=r)

    def prox(self, v: Array, t: Scalar) -> Array:
        """``W prox(r + W(v − Wr))`` for ``r = W⁻¹ previous``, with the two inner maps as one."""
        B, s = self.W.basis, self.W.scales
        correction = (1 / s - s) * B.apply(self.previous) + (s - 1) * B.apply(v)
        return self.W.apply(self.f.prox(v + B.adjoint(correction), t))

    def lag_length(self, change: Array) -> Scalar:
        return norm(jnp.sqrt(1 - self.W.scales**2) / self.W.scales * self.W.basis.apply(change))

    def lag_error(self, r: Array, residual: Array) -> Scalar:
        B, s = self.W.basis, self.W.scales
        now = B.apply(r)
        return norm((1 / s - s) * (now - B.apply(self.previous))) * (
            norm(now / s) + norm(B.apply(residual) / s)
        )

    def flat_error(self, u: Array, r: Array) -> Scalar:
        flat_u, flat_r = self.f.flat_part(self.W.apply(u)), self.f.flat_part(self.W.inverse(r))
        return 2 * norm(flat_u) * norm(flat_r)

    def flat_part(self, u: Array) -> Array:
        return self.W.inverse(self.f.flat_part(self.W.apply(u)))

    def ignored_part(self, r: Array) -> Array:
        return self.W.apply(self.f.flat_part(self.W.inverse(r)))

    def value(self, r: Array) -> Scalar:
        return self.f.value(self.W.inverse(r))

    def conjugate(self, u: Array) -> Scalar:
        return self.f.conjugate(self.W.apply(u))

    def gauge(self, u: Array) -> Scalar:
        return self.f.gauge(self.W.apply(u))

    def subgradient(self, r: Array) -> Array:
        return self.W.inverse(self.f.subgradient(self.W.inverse(r)))

    def support(self, u: Array) -> tuple[Scalar, Array]:
        bound, rest = self.f.support(self.W.apply(u))
        return bound, self.W.inverse(rest)

    def violation(self, residual: Array, allowed: Array, b: Array, resolution: Scalar) -> Scalar:
        return self.f.violation(
            self.W.inverse(residual), self.W.inverse(allowed), self.W.inverse(b), resolution
        )
