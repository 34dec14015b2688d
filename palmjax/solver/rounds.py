"""Solving in rounds, as a `Rule` asks. Each starts from the last, and the solver is compiled only once."""

from operator import itemgetter
from typing import cast

import jax
from jax import Array, lax

from palmjax.core import progress
from palmjax.core.blocks import zeros_like
from palmjax.core.compiling import compiled
from palmjax.core.types import PyTree
from palmjax.solver.minimise import minimise, runs_on_host
from palmjax.solver.problem import Problem, Revision, Rule
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Point, Solution


def _rule(problem: Problem) -> Rule:
    return cast(Rule, problem.rule)


@compiled()
def _first(problem: Problem, settings: Settings) -> Revision:
    return _rule(problem).first(problem, settings)


@compiled()
def _revise(problem: Problem, settings: Settings, x: Array) -> tuple[Revision, PyTree]:
    return _rule(problem).revise(problem, settings, x)


@compiled()
def _conclude(problem: Problem, last: Solution, findings: PyTree, steps: PyTree) -> Solution:
    return _rule(problem).conclude(problem, last.replace(iterations=sum(steps)), findings)


def _solve(problem: Problem, settings: Settings, revision: Revision, start: Point | None) -> Solution:
    return minimise(problem.replace(**revision.problem), settings.replace(**revision.settings), start)


@compiled()
def _traced(problem: Problem, settings: Settings) -> Solution:
    def advance(carry: tuple[Revision, Solution], _: None) -> tuple[tuple[Revision, Solution], PyTree]:
        solution = _solve(problem, settings, carry[0], carry[1].point)
        revision, findings = _revise(problem, settings, solution.x)
        return (revision, solution), (findings, solution.iterations)

    first = _first(problem, settings)
    nothing = zeros_like(jax.eval_shape(_solve, problem, settings, first, None))
    (_, last), (findings, steps) = lax.scan(advance, (first, nothing), length=_rule(problem).rounds)
    return _conclude(problem, last, jax.tree.map(itemgetter(0), findings), steps)


def in_rounds(problem: Problem, settings: Settings) -> Solution:
    """The solution of the last round, with the iterations of all."""
    if not runs_on_host(problem, settings):
        return _traced(problem, settings)
    revision, start, rounds = _first(problem, settings), None, _rule(problem).rounds
    findings, steps = [], []
    for done in range(rounds):
        with progress.portion(done, rounds, f"round {done + 1} of {rounds}"):
            last = _solve(problem, settings, revision, start)
        start = last.point
        steps.append(last.iterations)
        if done + 1 < max(rounds, 2):
            revision, found = _revise(problem, settings, last.x)
            findings.append(found)
    return _conclude(problem, last, findings[0], steps)
