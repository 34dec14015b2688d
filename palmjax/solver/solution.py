"""What every method returns."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import Blocks
from palmjax.core.compiling import interpreted
from palmjax.core.types import Scalar
from palmjax.solver.report import MISSING, Report, Status


class Point(NamedTuple):
    """A primal–dual point, from which a solve can resume."""

    x: Array
    multipliers: Blocks | None = None
    """That of the measurements, then one for each penalty of the prior."""
    beta: Scalar = 0.0
    """The penalty that the solver had reached, in its own units; zero if unknown."""


class Solution(Report):
    """The result of `solve`: a `Report`, and the arrays.

    Attributes:
        x: The minimiser; if the solve did not converge, the best point that it met.
        objective: The value of the model at ``x``.
        residual: ``‖Ax − b‖₂``.
    """

    x: Array
    objective: Array
    residual: Array
    multipliers: Blocks
    beta: Array

    @property
    def y(self) -> Array:
        """The multiplier of the measurements, which solves the dual problem."""
        return self.multipliers[0]

    @property
    def point(self) -> Point:
        return Point(self.x, self.multipliers, self.beta)

    @property
    def report(self) -> Report:
        """All but the arrays."""
        return Report(**{field.name: vars(self)[field.name] for field in dataclasses.fields(Report)})


@interpreted("method", "iterations")
def _without_solver(x: Array, *, method: str, iterations: int) -> Solution:
    zero, status = jnp.zeros((), x.real.dtype), jnp.where(jnp.isfinite(x).all(), 0, Status.NON_FINITE.value)
    fields = {"status": status.astype(jnp.int32), "iterations": jnp.int32(iterations), "method": method}
    return Solution(
        zero, zero, zero, Blocks(), zero, gap=zero + MISSING, violation=zero, has_certificate=False, **fields
    )


def uncertified(x: Array, method: str, iterations: int = 0) -> Solution:
    """The result of a method that minimises nothing. It has converged unless ``x`` holds NaN or infinity."""
    return _without_solver(x, method=method, iterations=iterations).replace(x=x)
