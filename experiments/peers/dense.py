"""Dense basis pursuit, 512 × 1,024: who recovers the signal, and how soon."""

import warnings
from functools import partial

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse

import palmjax as pj
from experiments.peers import ours
from experiments.peers.entrants import Array, Entrant, Row, Rows, Setup, distance, installed
from experiments.problems import sparse_signal

M, N = 512, 1024


def highs(A: Array, b: Array, tol: float) -> Array:
    """``x = u − v`` with ``u, v ≥ 0``. Presolve finds nothing in a dense matrix."""
    options = {"presolve": False, "ipm_optimality_tolerance": tol, "run_crossover": "off"}
    with warnings.catch_warnings(action="ignore"):  # SciPy warns that it hands the last option on
        parts = scipy.optimize.linprog(
            np.ones(2 * N), A_eq=np.hstack([A, -A]), b_eq=b, method="highs-ipm", options=options
        ).x
    return np.zeros(N) if parts is None else parts[:N] - parts[N:]


def clarabel(A: Array, b: Array, tol: float) -> Array:
    """``−t ≤ x ≤ t``, which holds the dense matrix only once."""
    import clarabel

    settings, eye = clarabel.DefaultSettings(), scipy.sparse.eye(N)
    settings.verbose, settings.direct_solve_method = False, "faer"
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = tol
    constraints = scipy.sparse.bmat([[A, None], [eye, -eye], [-eye, -eye]], "csc")
    cones = [clarabel.ZeroConeT(M), clarabel.NonnegativeConeT(2 * N)]
    costs = scipy.sparse.csc_matrix((2 * N, 2 * N)), np.repeat([0.0, 1.0], N)
    solver = clarabel.DefaultSolver(*costs, constraints, np.r_[b, np.zeros(2 * N)], cones, settings)
    return np.array(solver.solve().x[:N])


def lars(A: Array, b: Array, tol: float) -> Array:
    """Down to ``μ = tol``. The data is scaled up, since the path ends at an absolute level."""
    from sklearn.linear_model import lars_path

    with warnings.catch_warnings(action="ignore"):
        options = {"method": "lasso", "max_iter": 10 * M, "return_path": False}
        return lars_path(A, 1e3 * b, alpha_min=1e3 * tol / M, **options)[2] / 1e3


def omp(A: Array, b: Array, tol: float) -> Array:
    from sklearn.linear_model import orthogonal_mp

    with warnings.catch_warnings(action="ignore"):
        return orthogonal_mp(A, b, tol=float(tol**2 * (b @ b)))


def row(nonzeros: int, signs: bool) -> Row:
    rng = np.random.default_rng(0)
    A, signal = rng.standard_normal((M, N)), sparse_signal(rng, N, nonzeros)
    A, signal = A / np.linalg.norm(A, axis=0), np.sign(signal) if signs else signal
    b, sklearn = A @ signal, installed("scikit-learn")
    solve = partial(pj.solve, pj.ops.Matrix(A.astype(np.float32)), jnp.asarray(b, np.float32))
    entrants = [
        ours.entrant(solve),
        *(
            Entrant(
                name,
                dtype,
                sklearn,
                [1e-4, 1e-5, 1e-6],
                partial(run, np.asfortranarray(A, dtype), b.astype(dtype)),
            )
            for name, run in (("LARS", lars), ("OMP", omp))
            for dtype in ("float64", "float32")
        ),
        Entrant(
            "HiGHS", "interior point", f"in SciPy {installed('scipy')}", [1e-5, 1e-8], partial(highs, A, b)
        ),
        Entrant("Clarabel", "faer", installed("clarabel"), [1e-5, 1e-8], partial(clarabel, A, b)),
    ]
    return Row(b, "relative error", 1e-4, partial(distance, reference=signal), entrants)


def rows(_: Setup) -> Rows:
    cases = (64, False), (180, False), (180, True)
    return {f"{k} non-zeros, {'±1' if signs else 'normal'}": partial(row, k, signs) for k, signs in cases}
