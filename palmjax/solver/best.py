"""The best point that a solve has met, which it returns if it ends without a certificate."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import Blocks, safe_divide, select
from palmjax.iteration.problem import Problem
from palmjax.solver.certificate import Certificate, objective_of, violation_of


class Candidate(NamedTuple):
    """Points rank by their violation until that is within ``tol``, and then by their objective."""

    x: Array
    violation: Array
    objective: Array

    @classmethod
    def at_start(cls, problem: Problem, x: Array, residual: Blocks, tol: Array) -> "Candidate":
        """A start outside the prior's bounds ranks last."""
        allowed = problem.misfit.prox(residual[0], float(jnp.finfo(tol.dtype).eps))
        violation = violation_of(problem, residual[0], allowed, tol)
        is_inside = not problem.prior.has_bounds or jnp.all(problem.prior.prox(x, 0.0) == x)
        return cls(x, jnp.where(is_inside, violation, jnp.inf), objective_of(problem, x, residual))

    def beats(self, other: "Candidate", tol: Array) -> Array:
        """By more than rounding: of two points that tie, the later is the more accurate."""
        mine, theirs = (jnp.maximum(each.violation, tol) for each in (self, other))
        margin = 30 * jnp.finfo(tol.dtype).eps * jnp.abs(self.objective)
        is_lower = (mine <= theirs) & ~(other.objective <= self.objective + margin)
        return jnp.isfinite(mine + self.objective) & (~(theirs <= mine) | is_lower)

    def updated(self, x: Array, certificate: Certificate, tol: Array) -> "Candidate":
        new = Candidate(x, certificate.violation, certificate.objective)
        return select(self.beats(new, tol), self, new)

    def certificate(self, last: Certificate) -> Certificate:
        """The lower bound that was found at the ``last`` point holds for this one too."""
        bound = last.objective - last.gap * jnp.abs(last.objective)
        gap = jnp.abs(safe_divide(self.objective - bound, self.objective, jnp.inf))
        gap = jnp.where(self.objective == last.objective, last.gap, gap)
        return last._replace(gap=gap, violation=self.violation, objective=self.objective)
