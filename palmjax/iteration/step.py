"""One step of the primal augmented Lagrangian multiplier method.

It solves ``min prior(x) + fit(r)`` subject to ``Ax + r = b``. With ``prior = ‖·‖₁`` and ``fit = ‖·‖²/(2μ)``
the updates are the paper's:

    r ← μβ/(1 + μβ) · (y/β − (Ax − b))
    x ← shrink(x − τ·Aᴴ(Ax + r − b − y/β), τ/β)
    y ← y − γβ·(Ax + r − b)

They converge when ``τ‖A‖² + γ < 2``. Every other model exchanges the two proximal maps.
"""

from typing import NamedTuple

from jax import Array

from palmjax.core.blocks import Blocks
from palmjax.core.types import Scalar
from palmjax.iteration.problem import Problem


class Iterate(NamedTuple):
    """What one step hands to the next. Carrying ``Ax`` leaves one product with ``A`` and one with ``Aᴴ``."""

    x: Array
    Ax: Blocks
    y: Blocks


class Byproducts(NamedTuple):
    """What a step computes on the way: the residual, and the gradient that ``x`` descends."""

    r: Blocks
    g: Array


def step(
    problem: Problem, iterate: Iterate, beta: Scalar, tau: Scalar, gamma: Scalar
) -> tuple[Iterate, Byproducts]:
    A, b, fit, prior = problem
    x, Ax, y = iterate

    r = fit.prox(y / beta - (Ax - b), 1 / beta)

    g = A.adjoint(Ax + r - b - y / beta)
    x = prior.prox(x - tau * g, tau / beta)

    Ax = A.apply(x)
    y = y - gamma * beta * (Ax + r - b)

    return Iterate(x, Ax, y), Byproducts(r, g)
