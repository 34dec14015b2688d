"""The derivative of a solution, from its optimality conditions rather than from the steps that found it.

With ``r = b − Ax`` and the multiplier scaled to ``w = t·y``, a solution is a fixed point of

    x ← prox_prior(x + Aᴴw, t)
    w ← r + w − prox_fit(r + w, t)

Let ``h`` be the change of the right sides at fixed ``x`` and ``w``, and ``P`` and ``F`` the Jacobians of the
two proximal maps. Then the change ``u = (dx, dw)`` solves ``u = ΠJNu + h``, where

    Π = diag(P, I − F)      J = diag(I, −I)      N = [[I, Aᴴ], [A, −I]]

So ``u = h + SNh``, and ``S = (JΠ⁻¹ − N)⁻¹`` is self-adjoint. MINRES applies ``S`` with ``Π`` as its
preconditioner, which masks the system to the support and leaves no inverse to take. One of its steps then
costs about as much as one of the solver's.
"""

from collections.abc import Callable
from functools import partial
from operator import itemgetter
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, dot, largest, norm, power_of_two, safe_divide, select
from palmjax.core.compiling import standard_promotion
from palmjax.core.least_squares import LinearMap
from palmjax.core.minres import Minres
from palmjax.ops.algebra.whitening import Whitening
from palmjax.ops.base import Operator
from palmjax.solver.iteration.form import Stack, StandardForm
from palmjax.solver.problem import Problem
from palmjax.solver.scaling.units import Units, normalise
from palmjax.solver.scaling.whitened import Whitened
from palmjax.solver.settings import DERIVATIVE_STEPS, Settings
from palmjax.solver.solution import Point

_SHORTER = 0.3  # t over the solver's 1/β. With a longer t, a small residual would hide a large error in dx.
_SETTLED, _LOOSEST = 150, 0.015  # the change at which the linear solve ends: times tol, and at most
_FAILED = 0.03  # a residual
_PATIENCE = 5  # The linear solve may take this many times the default steps of the solver.


class _Attempt(NamedTuple):
    u: Blocks
    residual: Blocks
    """Computed afresh, and masked by ``Π``."""
    is_singular: Array


def _signed(u: Blocks) -> Blocks:
    """``Ju``."""
    return Blocks(u[0], -u[1])


class _Linearised(NamedTuple):
    """The optimality conditions near a solution."""

    A: Stack
    jacobians: LinearMap
    """``Π``."""
    whitening: Operator | None
    """What the preconditioner also does to the measurements, between two factors ``Π``."""

    def coupled(self, u: Blocks) -> Blocks:
        """``Nu``."""
        return Blocks(u[0] + self.A.adjoint(u[1]), self.A.apply(u[0]) - u[1])

    def _definite(self, v: Blocks) -> Blocks:
        """``Π``, raised above its rounding error. The part of ``v`` that it masks could else overflow."""
        floor = 10 * float(jnp.finfo(v[0].dtype).eps)
        return self.jacobians(v) * (1 - floor) + v * floor

    def _system(self, v: Blocks) -> tuple[Blocks, Blocks]:
        if self.whitening is not None:
            v = Blocks(v[0], Blocks(self.whitening.adjoint(self._definite(v)[1][0]), *v[1].parts[1:]))
        z = self._definite(v)
        return z, _signed(v) - self.coupled(z)

    def _iterate(self, start: Minres, tol: Array, may_go_on: Callable[[Minres], Array]) -> Minres:
        """In ever longer rounds, until one hardly changes the result.

        That change is close to the error, which is 2 to 100 times the residual, depending on the problem.
        """

        def goes_on(now: Minres) -> Array:
            return may_go_on(now) & (jnp.abs(now.residual) > tol)

        def one_round(carry: tuple[Minres, Array]) -> tuple[Minres, Array]:
            old, _ = carry
            until = old.steps + old.steps // 5 + 10
            step = partial(Minres.step, system=self._system)
            new = lax.while_loop(lambda now: goes_on(now) & (now.steps < until), step, old)
            # The multipliers of a penalty need not be unique, and settle long after they cease to matter.
            pairs = (new.x[0], old.x[0]), (new.x[1][0], old.x[1][0])
            change = jnp.maximum(*(safe_divide(norm(u - v), norm(u)) for u, v in pairs))
            return new, jnp.maximum(change, jnp.abs(new.residual)) <= jnp.minimum(_SETTLED * tol, _LOOSEST)

        first = start, jnp.asarray(False)
        return lax.while_loop(lambda carry: goes_on(carry[0]) & ~carry[1], one_round, first)[0]

    def inverse(self, g: Blocks, settings: Settings, is_sound: Array) -> Blocks:
        """``Sg``; by the pseudoinverse if there is no solution; and NaN if neither is found."""
        # A tangent or a cotangent comes in the user's units, where its square may overflow or vanish.
        peak = power_of_two(largest(g))
        g, eps = g / peak, jnp.finfo(peak.dtype).eps
        tol = jnp.clip(settings.tol, 10 * eps, _LOOSEST / 10)

        def attempt(carry: tuple[Minres, Array], null: Array) -> tuple[tuple[Minres, Array], _Attempt]:
            start, limit = carry
            last = self._iterate(start, tol, lambda now: (now.stretch >= null) & (now.steps < limit))
            is_singular = last.stretch < null
            u = select(is_singular, last.x, last.latest())
            residual = self.jacobians(g + self.coupled(u)) - _signed(u)
            more = jnp.where(is_singular, 2 * last.steps + 100, 0)
            return (last, jnp.minimum(limit, last.steps + more)), _Attempt(u, residual, is_singular)

        # A residual that seems to lie in the null space ends the first attempt. The second goes on, in case
        # its eigenvalue is only small. If that is zero, the result blows up and fails the test below.
        nulls = jnp.array([3 * eps**0.5, 0], peak.dtype)
        limit = jnp.maximum(settings.max_iter, _PATIENCE * DERIVATIVE_STEPS).astype(jnp.int32)
        (last, _), both = lax.scan(attempt, (Minres.start(g), limit), nulls)
        (u, r, is_singular), second = (jax.tree.map(itemgetter(index), both) for index in range(2))
        is_solved = norm(second.residual) <= _FAILED * jnp.maximum(last.size, norm(self.jacobians(g)))
        u = select(is_solved, second.u, u - r * safe_divide(dot(r, u), dot(r, r)))
        # A solve that ran out of steps has not settled, and its error may be 100 times its residual.
        has_settled = (last.steps < limit) | (jnp.abs(last.residual) <= _LOOSEST / 100)
        is_found = (is_solved | is_singular) & has_settled & is_sound
        # A result that the loss ignores, such as a masked item of a batch, must not spoil the gradient.
        return u * jnp.where(is_found | (norm(g) == 0), peak, jnp.nan)


