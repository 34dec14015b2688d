"""What keeps a network from diverging: two ways to treat a step that leaves too large a residual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import Blocks, dot, safe_divide, select
from palmjax.core.types import PyTree
from palmjax.solver.iteration.step import Iterate

GROWTH = 4.0
"""`undo` keeps the limit within this many times the least residual so far."""


class Carry(NamedTuple):
    """What one layer hands to the next."""

    iterate: Iterate
    memory: PyTree
    tripped: Array
    """Whether a step has passed the limit. From then on, τ and γ are safe."""
    limit: Array
    noise_variance: Array
    """As the last step in a metric saw it."""


def undo(old: Carry, new: Carry, residual: Array) -> Carry:
    """Where large steps are the danger: the first one to pass the limit is not taken."""
    taken = new._replace(limit=jnp.minimum(old.limit, GROWTH * residual))
    return select(old.tripped | (residual <= old.limit), taken, old._replace(tripped=jnp.asarray(True)))


def shorten(b: Blocks, old: Carry, new: Carry, residual: Array) -> Carry:
    """Where the prox is the danger: once the limit is passed, each step stops where it fits ``b`` best.

    Unlike an undone step, a shortened one has a gradient, so training can mend the layers that fail.
    """
    tripped, move = old.tripped | (residual > old.limit), new.iterate.Ax - old.iterate.Ax
    length = jnp.where(
        tripped, jnp.clip(safe_divide(dot(b - old.iterate.Ax, move), dot(move, move)), 0, 1), 1
    )
    iterate, memory = jax.tree.map(
        lambda start, end: start + length * (end - start),
        (old.iterate, old.memory),
        (new.iterate, new.memory),
    )
    return Carry(iterate, memory, tripped, old.limit, new.noise_variance)
