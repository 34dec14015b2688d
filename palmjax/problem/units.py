"""A change of units that gives every problem ``‖A‖ = 1``, data of size 1, and a prior of slope 1.

Under a prior in an orthonormal basis, the unknowns also become its coefficients. A step costs the same, but
the certificate then needs no further transform.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import Blocks, power_of_two, scaled_norm
from palmjax.core.types import Scalar
from palmjax.fits.misfit import Misfit
from palmjax.iteration.problem import Problem
from palmjax.ops.algebra.pointwise import Diagonal
from palmjax.ops.base import Operator
from palmjax.problem.assembly import PENALTY_SHARE, Harmonised, assemble
from palmjax.problem.baseline import without_baseline
from palmjax.problem.free_directions import FreeDirections, lift_free_directions
from palmjax.problem.precondition import Rows, precondition
from palmjax.prox.calculus import Rescaled
from palmjax.prox.split import Split
from palmjax.prox.terms import Term


class Point(NamedTuple):
    """A primal–dual point in the user's units, from which a solve can resume."""

    x: Array
    multipliers: Blocks | None = None
    """That of the measurements, then one for each penalty of the prior."""
    beta: Scalar = 0.0
    """The penalty that the solver had reached, in its own units; zero if unknown."""


class Units(NamedTuple):
    """The way from the user's quantities to the solver's, and back."""

    x: Array
    """The user's unknown is the solver's times this, once it has left the ``basis``."""
    basis: Operator | None
    baseline: Array | None
    """Then this is added."""
    bounds: Term | None
    multipliers: Blocks
    """The user's multipliers are the solver's times these, once they have been through ``rows``."""
    rows: Rows
    data: Array
    """The user's residual is the solver's times this, likewise."""
    objective: Array
    free: FreeDirections | None = None
    """The change of variables that comes first on the way out."""

    def inward(self, point: Point) -> Point:
        x, y = point.x, point.multipliers
        if self.baseline is not None:  # a start of zeros is no guess, and the baseline is a better one
            x = jnp.where(jnp.any(x != 0), x - self.baseline, 0)
        x = x / self.x
        if y is not None:
            y = Blocks(self.rows.multiplier_inward(y[0]), *y.parts[1:]) / self.multipliers
        x = x if self.basis is None else self.basis.apply(x)
        return Point(x if self.free is None else self.free.inward(x), y, point.beta)

    def hidden_part(self, x: Array) -> Array | None:
        """What `outward` adds to ``x``, in the solver's units. The solver does not see its rounding error."""
        parts = [] if self.free is None else [self.free.added(x)]
        parts += [] if self.baseline is None else [self.baseline / self.x]
        return sum(parts, start=jnp.zeros_like(x)) if parts else None

    def change_outward(self, x: Array, y: Blocks) -> tuple[Array, Blocks]:
        """The linear part of `outward`, for derivatives."""
        x = x if self.free is None else x + self.free.added(x)
        x, y = x if self.basis is None else self.basis.adjoint(x), y * self.multipliers
        return x * self.x, Blocks(self.rows.multiplier_outward(y[0]), *y.parts[1:])

    def outward(self, x: Array, y: Blocks) -> tuple[Array, Blocks]:
        x, y = self.change_outward(x, y)
        if self.baseline is not None:  # adding it may round an entry to just beyond its bound
            x = x + self.baseline if self.bounds is None else self.bounds.prox(x + self.baseline, 1.0)
        return x, y

    def misfit(self, misfit: Misfit) -> Misfit:
        """The user's misfit as a function of the solver's residual."""
        return self.rows.misfit(misfit.over(self.objective), self.data)


def _positive(value: Scalar, dtype: DTypeLike) -> Array:
    return lax.stop_gradient(jnp.where(value == 0, 1, value).astype(dtype))


def prior_slope(posed: Harmonised) -> Array:
    """The typical size of an entry of the prior's subgradient; 1 if that is unknown."""
    return _positive(sum(f.slope() for f in posed.prior.terms if f.knows("slope")), posed.b.real.dtype)


def normalise(
    posed: Harmonised,
    misfit: Misfit | None = None,
    *,
    precondition_rows: bool = True,
    may_be_free: bool = True,
) -> tuple[Problem, Units]:
    """The same problem in the solver's units. The scales are constants as far as derivatives go.

    A ``misfit`` takes the place of the problem's own. `Units.misfit` converts others of the same structure.
    """
    real, misfit = posed.b.real.dtype, misfit or posed.misfit
    b, (direct, penalties), baseline = without_baseline(posed)
    slope = prior_slope(posed)
    A, b, size, rows, columns = precondition(
        posed.A, b, misfit, posed.prior, slope, rows=precondition_rows, may_be_free=may_be_free
    )
    gain = _positive(size, real)
    b = b / gain
    unit = power_of_two(lax.stop_gradient(scaled_norm(b)) / b.size**0.5)

    def rescale(f: Term, columns: Scalar = 1.0) -> Term:
        return Rescaled(f, 1 / (slope * unit), unit * columns)

    basis = None
    if direct is not None and not penalties:
        direct, basis = direct.without_basis()
    prior = Split(
        None if direct is None else rescale(direct, columns),
        tuple(each.replace(f=rescale(each.f)) for each in penalties),
    )
    A = (A if basis is None else A @ basis.H) * (1 / gain)
    problem = assemble(A, b / unit, misfit, prior, posed.x_dtype, PENALTY_SHARE)
    multipliers = Blocks(slope / gain, *(slope * c for c in problem.A.scales))
    bounds = None if baseline is None else lax.stop_gradient(posed.prior.direct)
    units = Units(unit * columns, basis, baseline, bounds, multipliers, rows, gain * unit, slope * unit)
    problem = problem.with_misfit(units.misfit(misfit))
    if not (precondition_rows and may_be_free):
        return problem, units
    plain = posed.A if jnp.ndim(columns) == 0 else posed.A @ Diagonal(columns, posed.A.in_shape)
    plain = plain if basis is None else plain @ basis.H
    problem, free = lift_free_directions(
        problem, posed.x_dtype, plain, misfit, lambda r: rows.apply(r) / gain
    )
    return problem, units._replace(free=free)
