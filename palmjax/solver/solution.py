"""What a solve returns."""

import enum
import warnings

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import Blocks
from palmjax.core.checks import is_concrete
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import PyTree
from palmjax.problem.units import Point


class ConvergenceWarning(UserWarning):
    """A solve on concrete values ended without its certificate."""


class Status(enum.IntEnum):
    """Why a solve ended. ``Solution.status`` holds these values in an array, so that it can be batched."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    NON_FINITE = 2
    INFEASIBLE = 3
    STALLED = 4
    WRONG_ADJOINT = 5
    UNDETERMINED = 6


_ADVICE = {
    Status.CONVERGED: "converged",
    Status.ITERATION_LIMIT: "reached the iteration limit; raise max_iter, or loosen tol",
    Status.NON_FINITE: (
        "met NaN or infinity; check that A, b and the prior are finite, "
        "and that mu, delta, nu and the weights are not negative"
    ),
    Status.INFEASIBLE: (
        "found the problem infeasible: no x meets the constraints; "
        "for noisy data use mu=, or a large enough delta="
    ),
    Status.STALLED: "stalled at the precision of {dtype}; loosen tol",
    Status.WRONG_ADJOINT: "found that A fails the dot test; check its adjoint with palmjax.ops.dot_test",
    Status.UNDETERMINED: (
        "cannot tell in {dtype} whether A sees a direction that the prior leaves free, "
        "such as a constant under TV; give the prior bounds, or positive weights"
    ),
}

_ON_RESIDUALS = (
    "converged by its residuals, without a certificate; "
    "that needs the value, conjugate and gauge of each term"
)

_USE_FLOAT64 = (
    ", or use float64: call jax.config.update('jax_enable_x64', True) at start-up and pass float64 data"
)


MISSING = -1.0


def _nan_if_missing(name: str) -> property:
    """A field that reads as NaN where it holds `MISSING`. A stored NaN would set off ``jax_debug_nans``."""

    def read(solution: Pytree) -> object:
        value = vars(solution)[name]
        if not isinstance(value, Array | np.ndarray | np.generic):
            return value
        is_here = not isinstance(value, jax.core.Tracer) and getattr(value, "is_fully_addressable", True)
        if is_here and MISSING not in np.asarray(value):
            return value
        with jax.debug_nans(False):
            return (jnp if isinstance(value, Array) else np).where(value == MISSING, np.nan, value)

    return property(read, lambda solution, value: solution._set(**{name: value}))


class Solution(Pytree):
    """The result of `solve`. Under ``vmap``, every field has one entry for each item.

    Attributes:
        x: The minimiser; if the solve did not converge, the best point that it met.
        status: A value of `Status`; `message` puts it in words.
        iterations: The number of steps taken.
        gap: The relative duality gap, which bounds how far the objective is above its minimum.
        has_certificate: False if a prior or fit of your own defines too little for a duality gap. The solve
            then stops on its residuals, and ``gap`` is their estimate, or NaN.
        violation: How far ``Ax`` is outside its constraint, relative to ``‖b‖``, or to ``δ``.
        objective: The value of the model at ``x``.
        residual: ``‖Ax − b‖₂``.
        history: On request, the rows ``(iterations, gap, violation)`` of each check, and NaN after the last.
        mu: The weight of the prior, as given or as chosen; None if the fit is a constraint.
        holdout: With ``mu="auto"``, the error in predicting unseen measurements, over their spread.
        noise: With ``mu="auto"``, an estimate of the standard deviation of the noise.
    """

    x: Array
    status: Array
    iterations: Array
    gap: Array
    violation: Array
    objective: Array
    residual: Array
    history: Array | None
    mu: Array | None
    multipliers: Blocks
    beta: Array
    holdout: Array | None = None
    noise: Array | None = None
    has_certificate: bool = static(default=True)

    @property
    def point(self) -> Point:
        return Point(self.x, self.multipliers, self.beta)

    @property
    def converged(self) -> Array:
        """Whether the solve met ``tol``, in its gap or its residuals, and in its violation."""
        return self.status == Status.CONVERGED.value

    @property
    def y(self) -> Array:
        """The multiplier of the measurements, which solves the dual problem."""
        return self.multipliers[0]

    @property
    def message(self) -> PyTree:
        """The status in words, with advice; a list of them for a batch."""
        dtype = self.violation.dtype
        advice = {status: text.format(dtype=dtype) for status, text in _ADVICE.items()}
        if dtype == np.float32:
            advice[Status.STALLED] += _USE_FLOAT64
            advice[Status.UNDETERMINED] += _USE_FLOAT64
        if not self.has_certificate:
            advice[Status.CONVERGED] = _ON_RESIDUALS
        return jax.tree.map(lambda code: advice[Status(code)], np.asarray(self.status).tolist())


for _name in ("gap", "history"):
    setattr(Solution, _name, _nan_if_missing(_name))


def warn_unless_converged(solution: Solution) -> Solution:
    """For a batch, tell of the first item that failed."""
    if is_concrete(solution.status) and (failed := np.flatnonzero(solution.status)).size:
        message, iterations, gap, violation = (
            np.ravel(field)[failed[0]]
            for field in (solution.message, solution.iterations, solution.gap, solution.violation)
        )
        figures = "" if np.isnan(gap) else f", with gap {gap:.1e} and violation {violation:.1e}"
        message = f"Not converged after {iterations} iterations{figures}: the solver {message}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return solution
