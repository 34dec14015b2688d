"""The paper's iteration: a fixed number of steps in one ``lax.scan``."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.types import PyTree
from palmjax.solver.iteration.form import StandardForm
from palmjax.solver.iteration.step import Iterate, step


class StepRecord(NamedTuple):
    """The objective and ``‖Ax − b‖₂`` after each step."""

    objective: Array
    residual: Array


class State(NamedTuple):
    """The signal ``x``, and the residual ``r`` and multiplier ``y`` of the measurements."""

    x: Array
    r: Array
    y: Array
    history: PyTree = None


def scan(
    form: StandardForm,
    start: Iterate,
    schedules: dict[str, Array],
    observe: Callable[[Iterate, Array], PyTree],
) -> State:
    """One step for each entry of the schedules of β, τ and γ, keeping what ``observe`` makes of each."""

    def advance(carry: tuple[Iterate, Array], parameters: dict[str, Array]) -> tuple[PyTree, PyTree]:
        iterate, (r, *_) = step(form, carry[0], **parameters)
        return (iterate, r[0]), observe(iterate, r[0])

    (last, r), history = lax.scan(advance, (start, jnp.zeros_like(form.data)), schedules)
    return State(last.x, r, last.y[0], history)
