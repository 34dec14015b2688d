"""Salt-and-pepper noise: noticing it, and solving for it beside the image."""

import jax
import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import safe_divide
from palmjax.core.types import Scalar
from palmjax.ops.algebra.stacks import Blend
from palmjax.ops.base import Operator
from palmjax.priors.base import Prior
from palmjax.priors.constraints import Range
from palmjax.priors.sparsity import L1
from palmjax.solver.problem import Problem, Revision, Rule
from palmjax.solver.report import Doubt
from palmjax.solver.settings import Settings

_SMALLEST_SIDE = 8
_SPIKE_ROUNDS = 3
_FIRST_WEIGHT = 1.7


def spikiness(white: Array, planes: Array) -> tuple[Doubt, ...]:
    """Whether many lone pixels stand far out from all four neighbours, and from the general roughness."""
    if min(planes.shape[-2:]) < _SMALLEST_SIDE:
        return ()
    centre = planes[..., 1:-1, 1:-1]
    neighbours = [
        planes[..., :-2, 1:-1],
        planes[..., 2:, 1:-1],
        planes[..., 1:-1, :-2],
        planes[..., 1:-1, 2:],
    ]
    rises = jnp.stack([centre - neighbour for neighbour in neighbours])
    prominence = jnp.maximum(rises.min(0), -rises.max(0))
    share = jnp.mean(prominence > jnp.maximum(0.2 * white, 3 * jnp.abs(rises).mean()))
    return (
        Doubt(
            share > 0.007, "the result is full of spikes, as from salt-and-pepper noise; try impulses=True"
        ),
    )


def with_spikes(problem: Problem, smoothness: Prior, limits: Range, white: Array) -> Problem:
    """The unknowns become the image, and the image with its spikes, which is what was measured.

    Both keep to the bounds, where salt and pepper lie.
    """
    shape = problem.A.in_shape
    clean, measured, spikes = (Blend(weights, shape) for weights in ((1.0, 0.0), (0.0, 1.0), (-1.0, 1.0)))
    limits = jax.tree.map(lambda end: end[None] if end.ndim else end, limits)
    rule = _Despiking(_SPIKE_ROUNDS, smoothness @ clean, spikes, limits, white)
    to_image = clean if problem.to_image is None else problem.to_image @ clean
    return problem.replace(
        A=problem.A @ measured, prior=rule.prior(_FIRST_WEIGHT), rule=rule, to_image=to_image
    )


class _Despiking(Rule):
    """Later rounds charge less for the spikes that are already found."""

    smoothness: Prior
    spikes: Operator
    limits: Range
    white: Array

    def prior(self, weights: Scalar) -> Prior:
        return self.smoothness + L1(weights) @ self.spikes + self.limits

    def first(self, problem: Problem, settings: Settings) -> Revision:
        return Revision(
            {"prior": self.prior(jnp.full(self.spikes.out_shape, _FIRST_WEIGHT, self.white.dtype))}, {}
        )

    def revise(self, problem: Problem, settings: Settings, x: Array) -> tuple[Revision, None]:
        weights = 3 / (1 + safe_divide(jnp.abs(self.spikes.apply(x)), 0.1 * self.white))
        return Revision({"prior": self.prior(weights)}, {}), None
