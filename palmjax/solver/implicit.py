"""The derivative of a solution, from its optimality conditions rather than from the steps that found it.

With ``r = b − Ax`` and the multiplier scaled to ``w = t·y``, a solution satisfies

    x = prox_prior(x + Aᴴw, t)
    r = prox_fit(r + w, t)

Let ``P`` and ``F`` be the Jacobians of the two proximal maps, ``G = I − F``, and ``e``, ``f`` the changes of
the right sides less the left, at fixed ``x`` and ``w``. Then ``dx = e + Pp`` and ``dw = Gq − f``, where

    P(I − P)p − PAᴴGq =  P(e − Aᴴf)
        −GAPp  −  GFq =  G(f + Ae)

The system is self-adjoint, and ``P`` masks it to the support. Where the multiplier is not unique it is
singular, and least squares picks a solution.
"""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, dot, norm, power_of_two, safe_divide
from palmjax.core.compiling import standard_promotion
from palmjax.core.least_squares import Descent, LinearMap, least_squares
from palmjax.solver.iteration.form import StandardForm
from palmjax.solver.problem import Problem
from palmjax.solver.scaling.units import normalise
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Point


def _conjugate(v: Blocks) -> Blocks:
    return jax.tree.map(jnp.conj, v)


@standard_promotion
def _shortest_solution(system: LinearMap, b: Blocks, settings: Settings) -> Blocks:
    """Least squares, on a self-adjoint map that may be indefinite or singular."""
    # A tangent or a cotangent comes in the user's units, where its square may overflow or vanish.
    peak = power_of_two(jnp.stack([jnp.abs(leaf).max() for leaf in jax.tree.leaves(b)]).max())
    noise = 10 * jnp.finfo(peak.dtype).eps
    rtol = jnp.maximum(jnp.minimum(settings.tol, 1e-4) / 100, noise)

    def is_done(now: Descent) -> Array:
        # Past the rounding error of the gradient, a singular system would drift away.
        floor = jnp.maximum(rtol**2 * now.first_energy, noise**2 * dot(now.residual, now.residual))
        return ~(now.energy > floor) | (now.steps >= settings.max_iter)

    return peak * least_squares(system, system, b / peak, is_done).x


def tangent(problem: Problem, change: Problem, point: Point, settings: Settings) -> tuple[Array, Blocks]:
    """How ``x`` and the multipliers of the solution ``point`` move when the problem moves by ``change``."""
    # Rotating or scaling the rows would change which solution least squares picks.
    plain = partial(normalise, precondition_rows=False)
    form, moved, units = jax.jvp(plain, (problem,), (change,), has_aux=True)
    A, b, fit, prior = form.A, form.b, form.fit, form.prior
    x, y, _ = units.inward(point)
    assert y is not None
    t = lax.stop_gradient(safe_divide(norm(x) + norm(b), norm(y)))
    t = jnp.where(t > 0, t, 1)
    w = t * y

    def conditions(form: StandardForm) -> Blocks:
        r = form.b - form.A.apply(x)
        return Blocks(form.prior.prox(x + form.A.adjoint(w), t), form.fit.prox(r + w, t) - r)

    _, (e, f) = jax.jvp(conditions, (form,), (moved,))
    _, P = jax.linearize(lambda v: prior.prox(v, t), x + A.adjoint(w))
    _, G = jax.linearize(lambda v: v - fit.prox(v, t), b - A.apply(x) + w)

    def system(unknowns: Blocks) -> Blocks:
        p, q = unknowns
        Pp, Gq = P(p), G(q)
        return Blocks(P(p - Pp - A.adjoint(Gq)), G(Gq - q - A.apply(Pp)))

    def solve(_: object, v: Blocks) -> Blocks:
        return _shortest_solution(system, v, settings)

    side = Blocks(P(e - A.adjoint(f)), G(f + A.apply(e)))
    # JAX can transpose the solve only if every part of its right-hand side depends on the change.
    side += 0 * sum(leaf.ravel()[0].real for leaf in jax.tree.leaves(side))
    p, q = lax.custom_linear_solve(system, side, solve, lambda _, v: _conjugate(solve(_, _conjugate(v))))
    return units.change_outward(e + P(p), (G(q) - f) / t)
