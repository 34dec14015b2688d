"""Salt-and-pepper noise: noticing it, and solving for it beside the image."""

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import safe_divide
from palmjax.ops.algebra.stacks import Blend
from palmjax.priors.base import Prior
from palmjax.priors.constraints import Range
from palmjax.priors.sparsity import L1
from palmjax.problem.arguments import InverseProblem
from palmjax.problem.units import Point
from palmjax.solver.minimise import Search, in_rounds, minimise
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Solution

_SMALLEST_SIDE = 8
_SPIKE_ROUNDS = 3


def is_spiky(planes: Array, white: Array) -> Array:
    """Whether many lone pixels stand far out from all four neighbours, and from the general roughness."""
    if min(planes.shape[-2:]) < _SMALLEST_SIDE:
        return jnp.asarray(False)
    centre = planes[..., 1:-1, 1:-1]
    neighbours = [
        planes[..., :-2, 1:-1],
        planes[..., 2:, 1:-1],
        planes[..., 1:-1, :-2],
        planes[..., 1:-1, 2:],
    ]
    rises = jnp.stack([centre - neighbour for neighbour in neighbours])
    prominence = jnp.maximum(rises.min(0), -rises.max(0))
    return jnp.mean(prominence > jnp.maximum(0.2 * white, 3 * jnp.abs(rises).mean())) > 0.007


def without_spikes(
    problem: InverseProblem,
    smoothness: Prior,
    limits: Range,
    white: Array,
    settings: Settings,
    search: Search,
) -> Solution:
    """The unknowns are the image, and the image with its spikes, which is what was measured.

    Both keep to the bounds, where salt and pepper lie. Later rounds charge less for the spikes already found.
    """
    shape = problem.A.in_shape
    clean, measured, spikes = (Blend(weights, shape) for weights in ((1.0, 0.0), (0.0, 1.0), (-1.0, 1.0)))
    limits = jax.tree.map(lambda end: end[None] if end.ndim else end, limits)

    def solve(weights: Array, start: Point | None) -> Solution:
        prior = smoothness @ clean + L1(weights) @ spikes + limits
        return minimise(problem._replace(A=problem.A @ measured, prior=prior), settings, start, search=search)

    def revise(x: Array) -> Array:
        return 3 / (1 + safe_divide(jnp.abs(spikes.apply(x)), 0.1 * white))

    last, _ = in_rounds(solve, revise, jnp.full(shape, 1.7, white.dtype), _SPIKE_ROUNDS)
    return last.replace(x=last.x[0])
