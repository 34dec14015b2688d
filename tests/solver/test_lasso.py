"""Wide lassos, whose certificates are checked by a duality gap in NumPy."""

from operator import itemgetter

import jax
import numpy as np
import pytest
from sklearn.linear_model import Lasso, lasso_path

import palmjax as pj
from palmjax.solver.arguments import pose
from palmjax.solver.lasso import WorkingSet, set_sizes
from palmjax.solver.minimise import minimise
from palmjax.solver.settings import Settings

M, N = 96, 1024


def lasso(rng, nonzeros=6, correlation=0.0, dtype=np.float32):
    A = rng.standard_normal((M, N))
    for column in range(1, N):
        A[:, column] += correlation * A[:, column - 1]
    A = A * np.exp(2j * np.pi * rng.random(A.shape)) if dtype == np.complex64 else A
    b = A[:, rng.choice(N, nonzeros)] @ rng.standard_normal(nonzeros) + 0.05 * rng.standard_normal(M)
    return A.astype(dtype), b.astype(dtype)


def true_gap(A, b, mu, solution, weights=1.0, nonneg=False):
    A, b, x, y = (np.asarray(each, complex) for each in (A, b, solution.x, solution.y))
    pull = (A.conj().T @ y).real if nonneg else abs(A.conj().T @ y)
    y = y / max((pull / weights).max(), 1)
    primal = np.sum(weights * abs(x)) + np.linalg.norm(A @ x - b) ** 2 / (2 * mu)
    return 1 - (np.vdot(y, b).real - mu * np.linalg.norm(y) ** 2 / 2) / primal


@pytest.mark.parametrize("kind", ["plain", "weighted", "nonneg", "complex"])
def test_the_reported_gap_bounds_that_of_the_whole_problem(kind, rng):
    weights = rng.uniform(0.5, 2, N) if kind == "weighted" else 1.0
    prior, certified = pj.L1(weights, nonneg=kind == "nonneg"), 0
    for nonzeros, correlation, share, tol, scale in [
        (6, 0, 0.2, 1e-4, 1),
        (6, 0.9, 0.05, 1e-4, 1e12),
        (20, 0, 0.1, 0.3, 1e-12),
        (20, 0.9, 0.02, 0.1, 1),
        (90, 0, 1e-3, 1e-3, 1),
        (6, 0, 3, 1e-4, 1),
    ]:
        A, b = lasso(rng, nonzeros, correlation, np.complex64 if kind == "complex" else np.float32)
        b, mu = scale * b, share * scale * float(abs(A.conj().T @ b).max())
        problem = pose(A, b, prior, mu=mu)
        settings = Settings(tol, 10_000)
        assert set_sizes(problem, settings) == [64]
        solution = minimise(problem, settings, None, search=WorkingSet(64))
        assert true_gap(A, b, mu, solution, weights, kind == "nonneg") <= solution.gap + 3e-6
        assert solution.converged == (solution.gap <= tol)
        certified += solution.converged
    assert certified >= 4


@pytest.mark.parametrize("rows", [M - 1, M - 2, M - 4])
def test_a_working_set_is_gathered_from_any_number_of_rows(rows, rng):
    A, b = (each[:rows] for each in lasso(rng))
    mu = 0.2 * float(abs(b @ A).max())
    problem = pose(A, b, pj.L1(), mu=mu)
    solution = minimise(problem, Settings(1e-4, 10_000), None, search=WorkingSet(64))
    assert solution.converged
    assert true_gap(A, b, mu, solution) <= 1e-4


def test_a_path_outgrows_the_working_set_and_agrees_with_scikit_learn(rng):
    A, b = lasso(rng, 30)
    mus = np.array([0.002, 2, 0.5, 0.1]) * abs(b @ A).max()
    path = pj.path(A, b, mus)
    assert path.converged.all()
    assert np.count_nonzero(path.x[0]) > 64 > np.count_nonzero(path.x[3])
    for mu, objective in zip(mus, path.objective, strict=True):
        x = (
            Lasso(mu / M, fit_intercept=False, tol=1e-9, max_iter=10**5)
            .fit(np.float64(A), np.float64(b))
            .coef_
        )
        assert objective == pytest.approx(abs(x).sum() + np.sum((A @ x - b) ** 2) / (2 * mu), rel=1e-4)
    np.testing.assert_allclose(pj.solve(A, b, mu=mus[0]).objective, path.objective[0], rtol=1e-4)


