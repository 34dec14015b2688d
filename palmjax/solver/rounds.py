"""Solving in rounds, as a `Rule` asks. Each starts from the last, and the solver is compiled only once."""

from functools import partial
from operator import itemgetter
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core import progress
from palmjax.core.blocks import select, zeros_like
from palmjax.core.compiling import interpreted, on_host
from palmjax.core.types import PyTree
from palmjax.solver.minimise import blank, minimise
from palmjax.solver.problem import Problem, Revision, Rule
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Solution


@interpreted()
def _revise(problem: Problem, settings: Settings, x: Array) -> tuple[Revision, PyTree]:
    return cast(Rule, problem.rule).revise(problem, settings, x)


@on_host
def _show_round(done: Array, rounds: int) -> None:
    progress.enter(int(done), rounds, f"round {done + 1} of {rounds}")


@interpreted()
def in_rounds(problem: Problem, settings: Settings) -> Solution:
    """The solution of the last round, with the iterations of all."""
    rule = cast(Rule, problem.rule)

    def revised(revision: Revision) -> tuple[Problem, Settings]:
        own = settings.replace(**revision.settings)
        if settings.for_derivative is not None and "tol" in revision.settings:
            # A round with limits of the rule's own, such as a pilot, keeps them under a derivative.
            is_users = (own.tol == settings.tol) & (own.max_iter == settings.max_iter)
            own = own.replace(
                for_derivative=select(is_users, settings.for_derivative, (own.tol, own.max_iter))
            )
        return problem.replace(**revision.problem), own

    def advance(carry: tuple[Revision, Solution], done: Array) -> tuple[tuple[Revision, Solution], PyTree]:
        _show_round(done, rule.rounds)
        solution = minimise(*revised(carry[0]), carry[1].point)
        revise = partial(_revise, problem, settings, solution.x)
        is_needed = done < max(rule.rounds - 1, 1)
        revision, findings = lax.cond(is_needed, revise, lambda: zeros_like(jax.eval_shape(revise)))
        return (revision, solution), (findings, solution.iterations)

    first = rule.first(problem, settings)
    (_, last), (findings, steps) = lax.scan(advance, (first, blank(*revised(first))), jnp.arange(rule.rounds))
    last = last.replace(iterations=steps.sum(dtype=steps.dtype))
    return rule.conclude(problem, last, jax.tree.map(itemgetter(0), findings))
