"""What a network with a prior learns beside β, τ and γ: the solver's means of speeding up, as scalars.

Each is zero where it changes nothing, so an untrained network is still classical PALM.

- ``whitening``: how far the measurements go from their own metric to that of the solver's whitening.
- ``balance``: the logarithm of a factor on the weight of the prior's rows against the measurements'.
- ``relaxation``: the logarithm of how many times its length each step is taken.
- ``anchor``: how far each step is pulled back to the start, as in Halpern's iteration.
- ``smoothing``: how much longer each step in ``x`` is where the prior's rows see little. For total variation
  those are the low frequencies, which plain steps fill in by only a pixel in each layer.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import Blocks, safe_divide
from palmjax.core.pytree import Pytree
from palmjax.ops.algebra.whitening import Whitening
from palmjax.ops.base import Operator
from palmjax.solver.iteration.form import Stack
from palmjax.solver.iteration.step import Iterate
from palmjax.solver.scaling.precondition import whiten

FOR_EACH_LAYER = ("relaxation", "anchor", "smoothing")
_ANCHOR_UNIT = 0.3  # The anchor does harm sooner than the others do, so it learns more slowly.


def neutral(layers: int) -> dict[str, Array]:
    shapes = {"whitening": (), "balance": ()} | dict.fromkeys(FOR_EACH_LAYER, (layers,))
    return {name: jnp.asarray(np.zeros(shape, np.float32)) for name, shape in shapes.items()}


def partly_whitened(A: Operator, b: Array, amount: Array) -> tuple[Operator, Array]:
    """For ``‖A‖ = 1``, the same equations in a mean of two metrics, in each of which the norm is 1."""
    offered = A.whitening()
    if offered is None and A._is_balanced:
        return A, b
    W, size = whiten(A, b, offered)
    share = jnp.tanh(jnp.where(amount < 0, -amount, amount)).astype(b.real.dtype)
    plain, white = 1 - share, share * safe_divide(1, size, 1) ** 2
    partial = Whitening(W.basis, jnp.sqrt((plain + white * W.scales**2) / (plain + white)))
    gain = jnp.sqrt(plain + white)
    return gain * partial @ A, gain * partial.apply(b)


class Smoothed(Pytree):
    """``A``, whose adjoint is followed by ``I + amount·(I − DᴴD/balance)``, for the prior's rows ``D``."""

    A: Stack
    amount: Array
    balance: Array

    def apply(self, x: Array) -> Blocks:
        return self.A.apply(x)

    def adjoint(self, y: Blocks) -> Array:
        g = self.A.adjoint(y)
        return g + self.amount * (
            g - self.A.adjoint_penalties(self.A.apply_penalties(g).parts) / self.balance
        )


def extrapolate(before: Iterate, after: Iterate, first: Iterate, own: dict[str, Array]) -> Iterate:
    """Where the next step starts, by one layer's ``own`` relaxation and anchor."""
    further, pull = jnp.expm1(own["relaxation"]), _ANCHOR_UNIT * own["anchor"]
    return jax.tree.map(lambda z, Tz, z0: Tz + further * (Tz - z) + pull * (z0 - z), before, after, first)
