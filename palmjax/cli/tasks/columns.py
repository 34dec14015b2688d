"""Running the solves of ``palmjax solve``, and describing each."""

import warnings
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

import palmjax as pj
from palmjax.cli.runtime.batches import Batched, batch_size
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.jobs import Row
from palmjax.cli.runtime.terminal import Terminal, counted
from palmjax.cli.tasks.system import System
from palmjax.core.types import PyTree, Scalar
from palmjax.ops.base import Operator
from palmjax.priors.base import Prior

_FIGURES = ("iterations", "gap", "violation", "residual", "objective")
_MOST_COLUMNS = 64
_MOST_VALUES = 2**24


@dataclass(frozen=True)
class Method:
    """The options that say how to solve."""

    fit: dict[str, float]
    tol: float
    max_iter: int
    rounds: int
    debias: bool
    history: bool


def solve_columns(
    system: System, method: Method, terminal: Terminal
) -> tuple[list[np.ndarray], list[Row], list[np.ndarray]]:
    """For each independent solve: its ``x``, its figures, and any history."""
    if method.debias and system.basis is not None and not system.basis.orthonormal_rows:
        raise UsageError("--debias needs dct, fft, hadamard or an orthogonal wavelet as the --basis")
    problems = [system.b] if system.joint else list(system.b.T)
    size = batch_size(system.column_values, _MOST_COLUMNS, _MOST_VALUES)
    compute, results = Batched(partial(_solve, method)), []
    title = f"Solving {counted(system.count, 'column')}" if system.count > 1 else "Solving"
    with (
        warnings.catch_warnings(),
        terminal.progress(title, len(problems) if len(problems) > size else None) as advance,
    ):
        warnings.simplefilter("ignore", pj.ConvergenceWarning)  # Its advice is for Python.
        for start in range(0, len(problems), size):
            batch = problems[start : start + size]
            results += compute(batch, system.A, system.prior, system.basis, method.fit, method.tol)
            advance(len(batch))
    histories = [each["history"] for each in results if each["history"] is not None]
    return [each["x"] for each in results], [_describe(each) for each in results], histories


def _solve(
    method: Method,
    A: Operator,
    prior: Prior,
    basis: Operator | None,
    fit: dict[str, PyTree],
    tol: Scalar,
    b: Array,
) -> dict[str, Any]:
    common = {"prior": prior, "tol": tol, "max_iter": method.max_iter, **fit}
    if method.rounds:
        solution = pj.reweighted(A, b, rounds=method.rounds, **common)
    else:
        solution = pj.solve(A, b, history=method.history, **common)
    result = {name: getattr(solution, name) for name in ("x", "history", "status", *_FIGURES)}
    if method.debias:
        result["x"] = pj.debias(A, b, solution.x, basis=basis)
        result["residual"] = jnp.linalg.norm(A @ result["x"] - b)
    sizes = jnp.abs(result["x"] if basis is None else basis @ result["x"])
    # Entries that the prior zeroes are exact. Coefficients come back through a transform, so theirs are not.
    floor = 0 if basis is None else jnp.maximum(tol, 1e-12) * sizes.max()
    return result | {"nonzeros": jnp.sum(sizes > floor), "size": sizes.size}


def _describe(result: dict[str, Any]) -> Row:
    status = pj.Status(int(result["status"]))
    figures = {name: np.asarray(result[name]).item() for name in (*_FIGURES, "nonzeros", "size")}
    return {"status": status.name.lower(), "converged": status == pj.Status.CONVERGED, **figures}
