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
from palmjax.ops.algebra.pointwise import Diagonal
from palmjax.ops.base import Operator
from palmjax.priors.own import AlreadySplit
from palmjax.prox.calculus import Rescaled
from palmjax.prox.split import Split
from palmjax.prox.terms import Term
from palmjax.solver.iteration.form import StandardForm
from palmjax.solver.problem import Problem
from palmjax.solver.scaling.assembly import PENALTY_SHARE, assemble
from palmjax.solver.scaling.baseline import without_baseline
from palmjax.solver.scaling.free_directions import FreeDirections, lift_free_directions
from palmjax.solver.scaling.precondition import Rows, precondition
from palmjax.solver.solution import Point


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


def prior_slope(problem: Problem) -> Array:
    """The typical size of an entry of the prior's subgradient; 1 if that is unknown."""
    return _positive(sum(f.slope() for f in problem.split.terms if f.knows("slope")), problem.b.real.dtype)


def normalise(
    problem: Problem, misfit: Misfit | None = None, *, precondition_rows: bool = True, lifts: bool = True
) -> tuple[StandardForm, Units]:
    """The same problem in the solver's units. The scales are constants as far as derivatives go.

    A ``misfit`` takes the place of the problem's own. `Units.misfit` converts others of the same structure.
    Without ``lifts``, free directions that ``A`` sees weakly are left as they are.
    """
    real, misfit = problem.b.real.dtype, misfit or problem.misfit
    b, (direct, penalties), baseline = without_baseline(problem)
    slope = prior_slope(problem)
    A, b, size, rows, columns = precondition(
        problem.A, b, misfit, problem.split, slope, rows=precondition_rows, may_be_free=problem.may_be_free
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
    scaled = problem.replace(A=A, b=b / unit, prior=AlreadySplit(prior, problem.prior.needs_real))
    form = assemble(scaled, misfit, PENALTY_SHARE)
    multipliers = Blocks(slope / gain, *(slope * c for c in form.A.scales))
    bounds = None if baseline is None else lax.stop_gradient(problem.split.direct)
    units = Units(unit * columns, basis, baseline, bounds, multipliers, rows, gain * unit, slope * unit)
    form = form.with_misfit(units.misfit(misfit))
    if not (precondition_rows and lifts and problem.may_be_free):
        return form, units
    plain = problem.A if jnp.ndim(columns) == 0 else problem.A @ Diagonal(columns, problem.A.in_shape)
    plain = plain if basis is None else plain @ basis.H
    form, free = lift_free_directions(form, plain, misfit, lambda r: rows.apply(r) / gain)
    return form, units._replace(free=free)