def _unwhitened(problem: Problem) -> tuple[StandardForm, tuple[Units, Whitening | None]]:
    """The solver's form, but with its whitening set apart, as the prox of a whitened misfit is inexact."""
    # Where Ax = b has no derivative, scaling its rows would change which pseudoinverse stands in for one.
    is_exact = problem.fit.is_constraint and problem.fit._radius is None
    form, units = normalise(problem, precondition_rows=not is_exact, lifts=False)
    if (W := units.rows.whitening) is None:
        return form, (units, None)
    undo, units = Whitening(W.basis, 1 / W.scales), units._replace(rows=units.rows._replace(whitening=None))
    form = form.replace(A=form.A.replace(data=undo @ form.A.data), data=undo.apply(form.data))
    return form.with_misfit(cast(Whitened, form.misfit).f), (units, W)


def tangent(
    problem: Problem, change: Problem, point: Point, settings: Settings, is_sound: Array
) -> tuple[Array, Blocks]:
    """How ``x`` and the multipliers of the solution ``point`` move when the problem moves by ``change``.

    They are NaN unless the point ``is_sound`` and the linear solve succeeds.
    """
    form, moved, (units, W) = jax.jvp(_unwhitened, (problem,), (change,), has_aux=True)
    A, b, fit, prior = form.A, form.b, form.fit, form.prior
    x, y, beta = units.inward(point)
    assert y is not None
    t = _SHORTER / beta
    w = t * y

    def conditions(form: StandardForm) -> Blocks:
        v = form.b - form.A.apply(x) + w
        return Blocks(form.prior.prox(x + form.A.adjoint(w), t), v - form.fit.prox(v, t))

    _, h = jax.jvp(conditions, (form,), (moved,))
    # JAX can transpose the solve only if every part of its right-hand side depends on the change.
    h += 0 * sum(leaf.ravel()[0].real for leaf in jax.tree.leaves(h))
    _, P = jax.linearize(lambda v: prior.prox(v, t), x + A.adjoint(w))
    _, G = jax.linearize(lambda v: v - fit.prox(v, t), b - A.apply(x) + w)
    if W is not None:  # It stands between two factors G, where the other blocks have one.
        Gb = G(b)[0]
        W = Whitening(W.basis, W.scales**2) * jnp.abs(safe_divide(dot(Gb, b[0]), dot(Gb, Gb), 1))
    near = _Linearised(A, lambda u: Blocks(P(u[0]), G(u[1])), W)

    def system(u: Blocks) -> Blocks:
        return u - near.jacobians(_signed(near.coupled(u)))

    @standard_promotion
    def solve(_: object, h: Blocks) -> Blocks:
        return h + near.inverse(near.coupled(h), settings, is_sound)

    @standard_promotion
    def solve_transposed(_: object, c: Blocks) -> Blocks:
        u = near.inverse(jax.tree.map(jnp.conj, c), settings, is_sound)
        return c + jax.tree.map(jnp.conj, near.coupled(u))

    dx, dw = lax.custom_linear_solve(system, h, solve, solve_transposed)
    return units.change_outward(dx, dw / t)
