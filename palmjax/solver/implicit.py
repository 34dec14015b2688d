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

from palmjax.core.blocks import Blocks, norm, safe_divide
from palmjax.iteration.problem import Problem
from palmjax.problem.assembly import Harmonised
from palmjax.problem.units import Point, normalise
from palmjax.solver.least_squares import least_squares
from palmjax.solver.settings import Settings


def _conjugate(v: Blocks) -> Blocks:
    return jax.tree.map(jnp.conj, v)


def tangent(posed: Harmonised, change: Harmonised, point: Point, settings: Settings) -> tuple[Array, Blocks]:
    """How ``x`` and the multipliers of the solution ``point`` move when the problem moves by ``change``."""
    # Rotating or scaling the rows would change which solution least squares picks.
    plain = partial(normalise, precondition_rows=False)
    problem, moved, units = jax.jvp(plain, (posed,), (change,), has_aux=True)
    A, b, fit, prior = problem
    x, y, _ = units.inward(point)
    assert y is not None
    t = lax.stop_gradient(safe_divide(norm(x) + norm(b), norm(y)))
    t = jnp.where(t > 0, t, 1)
    w = t * y

    def conditions(problem: Problem) -> Blocks:
        r = problem.b - problem.A.apply(x)
        return Blocks(problem.prior.prox(x + problem.A.adjoint(w), t), problem.fit.prox(r + w, t) - r)

    _, (e, f) = jax.jvp(conditions, (problem,), (moved,))
    _, P = jax.linearize(lambda v: prior.prox(v, t), x + A.adjoint(w))
    _, G = jax.linearize(lambda v: v - fit.prox(v, t), b - A.apply(x) + w)

    def system(unknowns: Blocks) -> Blocks:
        p, q = unknowns
        Pp, Gq = P(p), G(q)
        return Blocks(P(p - Pp - A.adjoint(Gq)), G(Gq - q - A.apply(Pp)))

    def solve(_: object, v: Blocks) -> Blocks:
        return least_squares(
            system, v, rtol=jnp.minimum(settings.tol, 1e-4) / 100, max_iter=settings.max_iter
        )

    side = Blocks(P(e - A.adjoint(f)), G(f + A.apply(e)))
    # JAX can transpose the solve only if every part of its right-hand side depends on the change.
    side += 0 * sum(leaf.ravel()[0].real for leaf in jax.tree.leaves(side))
    p, q = lax.custom_linear_solve(system, side, solve, lambda _, v: _conjugate(solve(_, _conjugate(v))))
    return units.change_outward(e + P(p), (G(q) - f) / t)
