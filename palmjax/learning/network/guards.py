"""What keeps a network from diverging: two ways to treat a step that leaves too large a residual."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import Blocks, dot, safe_divide, select, zeros_like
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
    """As the last layer's `Metric` estimated it; unused without one."""


def undo(ceiling: Array, old: Carry, new: Carry, residual: Array) -> Carry:
    """For a prior or a threshold, which diverge by a large τ or γ: undo the first step past the limit.

    The safe steps that follow can still be thrown off by a multiplier that the large ones left. So one that
    passes the ``ceiling`` is undone too, and the multiplier starts again from zero.
    """
    taken = new._replace(limit=jnp.minimum(old.limit, GROWTH * residual))
    y = select(old.tripped, zeros_like(old.iterate.y), old.iterate.y)
    undone = old._replace(iterate=old.iterate._replace(y=y), tripped=jnp.asarray(True))
    return select(residual <= jnp.where(old.tripped, ceiling, old.limit), taken, undone)


def shorten(b: Blocks, old: Carry, new: Carry, residual: Array) -> Carry:
    """For convolutions, which can diverge at any τ: past the limit, each step stops where it fits ``b`` best.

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
