"""The dense lasso, 1,000 × 4,000, with one right-hand side or 256, and along a path of μ."""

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
CORRELATION = 0.9  # of neighbouring columns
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


def _data(count: int, correlation: float) -> tuple[Array, Array, Array, float]:
    """The matrix in both precisions, right-hand sides in rows, and their median μmax."""
    rng = np.random.default_rng(0)
    A = (rng.standard_normal((M, N)) / M**0.5).astype(np.float32)
    for column in range(1, N if correlation else 0):
        A[:, column] = correlation * A[:, column - 1] + (1 - correlation**2) ** 0.5 * A[:, column]
    exact = references.double(A)
    B = np.array(
        [exact @ sparse_signal(rng, N, NONZEROS) + NOISE * rng.standard_normal(M) for _ in range(count)]
    )
    return A, exact, B.astype(np.float32), float(np.median(np.abs(B @ exact).max(1)))


def row(setup: Setup, count: int, share: float, correlation: float = 0) -> Row:
    A, exact, B, largest = _data(count, correlation)
    mu = share * largest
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
        ours.entrant(on_device),
        *(_peer(peer, A, B, mu, dtype) for peer in ("scikit-learn", "celer", "skglm") for dtype in dtypes),
    ]
    return Row(B, "relative objective", 1e-4, lambda X: float((objectives(X) / optima).max() - 1), entrants)


def _peers_path(peer: str, A: Array, b: Array, mus: Array, tol: float) -> Array:
    with warnings.catch_warnings(action="ignore"):
        if peer == "celer":
            return (
                importlib.import_module(peer)
                .celer_path(A, b, "lasso", alphas=mus / M, tol=tol, prune=True)[1]
                .T
            )
        options = {
            "tol": tol,
            "max_iter": 100_000,
            "check_input": False,
            "copy_X": False,
            "precompute": False,
        }
        return (
            importlib.import_module("sklearn.linear_model").lasso_path(A, b, alphas=mus / M, **options)[1].T
        )


def path_row(setup: Setup, least: float, correlation: float = 0) -> Row:
    A, exact, (b,), largest = _data(1, correlation)
    mus = np.geomspace(largest, least * largest, 50)
    lassos = [references.Lasso(Linear(exact.__matmul__, exact.__rmatmul__), b, mu) for mu in mus]

    def minimisers() -> Array:
        pairs = zip(
            lassos, *references.long_run(partial(pj.path, exact, mus=mus), b, references.GAP), strict=True
        )
        return np.array([lasso.verified(x, y) for lasso, x, y in pairs])

    def objectives(X: Array) -> Array:
        return np.array([lasso.objective(x) for lasso, x in zip(lassos, X, strict=True)])

    optima = objectives(setup.cache.array(("path", fingerprint(b), least), minimisers))
    peers = (
        Entrant(
            peer,
            "float32",
            installed(peer),
            tolerances()[4:],
            partial(_peers_path, peer, np.asfortranarray(A), b, mus.astype(A.dtype)),
        )
        for peer in ("scikit-learn", "celer")
    )
    entrants = [ours.entrant(partial(pj.path, pj.ops.Matrix(A), jnp.asarray(b), mus)), *peers]
    return Row(b, "relative objective", 1e-4, lambda X: float((objectives(X) / optima).max() - 1), entrants)


def path_rows(setup: Setup) -> Rows:
    plain = {f"50 values down to {least:g} μmax": partial(path_row, setup, least) for least in (0.01, 0.001)}
    return plain | {"correlated, down to 0.001 μmax": partial(path_row, setup, 0.001, CORRELATION)}


def rows(setup: Setup) -> Rows:
    plain = {f"μ = {share:g} μmax": partial(row, setup, 1, share) for share in (0.1, 0.01, 0.001)}
    return plain | {"correlated, μ = 0.003 μmax": partial(row, setup, 1, 0.003, CORRELATION)}


def batch_rows(setup: Setup) -> Rows:
    return {"256 right-hand sides, μ = 0.01 μmax": partial(row, setup, 256, 0.01)}
