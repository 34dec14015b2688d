"""Taking out of a tall problem the part of the data that no ``x`` can explain.

If ``Aᴴw = 0``, then ``‖b − Ax‖² = ‖b − w − Ax‖² + 2⟨w, b⟩ − ‖w‖²``. So ``b − w`` and a smaller radius give
the same constraint. Where the radius is barely above the least residual, the constraint as posed hardly
responds to ``x``: its multiplier would grow only slowly, and drown in the rounding error of ``w``.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import Blocks, dot, norm, power_of_two, safe_divide, scaled_norm
from palmjax.core.least_squares import Descent, least_squares
from palmjax.fits.constraints import Ball
from palmjax.ops.base import Operator
from palmjax.solver.problem import Problem

_DOMINANT = 0.7  # the least share of the radius for which taking it out pays
_MOST_STEPS = 600


def _least_residual(A: Operator, b: Array, floor: Array) -> tuple[Array, Array]:
    """By conjugate gradients; and whether it was reached, to rounding, without falling below ``floor``."""
    eps = jnp.finfo(floor.dtype).eps
    first = A.adjoint(b)
    gain = power_of_two(jnp.abs(first).max())  # so that squares neither overflow nor vanish
    first, A = first / gain, A * (1 / gain)

    def is_orthogonal(now: Descent) -> Array:
        return now.energy <= (10 * eps) ** 2 * now.stretch * dot(now.residual, now.residual)

    def is_done(now: Descent) -> Array:
        return is_orthogonal(now) | ~(norm(now.residual) > floor) | (now.steps >= _MOST_STEPS)

    last = least_squares(A.apply, A.adjoint, b, is_done, first)
    return last.residual, is_orthogonal(last) & (norm(last.residual) > floor)


class Excess(NamedTuple):
    """The part ``w`` that was taken out of the data, and the radius that was left."""

    w: Array
    radius: Array

    def inward(self, y: Blocks) -> Blocks:
        along = safe_divide(self.w, scaled_norm(self.w))
        fits = jnp.shape(y[0]) == self.w.shape  # the multipliers of another problem are dropped later
        return Blocks(y[0] - dot(along, y[0]) * along, *y.parts[1:]) if fits else y

    def outward(self, y: Blocks) -> Blocks:
        """The multiplier is a multiple of the residual, and so has that multiple of ``w`` too."""
        return Blocks(y[0] + scaled_norm(y[0]) * safe_divide(self.w, self.radius), *y.parts[1:])


def without_excess(problem: Problem) -> tuple[Problem, Excess | None]:
    """The same problem, without the least residual if that takes up nearly all of the radius."""
    A, b, radius = problem.A, problem.b, problem.fit._radius
    if radius is None or A.shape[0] <= A.shape[1]:
        return problem, None
    unit = power_of_two(jnp.abs(b).max())
    data, delta = b / unit, radius / unit
    w, is_found = _least_residual(A, data, jnp.where(delta > 0, _DOMINANT * delta, jnp.inf))
    left = (delta - norm(w)) * (delta + norm(w)) - 2 * dot(w, data - w)
    helps = is_found & (left > 0)
    excess = Excess(jnp.where(helps, unit * w, 0), jnp.where(helps, unit * jnp.sqrt(jnp.abs(left)), radius))
    return problem.replace(b=b - excess.w, fit=Ball(excess.radius)), excess