def test_values_that_share_a_working_set_each_have_a_true_certificate(rng):
    A, b = lasso(rng, 30)
    A += np.roll(A, 1, axis=1)  # so that columns leave the support, too
    mus = np.geomspace(1, 0.01, 27) * abs(b @ A).max()
    path = pj.path(A, b, mus, tol=1e-3)
    best = lasso_path(np.float64(A), np.float64(b), alphas=mus / M, tol=1e-9, max_iter=10**5)[1].T
    ours, optima = (
        abs(X).sum(1) + ((X @ A.T - b) ** 2).sum(1) / (2 * mus) for X in (np.float64(path.x), best)
    )
    assert path.converged.all()
    assert (1 - optima / ours <= path.gap + 1e-6).all()
    np.testing.assert_allclose(path.mu, mus, rtol=1e-6)


def test_transformations_and_problems_without_a_gap_take_the_whole_matrix(rng):
    A, b = lasso(rng)
    np.testing.assert_allclose(
        jax.jit(lambda b: pj.solve(A, b, mu=9.0).x)(b), pj.solve(A, b, mu=9.0).x, atol=1e-3
    )
    for problem in (
        pose(A, b, None, mu=0.0),
        pose(A, b, pj.L1(np.arange(N)), mu=1.0),
        pose(A, b, None, delta=1.0),
    ):
        assert not set_sizes(problem, Settings(1e-4, 10_000))


def test_correlated_columns_outgrow_each_set_in_turn_with_true_certificates(rng):
    A = rng.standard_normal((300, N), np.float32)
    A = A + np.roll(A, 1, 1) + np.roll(A, 2, 1)
    b = A[:, rng.choice(N, 40)] @ np.float32(rng.standard_normal(40)) + np.float32(rng.standard_normal(300))
    mus = np.geomspace(0.5, 5e-4, 24) * abs(b @ A).max()
    problem = pose(A, b, None, mu=1.0)
    assert set_sizes(problem, Settings(1e-3, 10_000)) == [64, 256]
    path = pj.path(A, b, mus, tol=1e-3)
    supports = np.count_nonzero(path.x, axis=1)
    assert supports[0] < 64 < supports[12] < 230 < 256 < supports[-1]
    for index in range(1, 24, 2):
        mu = mus[index]
        for solution in (jax.tree.map(itemgetter(index), path), pj.solve(A, b, mu=mu, tol=1e-3)):
            x = np.float64(solution.x)
            assert solution.converged
            assert true_gap(A, b, mu, solution) <= 1e-3 + 3e-6
            assert solution.residual == pytest.approx(np.linalg.norm(A @ x - b), rel=1e-2)
            assert solution.objective == pytest.approx(
                abs(x).sum() + np.sum((A @ x - b) ** 2) / (2 * mu), rel=1e-4
            )


def test_a_path_that_ends_at_zero_ends_with_an_exact_fit(rng):
    A, _ = lasso(rng)
    x = np.float32(np.arange(N) % 200 == 7)
    path = pj.path(A, A @ x, [30.0, 0.0, 3.0])
    assert path.converged.all()
    np.testing.assert_array_equal(path.mu, [30, 0, 3])
    np.testing.assert_allclose(path.x[1], x, atol=1e-3)
    np.testing.assert_allclose(path.violation[1], path.residual[1] / np.linalg.norm(A @ x), atol=2e-7)


def test_an_offset_stays_in_the_residual(rng):
    A, b = lasso(rng)
    A, b, mu = A + 0.3, b + 5, 20.0
    solution = pj.solve(A, b, mu=mu, fit=pj.fits.Squares(offset=True))
    np.testing.assert_allclose(solution.x, Lasso(mu / M, tol=1e-8).fit(np.float64(A), b).coef_, atol=2e-3)
    assert solution.residual == pytest.approx(np.linalg.norm(A @ solution.x - b), rel=1e-4)
