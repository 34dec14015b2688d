"""How good a point is: its duality gap and constraint violation, or a proof that no point is feasible.

A step yields, at no further product with ``A``, a point ``x`` in the domain of the prior, and a multiplier
``u = y − β(Ax + r − b)`` that is a subgradient of the fit at ``r``, together with ``Aᴴu = −βg``.

Where the prior leaves directions free, the gap here is an estimate. It says when to ask `proof` for a bound.
"""

from functools import reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, cond, dot, norm, safe_divide
from palmjax.core.types import PyTree, Scalar
from palmjax.prox.terms import CLOSED_FORM, Term
from palmjax.solver.iteration.form import StandardForm
from palmjax.solver.iteration.step import Iterate, Move
from palmjax.solver.iteration.stride import in_metric


class Evidence(NamedTuple):
    """A primal and a dual point, and by how much they miss the optimality conditions."""

    x: Array
    residual: Blocks
    """``b − Ax``, which equals ``r`` at the optimum."""
    r: Blocks
    u: Blocks
    Au: Array
    dual_error: Array
    """A bound on the distance from ``Aᴴu`` to the prior's subgradients at ``x``."""
    lag_error: Scalar
    """A bound on what it costs that ``u`` is not quite a subgradient at ``r``, if the misfit lags."""
    size: Array
    """A guess at the length of the solution."""


class Certificate(NamedTuple):
    gap: Array
    violation: Array
    infeasible: Array
    objective: Array
    """In the solver's units; infinite if some term has no value."""

    @property
    def error(self) -> Array:
        return jnp.maximum(self.gap, self.violation)


def dual_point(form: StandardForm, old: Iterate, moved: Move, beta: Array) -> Blocks:
    return old.y - beta * (old.Ax + moved.r - form.b)


def gather_evidence(form: StandardForm, old: Iterate, moved: Move, beta: Array, tau: Array) -> Evidence:
    """What the move from ``old`` shows."""
    b, (r, g, x, Ax), u = form.b, moved, dual_point(form, old, moved, beta)
    size = jnp.maximum(norm(in_metric(x, form.A.stride)), norm(b[0]))
    residual, dual_error = b - Ax, beta / tau * norm(in_metric(x - old.x, form.A.stride))
    lag_error = beta * form.misfit.lag_error(r[0], residual[0])
    return Evidence(x, residual, r, u, -beta * g, dual_error, lag_error, size)


def _has_closed_form(f: Term) -> bool:
    return all(map(f.knows, CLOSED_FORM))


def has_closed_form(form: StandardForm) -> bool:
    """Whether enough is known of every term for a duality gap."""
    return _has_closed_form(form.prior) and _has_closed_form(form.fit)


def duality_gap(form: StandardForm, e: Evidence, primal: Array) -> Array:
    """Scaling ``u`` into the domain of the conjugates makes the dual objective a true lower bound."""
    b, fit, prior = form.b, form.fit, form.prior
    pairs = zip((prior, *fit.parts), (e.Au, *e.u), strict=True)
    u, Au = Blocks(e.u, e.Au) / reduce(
        jnp.maximum, [1.0, *(f.gauge(v) for f, v in pairs if f.knows("gauge"))]
    )
    dual = dot(b, u) - fit.conjugate(u) - prior.conjugate(Au)
    return jnp.abs(primal - dual) + form.misfit.flat_error(u[0], e.residual[0])


def _slack(f: Term, u: PyTree, r: PyTree, residual: PyTree) -> Scalar:
    """What it costs that the true residual is not the point ``r`` at which ``u`` is a subgradient."""
    change = residual - r
    curvature = jnp.abs(f.value(residual) - f.value(r) - dot(u, change)) if f.knows("value") else 0.0
    if _has_closed_form(f):
        return curvature
    # It may be a constraint, whose value says nothing, or is infinite, just outside.
    return jnp.where(jnp.isinf(curvature), 0, curvature) + norm(u) * norm(change)


def _residual_gap(form: StandardForm, e: Evidence) -> Array:
    """Where no scaling can, the residuals estimate the gap, from a guess at the solution's size."""
    return sum(map(_slack, form.fit.parts, e.u, e.r, e.residual)) + e.lag_error + e.dual_error * e.size


