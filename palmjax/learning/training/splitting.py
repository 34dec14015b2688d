"""Learning with no clean signals: the network sees some of the measurements, and must predict the others.

It follows SSDU (Yaman et al., Magnetic Resonance in Medicine 84, 2020). The noise of the hidden measurements
is independent of the network's input, so it adds only a constant to the squared error.
"""

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import squared
from palmjax.core.compiling import compiled
from palmjax.learning.training.loop import Batch
from palmjax.ops.algebra.rows import WeightedRows
from palmjax.ops.base import Operator

HIDDEN = 0.15
"""A larger share would train the network for a lower ratio than it will meet."""
_TOWERING = 30.0  # times the median power


@compiled()
def split(A: Operator, b: Array, key: Array) -> Batch:
    """A batch in which the same random rows of every example are hidden.

    The few that tower over the rest, such as the centre of k-space, always stay: they would rule the loss.
    """
    power = squared(b - b.mean()).mean(0)
    ordinary = power <= _TOWERING * jnp.nanmedian(jnp.where((b != 0).any(0), power, jnp.nan))
    hidden = (jax.random.bernoulli(key, HIDDEN, A.out_shape) & ordinary).astype(b.real.dtype)
    return Batch(
        WeightedRows(A, 1 - hidden), b * (1 - hidden)[None], b * hidden[None], scored=WeightedRows(A, hidden)
    )
