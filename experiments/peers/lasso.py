"""The dense lasso, 1,000 × 4,000, with one right-hand side or 256."""

import importlib
import warnings
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import palmjax as pj
from experiments.peers import ours, references
from experiments.peers.cache import fingerprint
from experiments.peers.clock import allowed_threads
from experiments.peers.entrants import Array, Entrant, Row, Rows, Setup, installed, tolerances
from experiments.peers.operators import Linear
from experiments.problems import sparse_signal

M, N, NONZEROS, NOISE = 1000, 4000, 100, 0.01
BATCH_LOOSEST = 0.02  # a looser gap fails on even one right-hand side, so the search skips it


def _fit(peer: str, A: Array, B: Array, mu: float, tol: float) -> Array:
    """The solutions for the rows of ``B``, by the entry point that checks and copies least."""
    alpha = mu / M  # they all divide the squares by the number of rows
    with warnings.catch_warnings(action="ignore"):
        module = importlib.import_module("sklearn.linear_model" if peer == "scikit-learn" else peer)
        if peer == "skglm":
            solver = module.solvers.AndersonCD(tol=tol * alpha, fit_intercept=False)
            fit, penalty = module.datafits.Quadratic(), module.penalties.L1(alpha)
            return np.array([solver.solve(A, b, fit, penalty, np.zeros(N, A.dtype), 0 * b)[0] for b in B])
        if peer == "celer":
            return np.array(
                [module.celer_path(A, b, "lasso", alphas=[alpha], tol=tol, prune=True)[1][:, 0] for b in B]
            )
        options = {"alphas": [alpha], "tol": tol, "max_iter": 100_000, "check_input": False, "copy_X": False}
        return np.array([module.lasso_path(A, b, precompute=False, **options)[1][:, 0] for b in B])


def _peer(peer: str, A: Array, B: Array, mu: float, dtype: Any) -> Entrant:
    """Many right-hand sides are shared among processes, one for each core."""
    A, B = np.asfortranarray(A, dtype), B.astype(dtype)

    def run(tol: float) -> Array:
        from joblib import Parallel, delayed, parallel_config

        if (jobs := min(allowed_threads(), len(B))) == 1:
            return _fit(peer, A, B, mu, tol)
        with parallel_config("loky", inner_max_num_threads=1, n_jobs=jobs, mmap_mode="c"):
            shares = (delayed(_fit)(peer, A, part, mu, tol) for part in np.array_split(B, jobs))
            return np.concatenate(Parallel()(shares))

    # Numba's code and joblib's processes cannot be reset, but they do make the first call differ.
    reset = (lambda: None) if peer == "skglm" or len(B) > 1 else None
    efforts = [tol for tol in tolerances() if len(B) == 1 or peer == "skglm" or tol <= BATCH_LOOSEST]
    return Entrant(peer, str(A.dtype), installed(peer), efforts, run, reset=reset)


def row(setup: Setup, count: int, share: float) -> Row:
    rng = np.random.default_rng(0)
    A = (rng.standard_normal((M, N)) / M**0.5).astype(np.float32)
    exact = references.double(A)
    B = np.array(
        [exact @ sparse_signal(rng, N, NONZEROS) + NOISE * rng.standard_normal(M) for _ in range(count)]
    )
    B, mu = B.astype(np.float32), share * float(np.median(np.abs(B @ exact).max(1)))
    lassos = [references.Lasso(Linear(exact.__matmul__, exact.__rmatmul__), b, mu) for b in B]

    def solve(A: Any, B: Any, **options: Any) -> pj.Solution:
        def one(b: Any) -> pj.Solution:
            return pj.solve(A, b, mu=mu, **options)

        return one(B) if B.ndim == 1 else jax.vmap(one)(B)

    def minimisers() -> Array:
        pairs = zip(lassos, *references.long_run(partial(solve, exact), B, references.GAP), strict=True)
        return np.array([lasso.verified(x, y) for lasso, x, y in pairs])

    def objectives(X: Array) -> Array:
        X = references.double(X).reshape(count, N)
        return np.abs(X).sum(1) + ((X @ exact.T - B) ** 2).sum(1) / (2 * mu)

    optima = objectives(setup.cache.array(("lasso", fingerprint(B), share), minimisers))
    on_device = partial(solve, pj.ops.Matrix(A), jnp.asarray(B.squeeze()))
    dtypes = (np.float32, np.float64) if count == 1 else (np.float32,)
    entrants = [
        ours.stopped(on_device),
        ours.certified(on_device),
        *(_peer(peer, A, B, mu, dtype) for peer in ("scikit-learn", "celer", "skglm") for dtype in dtypes),
    ]
    return Row(B, "relative objective", 1e-4, lambda X: float((objectives(X) / optima).max() - 1), entrants)


def rows(setup: Setup) -> Rows:
    return {f"μ = {share:g} μmax": partial(row, setup, 1, share) for share in (0.1, 0.01, 0.001)}


def batch_rows(setup: Setup) -> Rows:
    return {"256 right-hand sides, μ = 0.01 μmax": partial(row, setup, 256, 0.01)}
