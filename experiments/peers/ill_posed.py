"""CT and deblurring by total variation, with pixels between 0 and 1. Every solver has the same objective."""

import itertools
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.signal

import palmjax as pj
from experiments.peers import ours, references, workers
from experiments.peers.cache import fingerprint
from experiments.peers.entrants import Array, Entrant, Row, Rows, See, Setup, installed, iterations
from experiments.peers.foreign.projector import astra_projector
from experiments.peers.operators import Linear
from experiments.photographs import photograph

SIDE, VIEWS, DETECTORS = 128, 45, 182
ACCURACY = 1e-3


class Problem(NamedTuple):
    """``TV(x) + ‖Ax − b‖²/(2μ)`` for ``0 ≤ x ≤ 1``."""

    A: Linear
    b: Array
    mu: float

    def objective(self, x: Array) -> float:
        x = np.clip(references.double(x).reshape(SIDE, SIDE), 0, 1)
        slopes = (np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in (0, 1))
        return float(np.hypot(*slopes).sum() + np.sum((self.A.apply(x) - self.b) ** 2) / (2 * self.mu))

    def bound(self, y: Array, field: Array) -> float:
        """The dual objective, which lies below the optimum for any multiplier and any field of slopes."""
        down, across = field / np.maximum(np.hypot(*field), 1)
        divergence = np.diff(down[:-1], axis=0, prepend=0, append=0)
        divergence += np.diff(across[:, :-1], axis=1, prepend=0, append=0)
        pull = self.A.adjoint(y) + divergence
        return float(np.vdot(y, self.b) - self.mu / 2 * np.vdot(y, y) - np.maximum(pull, 0).sum())

    def norm(self) -> float:
        x = np.ones((SIDE, SIDE))
        for _ in range(20):
            x = self.A.adjoint(self.A.apply(x / np.linalg.norm(x)))
        return 1.01 * float(np.linalg.norm(x)) ** 0.5


def _by_pylops(problem: Problem, norm: float, sigma: float) -> Entrant:
    """PyProximal's primal–dual method, on the operator and the differences, each scaled to norm 1."""
    A, b = problem.A, np.float32(problem.b.ravel() / norm)

    def run(count: int, see: See | None = None) -> Array:
        import pylops
        import pyproximal

        data = pylops.FunctionOperator(
            lambda x: A.apply(x.reshape(SIDE, SIDE)).ravel() / norm,
            lambda y: A.adjoint(y.reshape(problem.b.shape)).ravel() / norm,
            b.size,
            SIDE**2,
            dtype="float32",
        )
        slopes = pylops.Gradient((SIDE, SIDE), sampling=8**0.5, kind="forward", dtype="float32")
        terms = [pyproximal.L2(b=b), pyproximal.L21(2, 8**0.5 * problem.mu / norm**2)]
        counts = itertools.count(1)
        return pyproximal.optimization.primaldual.PrimalDual(
            pyproximal.Box(0, 1),
            pyproximal.VStack(terms, nn=[b.size, 2 * SIDE**2]),
            pylops.VStack([data, slopes]),
            np.zeros(SIDE**2, np.float32),
            tau=0.9 / sigma,  # The two blocks are large at opposite ends of the spectrum.
            mu=sigma,
            niter=count,
            callback=(lambda x: see(next(counts), lambda: x)) if see else None,
        )

    efforts, version = iterations(), installed("pyproximal") and installed("pylops")
    return Entrant("PyLops", f"primal–dual, σ = {sigma:g}", version, efforts, run, partial(run, efforts[-1]))


def row(
    setup: Setup, instrument: Callable[[], tuple[Any, Linear, dict[str, Any]]], noise: float, mu: float
) -> Row:
    (operator, A, description), image = instrument(), photograph("camera", SIDE)
    clean = A.apply(image)
    b = (clean + noise * np.random.default_rng(0).standard_normal(clean.shape)).astype(np.float32)
    problem, solve = Problem(A, b, mu), partial(pj.solve, operator, mu=mu, prior=pj.TV((0, 1)))

    def verified_optimum() -> Array:
        """ASTRA rounds too coarsely for a duality gap, so the products here are ours, in float64."""
        exact = problem._replace(
            A=Linear(lambda x: np.asarray(operator @ x), lambda y: np.asarray(operator.H @ y))
        )
        with jax.enable_x64():
            solution = solve(references.double(b), tol=ACCURACY / 30, max_iter=50_000)
            x, (y, *field) = np.asarray(solution.x), map(np.asarray, jax.tree.leaves(solution.multipliers))
            references.require(1 - exact.bound(y, np.array(field)) / exact.objective(x), ACCURACY / 10)
        return np.array(problem.objective(x))

    optimum, norm = (
        float(setup.cache.array(("ill-posed", fingerprint(b), mu), verified_optimum)),
        problem.norm(),
    )

    def by_scico(method: str, step: float) -> Entrant:
        given = description | {"b": b, "side": SIDE, "mu": mu, "norm": norm, "method": method, "step": step}
        settings = f"{method}, {'ρ' if method == 'ADMM' else 'σ'} = {step:g}"
        return workers.entrant("SCICO", settings, setup.pythons["scico"], "scico_bounded", given)

    entrants = [
        ours.entrant(partial(solve, jnp.asarray(b))),
        *(by_scico("PDHG", sigma) for sigma in (0.03, 0.01, 0.1)),
        *(by_scico("ADMM", rho) for rho in (0.01, 0.003)),
        *(_by_pylops(problem, norm, sigma) for sigma in (0.03, 0.01, 0.1)),
    ]
    return Row(
        b, "relative objective", ACCURACY, lambda x: problem.objective(x) / optimum - 1, entrants, cap=10
    )


def tomography() -> tuple[Any, Linear, dict[str, Any]]:
    angles = np.linspace(0, np.pi, VIEWS, endpoint=False)
    A = Linear(*astra_projector(SIDE, angles, DETECTORS))
    return pj.ops.Radon((SIDE, SIDE), angles, DETECTORS), A, {"angles": angles}


def defocus() -> tuple[Any, Linear, dict[str, Any]]:
    disc = np.hypot(*np.ogrid[-4:5, -4:5]) <= 4
    kernel = (disc / disc.sum()).astype(np.float32)
    A = Linear(*(partial(scipy.signal.fftconvolve, in2=kernel, mode=mode) for mode in ("valid", "full")))
    return pj.ops.Convolution(kernel, (SIDE, SIDE), "valid"), A, {"kernel": kernel}


def rows(setup: Setup) -> Rows:
    return {
        f"CT, {SIDE}², {VIEWS} views": partial(row, setup, tomography, 0.3, 1.0),
        f"defocus, {SIDE}²": partial(row, setup, defocus, 0.01, 5e-4),
    }