def _estimated_gap(form: StandardForm, e: Evidence, primal: Array) -> Array:
    """Where only some entries are free of charge, the residuals need answer for those alone."""
    gap, prior = _residual_gap(form, e), form.prior
    if form.A.penalties or not prior.knows("flat_part"):
        return gap
    free = 2 * norm(prior.flat_part(e.Au)) * norm(prior.flat_part(e.x))
    return jnp.where(
        form.fit.has_gap() & (free > 0), jnp.minimum(gap, duality_gap(form, e, primal) + free), gap
    )


def _relative(gap: Array, size: Array) -> Array:
    return jnp.where(jnp.isinf(gap), gap, safe_divide(gap, jnp.abs(size), jnp.where(gap == 0, 0, jnp.inf)))


def _undercut(form: StandardForm, e: Evidence) -> Array:
    """A point outside a constraint undercuts the optimum by about the multiplier times the excess."""
    return jnp.where(form.misfit.constrains(), jnp.abs(dot(e.u[0], e.residual[0] - e.r[0])), 0)


def relative_gap(form: StandardForm, e: Evidence, gap: Array, primal: Array, size: Array) -> Array:
    """Nothing is relative to an optimum of zero, such as a flat image's TV. There ``size = ‖x‖₁`` serves."""
    vanishes = (primal >= 0) & (primal <= 30 * jnp.finfo(size.dtype).eps * size)
    if_zero = jnp.where(vanishes, safe_divide(primal, size), jnp.inf)
    return jnp.minimum(_relative(jnp.maximum(gap, _undercut(form, e)), primal), if_zero)


def _gap(form: StandardForm, e: Evidence, primal: Array) -> Array:
    if not has_closed_form(form):
        return _gap_without_closed_form(form, e, primal)
    gap = cond(form.has_gap(), lambda: duality_gap(form, e, primal), lambda: _estimated_gap(form, e, primal))
    return relative_gap(form, e, gap, primal, jnp.abs(in_metric(e.x, form.A.stride)).sum())


def _gap_without_closed_form(form: StandardForm, e: Evidence, primal: Array) -> Array:
    """The residuals decide. A conjugate whose domain is unknown can hold the solver back, but not stop it."""
    fit, prior = form.fit, form.prior
    gap = jnp.maximum(_residual_gap(form, e), _undercut(form, e))
    size = jnp.abs(dot(e.x, e.Au)) + jnp.abs(dot(e.u, e.r))  # that of the objective, less any constant in it
    if all(f.knows("value") and f.knows("conjugate") for f in (prior, fit)):
        difference = duality_gap(form, e, primal)
        gap = jnp.maximum(gap, jnp.where(form.has_gap() & jnp.isfinite(difference), difference, 0))
    return _relative(gap, size)


def _is_infeasible(form: StandardForm, e: Evidence) -> Array:
    """A feasible point has ``⟨b, u⟩ = ⟨x, Aᴴu⟩ + ⟨r, u⟩``. Does that rule out all but an enormous one?"""
    u, eps = e.u[0], jnp.finfo(e.size.dtype).eps
    (for_x, rest_of_x), (for_r, rest_of_r) = form.prior.support(e.Au), form.misfit.support(u)
    rest = norm(rest_of_x) + norm(rest_of_r) + norm(e.u.parts[1:]) + eps * norm(u)
    return dot(form.data, u) - for_r - for_x > rest * e.size / eps**0.4


def objective_of(form: StandardForm, x: Array, residual: Blocks) -> Array:
    fit, prior = form.fit, form.prior
    is_known = prior.knows("value") and fit.knows("value")
    return jnp.asarray(prior.value(x) + fit.value(residual) if is_known else jnp.inf, form.data.real.dtype)


def violation_of(form: StandardForm, residual: Array, allowed: Array, tol: Array) -> Array:
    resolution = jnp.minimum(100 * jnp.finfo(tol.dtype).eps / tol, 1)
    return jnp.asarray(form.misfit.violation(residual, allowed, form.data, resolution), tol.dtype)


def certify(form: StandardForm, e: Evidence, tol: Array) -> Certificate:
    violation = violation_of(form, e.residual[0], e.r[0], tol)
    primal = objective_of(form, e.x, e.residual)
    infeasible = lax.cond(violation > tol, lambda: _is_infeasible(form, e), lambda: False)
    return Certificate(_gap(form, e, primal).astype(tol.dtype), violation, infeasible, primal)
