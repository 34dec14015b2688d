"""`run` for a stack of slices, which are spread over cores and devices, and give one report."""

from collections.abc import Callable, Generator
from contextlib import closing
from operator import itemgetter
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from palmjax.core import progress
from palmjax.core.checks import array_namespace, is_concrete
from palmjax.core.compiling import is_eager
from palmjax.core.mapping import each
from palmjax.core.placement import Devices, local_devices
from palmjax.core.processes import from_all
from palmjax.core.threads import imap
from palmjax.core.types import AnyArray, PyTree
from palmjax.solver.problem import Problem
from palmjax.solver.report import MISSING, Report
from palmjax.solver.run import Method, run

Pose = Callable[[PyTree], tuple[Problem, Method]]

_BYTES_PER_ENTRY = 256  # of a slice's work, for each entry of its image or of its data
_PER_SLICE = ("status", "iterations", "gap", "violation", "mu")


def run_stack(
    pose: Pose, slices: PyTree, *, leading: Any = 0, report: bool = False, devices: Devices | None = None
) -> tuple[AnyArray, Report]:
    """The images of all the ``slices``, which lie along the first axis of each array, and their report.

    The μ of the ``leading`` slice serves every slice that has none, and its held-out error stands
    for all, so it should hold much of the object. A slice is posed only in its turn, to bound memory.

    Args:
        devices: By default this process's own. With a cluster's, every process must make the same call.
    """
    count, devices = len(jax.tree.leaves(slices)[0]), devices or local_devices()
    slices = slices if is_concrete(leading) else jax.tree.map(jnp.asarray, slices)
    problem, method = pose(jax.tree.map(itemgetter(leading), slices))
    if not is_eager((slices, problem, method)):
        is_needed = count == 1 or report or problem.chooses_mu
        first = _result(problem, method, report) if is_needed else None
        if count == 1 and first is not None:
            return first[0][None], first[1]
        mu = first and lax.stop_gradient(first[1].mu)
        images, reports = lax.map(lambda one: _result(*_at(mu, *pose(one))), slices)
        return images, _summary(first[1] if first else reports, reports)

    others, shared = np.delete(np.arange(count), leading), None
    is_cluster, needs = len(devices) > jax.local_device_count(), _BYTES_PER_ENTRY * max(problem.A.shape)

    def posed(index: int) -> tuple[Problem, Method]:
        return _at(shared, *pose(jax.tree.map(itemgetter(index), slices)))

    def solve(index: int) -> tuple[AnyArray, Report]:
        return jax.device_get(
            _result(problem, method, report) if index == leading else _result(*posed(index))
        )

    def results() -> Generator[tuple[AnyArray, Report]]:
        nonlocal shared
        waiting = [leading, *others]
        if problem.chooses_mu or is_cluster:
            yield (first := solve(waiting.pop(0)))
            shared = cast(AnyArray | None, first[1].mu)
        if not is_cluster:
            yield from imap(solve, waiting, memory=lambda _: needs, devices=devices)
            return
        if shared is not None:  # Unlike processors round differently.
            shared = np.asarray(from_all(float(shared))[0], shared.dtype)
        yield from each(_result, map(posed, waiting), devices)

    stack, each_report = np.empty(0, np.float32), {}
    with closing(results()) as found:
        for done, index in enumerate([int(leading), *others]):
            before, size = (done + report, 1) if done else (0, 1 + report)
            with progress.portion(before, count + report, _name(done, count), size):
                image, each_report[index] = next(found)
                stack = stack if done else np.empty((count, *image.shape), image.dtype)
                stack = stack.astype(np.result_type(stack, image), copy=False)  # Only some may be complex.
                stack[index] = image
                progress.tell(1)
    first_report, reports = each_report[int(leading)], [each_report[index] for index in range(count)]
    return stack, first_report if count == 1 else _summary(first_report, _stacked(reports))


def _name(done: int, count: int) -> str:
    return f"slice {done + 1} of {count}" if count > 1 else ""


def _at(mu: AnyArray | None, problem: Problem, method: Method) -> tuple[Problem, Method]:
    return problem.replace(mu=mu) if problem.chooses_mu else problem, method


def _result(problem: Problem, method: Method, report: bool = False) -> tuple[AnyArray, Report]:
    solution = run(problem, method, report=report)
    return solution.x, solution.report


def _stacked(reports: list[Report]) -> Report:
    """One report with an entry for each. Slices may differ in their method, and so in what they report."""

    def column(name: str) -> np.ndarray:
        values = [vars(report)[name] for report in reports]
        return np.stack([np.float32(MISSING) if value is None else value for value in values])

    solved = next((report for report in reports if report.method != "direct"), reports[0])
    fields = {name: column(name) for name in _PER_SLICE if vars(solved)[name] is not None}
    doubts = tuple(doubt for report in reports for doubt in report.doubts if np.any(doubt.holds))
    return solved.replace(**fields, doubts=doubts)


def _summary(leading: Report, slices: Report) -> Report:
    xp, fields = array_namespace(slices), vars(slices)
    worst = {name: fields[name].max() for name in ("iterations", "gap", "violation")}
    mu = None if slices.mu is None else xp.nanmedian(slices.mu)
    return slices.replace(
        **worst,
        status=slices.status[xp.argmax(slices.status != 0)],
        mu=mu,
        holdout=leading.holdout,
        noise=leading.noise,
        doubts=slices.doubts if leading is slices else (*leading.doubts, *slices.doubts),
        slices=slices.replace(holdout=None, noise=None, doubts=()),
    )
