"""Making a multiplier feasible for the dual problem, where the prior leaves directions of ``x`` free.

The dual objective is a lower bound only if ``Aᴴu`` has no component along those directions, and an iterate
always has a small one. The repair is the least change of ``u`` that removes it, by conjugate gradients.

Total variation and tight frames have a shortcut. Their own block of ``u`` can absorb any component outside
their null space, in closed form. That leaves the null space to conjugate gradients: one step, for a constant.
"""

from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, cond, norm, zeros_like
from palmjax.core.least_squares import Descent, LinearMap, least_squares
from palmjax.solver.iteration.form import StandardForm

_MOST_ROUNDS = 8
_FEWEST_STEPS = 500


class Repaired(NamedTuple):
    """A multiplier ``u``, ``Aᴴu``, and what is left of that along the free directions."""

    u: Blocks
    Au: Array
    excess: Array


class _Round(NamedTuple):
    point: Repaired
    pull: Array
    """``Aᴴu``, but as it was when each entry was first held at zero, so that those stay held."""
    number: Array
    has_failed: Array


def _repair(
    form: StandardForm, x: Array, u: Blocks, Au: Array, steps: Array, absorber: int | None
) -> Repaired:
    A, fit, prior, misfit = form.A, form.fit, form.prior, form.misfit
    rounding = jnp.finfo(x.dtype).eps * norm(u)

    def movable(u: Blocks) -> Blocks:
        """A multiplier is zero wherever its term is flat, as on a dropped measurement."""
        return u - fit.flat_part(u)

    def movable_adjoint(r: Blocks) -> Blocks:
        return r - Blocks(misfit.ignored_part(r[0]), *fit.flat_part(r).parts[1:])

    def is_done(now: Descent) -> Array:
        return ~(now.energy > (2 * rounding) ** 2) | (now.steps >= _FEWEST_STEPS + steps)

    def improve(now: _Round) -> _Round:
        u, Au, _ = now.point
        pull = jnp.where(prior.free_part(now.pull, x, now.pull) != 0, now.pull, Au)
        held = partial(prior.free_part, x=x, pull=pull)
        free: LinearMap = held
        excess = held(Au)
        if absorber is not None:
            # If A is blind to a constant, the entries of Aᴴu sum to zero, and under a bound all must vanish.
            free, excess = A.penalties[absorber].null_part, jnp.where(now.has_failed, Au, excess)
        target = free(excess)
        last = least_squares(
            lambda z: movable_adjoint(A.apply(free(z))),
            lambda r: free(A.adjoint(movable(r))),
            zeros_like(u),
            is_done,
            gradient=target,
            bias=target,
        )
        u += movable(last.residual)
        new = A.adjoint(u)
        if absorber is not None:
            D, c, parts = A.penalties[absorber], A.scales[absorber], list(u)
            absorbed = D.preimage(new - (Au - excess))
            parts[1 + absorber] += absorbed * (1 / c)
            u, new = Blocks(*parts), new - D.adjoint(absorbed)
        has_failed = last.energy > (100 * rounding) ** 2
        return _Round(Repaired(u, new, prior.free_part(new, x, new)), pull, now.number + 1, has_failed)

    def is_unfinished(now: _Round) -> Array:
        is_hopeless = now.has_failed & ((now.number > 1) | (absorber is None))
        return (now.number == 0) | (
            (norm(now.point.excess) > 20 * rounding) & (now.number < _MOST_ROUNDS) & ~is_hopeless
        )

    if misfit.lags and misfit.knows("flat_part"):
        u = movable(u)
        Au = A.adjoint(u)
    start = _Round(Repaired(u, Au, Au), Au, jnp.int32(0), jnp.asarray(False))
    return lax.while_loop(is_unfinished, improve, start).point


def repair(form: StandardForm, x: Array, u: Blocks, Au: Array, steps: Array) -> Repaired:
    """``u`` with the free part of ``Aᴴu`` removed. It may cost about as much as the ``steps`` so far."""
    absorber, attempt = form.A.absorber, partial(_repair, form, x, u, Au, steps)
    can_absorb = absorber is None or form.fit.parts[1 + absorber].has_gap()
    return cond(can_absorb, lambda: attempt(absorber), lambda: attempt(None))
