"""A true duality gap where the certificate of the loop is only an estimate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, dot, norm
from palmjax.core.compiling import interpreted
from palmjax.ops.analysis import white_noise
from palmjax.solver.iteration.form import StandardForm
from palmjax.solver.iteration.stride import in_metric
from palmjax.solver.loop.certificate import (
    Certificate,
    Evidence,
    duality_gap,
    has_closed_form,
    relative_gap,
    violation_of,
)
from palmjax.solver.loop.pending import Pending
from palmjax.solver.loop.repair import repair
from palmjax.solver.scaling.units import Units


class Proof(NamedTuple):
    certificate: Certificate
    floor: Array
    """The part of its error that is due to the precision, and that no further step would lower."""
    is_undetermined: Array


def needs_proof(form: StandardForm, may_be_free: bool) -> Array | None:
    """Whether the gap of a check is only an estimate. None if it is known before tracing that it is not."""
    if not has_closed_form(form):
        return None
    if form.misfit.lags and form.misfit.knows("flat_part"):
        return jnp.asarray(True)
    return ~jnp.asarray(form.has_gap()) if may_be_free and form.has_gap() is not True else None


def _rounding(
    form: StandardForm, units: Units, e: Evidence, hidden: Array, tol: Array
) -> tuple[Array, Array]:
    """The cost and the violation that come of adding ``hidden`` to ``x``, which may be far larger.

    That rounds ``x``, and every product with ``A``. Noise of the same size stands in for the second.
    """
    A, b, fit, eps = form.A, form.b, form.fit, jnp.finfo(tol.dtype).eps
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
    violations = (violation_of(form, r, e.r[0], tol) for r in (residual[0], e.residual[0] + outward))
    return cost, jnp.maximum(*violations)


@interpreted()
def prove(
    form: StandardForm,
    units: Units,
    last: Pending,
    tau: Array,
    estimate: Certificate,
    steps: Array,
    tol: Array,
) -> Proof:
    """The certificate of a repaired multiplier. Its gap is infinite if the repair failed."""
    form, e = last.evidence(form, tau)
    eps, primal, free = jnp.finfo(tol.dtype).eps, estimate.objective, units.free
    u, Au, excess = repair(form, e.x, e.u, e.Au, steps)
    gap = duality_gap(form, e._replace(u=u, Au=Au), primal) + jnp.abs(dot(excess, e.x))
    gap = jnp.where((norm(excess) <= 200 * eps * norm(e.u)) & ~jnp.isnan(gap), gap, jnp.inf)

    cost, violation = jnp.zeros_like(gap), estimate.violation
    hidden, short = units.hidden_part(e.x), in_metric(e.x, form.A.stride)
    if form.A.stride is not None:  # The residual of a large constant is as rounded as a hidden one's.
        hidden = e.x - short + (0 if hidden is None else hidden)
    if hidden is not None:
        cost, violation = lax.cond(
            jnp.any(hidden != 0), lambda: _rounding(form, units, e, hidden, tol), lambda: (cost, violation)
        )
    cost += 2 * eps * norm(u) * norm(e.x) / e.x.size**0.5  # The rounding of Aᴴu meets x at random.
    size = jnp.abs(short).sum()
    if free is not None:
        # Rounding leaves eps·‖u‖ in Aᴴu. To remove that along a weak direction would change u by much more.
        cost += jnp.where(free.is_undetermined, jnp.inf, 4 * eps / free.least_seen * primal)
        size /= jnp.maximum(free.whitened_by / 30, 1)
    certificate = estimate._replace(
        gap=relative_gap(form, e, gap + cost, primal, size).astype(tol.dtype),
        violation=jnp.maximum(violation, estimate.violation),
    )
    floor = jnp.maximum(relative_gap(form, e, cost, primal, size), violation - estimate.violation)
    return Proof(certificate, floor.astype(tol.dtype), jnp.asarray(free is not None and free.is_undetermined))
