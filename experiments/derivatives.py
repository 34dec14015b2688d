"""How right and how costly derivatives through the solver are.

    python -m experiments.derivatives [accuracy | cost] [--only NAME ...]

accuracy: the gradient of the squared error, in float32 and with default settings, against central differences
of float64 solves to a gap of 1e-8, or of 10,000 steps. A case counts if the forward and the backward
difference agree within 2 %. The differences are kept in the output folder, and used again.

cost: the processor time of a compiled gradient in all the inputs, over that of a compiled solve to tol=1e-4.
"""

import json
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import palmjax as pj
from experiments import report
from experiments.derivative_cases import CASES, Case, Draw, Shift, gaussian

SEEDS, STEP, STABLE = range(5), 1e-3, 0.02


def squared_error(case: Case, shift: Array, draw: Draw, **limits: Any) -> Array:
    found, truth = case(draw, Shift(*shift), **limits)
    return jnp.sum(jnp.abs(found - truth) ** 2)


def differences(name: str, path: Path) -> np.ndarray:
    """Forward and backward, for each seed and each input."""
    known = json.loads(path.read_text()) if path.exists() else {}
    if name not in known:
        with jax.enable_x64():
            loss = jax.jit(partial(squared_error, CASES[name], tol=1e-8, max_iter=10_000))
            shifts = STEP * np.concatenate([np.eye(4), -np.eye(4), np.zeros((1, 4))])
            values = np.array([[loss(shift, draw) for shift in shifts] for draw in map(Draw.of, SEEDS)])
        ahead, behind, here = values[:, :4], values[:, 4:8], values[:, 8:]
        known[name] = (np.stack([ahead - here, here - behind]) / STEP).tolist()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(known))
    return np.array(known[name])


def _errors(name: str, output: Path) -> np.ndarray:
    """Of each stable case: relative to itself, and relative to the length of its gradient."""
    forward, backward = differences(name, output / "derivatives.json")
    central = (forward + backward) / 2
    stable = abs(forward - backward) < STABLE * abs(central)
    gradient = jax.jit(jax.grad(partial(squared_error, CASES[name])))
    error = abs(np.array([gradient(jnp.zeros(4), Draw.of(seed)) for seed in SEEDS]) - central)
    jax.clear_caches()  # Each program takes memory mappings, of which a process has only so many.
    length = np.linalg.norm(central, axis=1, keepdims=True)
    return np.stack([error[stable] / abs(central[stable]), (error / length)[stable]])


def accuracy(names: list[str], output: Path) -> None:
    errors = {name: _errors(name, output) for name in names}
    errors["all"] = np.concatenate(list(errors.values()), 1)
    rows = [
        {"problem": name, "cases": len(own), "NaN": np.isnan(own).sum(), "over 5 %": np.sum(own > 0.05)}
        | {"median error": f"{np.nanmedian(own):.2%}", "worst": f"{np.nanmax(own):.1%}"}
        | {"worst, of the gradient's length": f"{np.nanmax(shares):.1%}"}
        for name, (own, shares) in errors.items()
    ]
    report.table(output / "derivatives_accuracy.md", rows)


def _lasso(shift: Array, draw: Draw) -> Any:
    rng = np.random.default_rng(0)
    A, x = rng.standard_normal((400, 1000)) / 20, rng.standard_normal(1000) * (rng.random(1000) < 0.05)
    b = A @ x + 0.01 * (1 + shift[0]) * rng.standard_normal(400)
    solution = pj.solve(A, b, mu=0.02 * jnp.exp(shift[1]))
    return jnp.sum((solution.x - x) ** 2)


def _objective(shift: Array, draw: Draw) -> Any:
    A, true = (pj.ops.Convolution(gaussian(w), draw.picture.shape) for w in (1.4 + shift[3], 1.2))
    b = true @ draw.picture + 0.01 * draw.noise(A.out_shape, Shift(*shift))
    return pj.solve(A, b, mu=0.005 * jnp.exp(shift[1]), prior=pj.TV((0, 1))).objective


def _field(name: str) -> Callable[[Array, Draw], Array]:
    return partial(squared_error, CASES[name], tol=1e-4, max_iter=10_000)


COSTS = {
    "TV blur, 64²": (_field("`deblur`"), 64),
    "TV blur, 256²": (_field("`deblur`"), 256),
    "CT, 64²": (_field("CT"), 64),
    "Cartesian MRI, 64²": (_field("Cartesian MRI"), 64),
    "radial MRI, 64²": (_field("radial MRI"), 64),
    "lasso, 400 × 1000": (_lasso, 8),
    "`objective` of TV blur, 64²": (_objective, 64),
}


def _processor_seconds(function: Callable[..., Array], *arguments: Any) -> float:
    start = time.process_time()
    jax.block_until_ready(function(*arguments))
    return time.process_time() - start


def cost(names: list[str], output: Path) -> None:
    rows = []
    for name in names:
        loss, side = COSTS[name]
        runs, arguments = (
            (jax.jit(loss), jax.jit(jax.grad(loss))),
            jax.device_put((np.zeros(4), Draw.of(0, side))),
        )
        times = np.array([[_processor_seconds(run, *arguments) for run in runs] for _ in range(4)])
        solve, gradient = np.median(times[1:], 0)
        rows.append(
            {"problem": name, "solve, s": f"{solve:.3f}", "gradient, in solves": f"{gradient / solve:.1f}"}
        )
    report.table(output / "derivatives_cost.md", rows)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("part", nargs="?", choices=["accuracy", "cost"], help="default: both")
    parser.add_argument(
        "--only", nargs="+", default=[""], metavar="NAME", help="parts of the problems' names"
    )
    given = parser.parse_args()
    for part, problems in ((accuracy, CASES), (cost, COSTS)):
        names = [name for name in problems if any(word in name for word in given.only)]
        if names and given.part in (None, part.__name__):
            part(names, given.output)


if __name__ == "__main__":
    main()
