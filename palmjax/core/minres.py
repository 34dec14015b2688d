"""The minimal residual method of Paige and Saunders, for a self-adjoint system ``Kx = b`` of any signs."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import Blocks, dot, safe_divide, zeros_like

System = Callable[[Blocks], tuple[Blocks, Blocks]]
"""From ``v`` to ``z = Mv`` and ``Kz``, for a positive definite preconditioner ``M``."""


class Minres(NamedTuple):
    """How far it has come. Lengths are in the metric of ``M``, and each pair holds its older member first.

    A step along a direction needs the length of the next Lanczos vector. So each turn completes the step of
    the turn before, and the system is compiled only once.
    """

    x: Blocks
    """Without the latest step, which is meaningless if `stretch` has vanished."""
    stride: Array
    """The length of that step, along the older of the `directions`."""
    lanczos: tuple[Blocks, Blocks]
    """Two vectors of the Lanczos process, not yet divided by their lengths."""
    length: Array
    """That of the older."""
    directions: tuple[Blocks, Blocks]
    """Not yet divided by their pivots."""
    inverse_pivot: Array
    """That of the older."""
    pivot: Array
    """That of the newer, before the next rotation."""
    rotation: tuple[Array, Array]
    """The cosine and the sine of the last."""
    size: Array
    """``‖b‖``."""
    residual: Array
    """``±‖b − Kx‖/‖b‖`` after the latest step, by a recurrence that rounding may flatter."""
    stretch: Array
    """``‖Kr‖/‖r‖`` for the residual of `x`. It vanishes if that lies in the null space."""
    steps: Array

    @staticmethod
    def start(b: Blocks) -> "Minres":
        zeros, zero = zeros_like(b), jnp.zeros_like(dot(b, b))
        one, pair = zero + 1, (zeros, zeros)
        return Minres(
            zeros, zero, (zeros, b), zero, pair, zero, zero, (one, zero), zero, one, one, jnp.int32(0)
        )

    def latest(self) -> Blocks:
        return self.x + self.directions[0] * self.stride

    def step(self, system: System) -> "Minres":
        (v_old, v), (w_old, w), (c_old, _) = self.lanczos, self.directions, self.rotation
        z, Kz = system(v)
        length, is_first = jnp.sqrt(jnp.maximum(dot(z, v), 0)), self.steps == 0
        scale, size = safe_divide(1, length), jnp.where(is_first, length, self.size)
        diagonal = dot(Kz, z) * scale**2

        inverse_pivot = jnp.where(is_first, 0, safe_divide(1, jnp.hypot(self.pivot, length)))
        c, s = jnp.where(is_first, 1, self.pivot * inverse_pivot), length * inverse_pivot
        above, further = s * diagonal + c_old * c * length, self.rotation[1] * length
        return Minres(
            x=self.latest(),
            stride=c * self.residual * size * inverse_pivot,
            lanczos=(v, Kz * scale - v * (diagonal * scale) - v_old * safe_divide(length, self.length)),
            length=length,
            directions=(w, z * scale - w * (above * inverse_pivot) - w_old * (further * self.inverse_pivot)),
            inverse_pivot=inverse_pivot,
            pivot=c * diagonal - c_old * s * length,
            rotation=(c, s),
            size=size,
            residual=jnp.where(is_first, jnp.sign(length), -s * self.residual),
            stretch=jnp.where(is_first, 1, jnp.hypot(self.pivot, c_old * length)),
            steps=self.steps + 1,
        )
