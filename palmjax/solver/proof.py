"""A true duality gap where the certificate of the loop is only an estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, dot, norm
from palmjax.core.types import Flag
from palmjax.iteration.problem import Problem
from palmjax.iteration.stride import in_metric
from palmjax.ops.analysis import white_noise
from palmjax.problem.units import Units
from palmjax.solver.certificate import (
    Certificate,
    Evidence,
    duality_gap,
    has_closed_form,
    relative_gap,
    violation_of,
)
from palmjax.solver.repair import repair


class Proof(NamedTuple):
    certificate: Certificate
    floor: Array
    """The part of its error that is due to the precision, and that no further step would lower."""


def needs_proof(problem: Problem, may_be_free: bool) -> Flag:
    """False, before tracing, if that is known."""
    misfit = problem.misfit
    if not has_closed_form(problem):
        return False
    if misfit.lags and misfit.knows("flat_part"):
        return True
    return may_be_free and problem.has_gap() is not True and ~jnp.asarray(problem.has_gap())


def _rounding(problem: Problem, units: Units, e: Evidence, hidden: Array, tol: Array) -> tuple[Array, Array]:
    """The cost and the violation that come of adding ``hidden`` to ``x``, which may be far larger.

    That rounds ``x``, and every product with ``A``. Noise of the same size stands in for the second.
    """
    (A, b, fit, _), eps = problem, jnp.finfo(tol.dtype).eps
    noise = A.data.apply(eps / 2 * jnp.abs(hidden) * white_noise(e.x.shape, e.x.dtype))
    rounded = -A.apply_penalties(e.x + hidden)
    residual = Blocks(e.residual[0] + noise.astype(b[0].dtype), *rounded)
    changes = (
        f.value(new) - f.value(old) for f, new, old in zip(fit.parts, residual, e.residual, strict=True)
    )
    cost = sum(map(jnp.abs, changes)) + 2 * norm(e.u[0] * noise)
    if units.basis is not None:  # leaving it spreads the rounding over the coefficients that are charged
        cost += eps * norm(hidden) * hidden.size**0.5
    # This noise may run along a constraint's edge, so three standard deviations outward are tried too.
    outward = 3 * jnp.abs(noise) / noise.size**0.5 * jnp.sign(e.residual[0])
    violations = (violation_of(problem, r, e.r[0], tol) for r in (residual[0], e.residual[0] + outward))
    return cost, jnp.maximum(*violations)


def prove(
    problem: Problem, units: Units, e: Evidence, estimate: Certificate, steps: Array, tol: Array
) -> Proof:
    """The certificate of a repaired multiplier. Its gap is infinite if the repair failed."""
    eps, primal, free = jnp.finfo(tol.dtype).eps, estimate.objective, units.free
    u, Au, excess = repair(problem, e.x, e.u, e.Au, steps)
    gap = duality_gap(problem, e._replace(u=u, Au=Au), primal) + jnp.abs(dot(excess, e.x))
    gap = jnp.where((norm(excess) <= 200 * eps * norm(e.u)) & ~jnp.isnan(gap), gap, jnp.inf)

    cost, violation = jnp.zeros_like(gap), estimate.violation
    hidden, short = units.hidden_part(e.x), in_metric(e.x, problem.A.stride)
    if problem.A.stride is not None:  # The residual of a large constant is as rounded as a hidden one's.
        hidden = jnp.where(problem.A.stride > 1, e.x - short, 0) + (0 if hidden is None else hidden)
    if hidden is not None:
        cost, violation = lax.cond(
            jnp.any(hidden != 0), lambda: _rounding(problem, units, e, hidden, tol), lambda: (cost, violation)
        )
    cost += 2 * eps * norm(u) * norm(e.x) / e.x.size**0.5  # The rounding of Aᴴu meets x at random.
    size = jnp.abs(short).sum()
    if free is not None:
        # Rounding leaves eps·‖u‖ in Aᴴu. To remove that along a weak direction would change u by much more.
        cost += jnp.where(free.is_undetermined, jnp.inf, 4 * eps / free.least_seen * primal)
        size /= jnp.maximum(free.whitened_by / 30, 1)
    certificate = estimate._replace(
        gap=relative_gap(problem, e, gap + cost, primal, size).astype(tol.dtype),
        violation=jnp.maximum(violation, estimate.violation),
    )
    floor = jnp.maximum(relative_gap(problem, e, cost, primal, size), violation - estimate.violation)
    return Proof(certificate, floor.astype(tol.dtype))
