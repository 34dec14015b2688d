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
from palmjax.solver.iteration.form import StandardForm
from palmjax.solver.iteration.stride import Stride, prox_in_metric


class Iterate(NamedTuple):
    """What one step hands to the next. Carrying ``Ax`` leaves one product with ``A`` and one with ``Aᴴ``."""

    x: Array
    Ax: Blocks
    y: Blocks


class Move(NamedTuple):
    """The first two updates: the residual, the gradient that ``x`` descends, and the new ``x`` and ``Ax``."""

    r: Blocks
    g: Array
    x: Array
    Ax: Blocks


def move(
    form: StandardForm, iterate: Iterate, beta: Scalar, tau: Scalar, stride: Stride | None = None
) -> Move:
    A, b, fit, prior = form.A, form.b, form.fit, form.prior
    x, Ax, y = iterate

    r = fit.prox(y / beta - (Ax - b), 1 / beta)

    g = A.adjoint(Ax + r - b - y / beta)
    x = prox_in_metric(prior, x, -tau * g, tau / beta, stride)

    return Move(r, g, x, A.apply(x))


def complete(form: StandardForm, y: Blocks, moved: Move, beta: Scalar, gamma: Scalar | Blocks) -> Iterate:
    """The third update, that of the multiplier. Each block may have its own ``γ``."""
    return Iterate(moved.x, moved.Ax, y - (moved.Ax + moved.r - form.b) * (gamma * beta))


def step(
    form: StandardForm, iterate: Iterate, beta: Scalar, tau: Scalar, gamma: Scalar
) -> tuple[Iterate, Move]:
    moved = move(form, iterate, beta, tau)
    return complete(form, iterate.y, moved, beta, gamma), moved
