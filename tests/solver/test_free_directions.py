"""Priors that leave directions free, which ``A`` sees only weakly: the optimum, or no certificate."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import palmjax as pj
from experiments import weakly_seen

pytestmark = pytest.mark.usefixtures("x64")
unconverged = pytest.mark.filterwarnings("ignore::palmjax.ConvergenceWarning")


@pytest.mark.parametrize("wrap", [np.diag, pj.ops.Diagonal])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_short_column_without_weight_is_fitted_exactly(wrap, dtype):
    for length in (1e-4, 1e-5, 1e-8, 1e6):
        A = wrap(np.array([1, length], dtype))
        solution = pj.solve(A, np.ones(2, dtype), mu=0.1, prior=pj.L1([1, 0]))
        assert solution.converged
        assert solution.objective == pytest.approx(0.95, rel=1e-4)


def _differences_and_a_faint_sum(e, dtype=np.float64):
    return np.array([[1, -1, 0], [0, 1, -1], [e, e, e]], dtype), np.ones(3, dtype)


@pytest.mark.parametrize("e", [1, 1e-1, 1e-3, 1e-5, 1e-8])
def test_total_variation_finds_a_constant_that_is_barely_seen(e):
    solution = pj.solve(*_differences_and_a_faint_sum(e), mu=0.1, prior=pj.TV())
    assert solution.converged
    assert solution.objective == pytest.approx(1.9, rel=1e-4)


@unconverged
@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_what_cannot_be_reached_is_not_certified_and_no_worse_than_the_start(bounds, dtype):
    for e in 10.0 ** -np.arange(1, 10):
        A, b = _differences_and_a_faint_sum(e, dtype)
        solution = pj.solve(A, b, mu=0.1, prior=pj.TV(bounds), max_iter=2000)
        x = np.asarray(solution.x, float)
        objective = np.abs(np.diff(x)).sum() + np.sum((A @ x - b) ** 2) / 0.2
        assert objective <= 15
        assert not solution.converged or objective <= 1.9 * (1 + 1e-4)


def test_single_precision_says_when_it_cannot_tell():
    with pytest.warns(pj.ConvergenceWarning, match="cannot tell in float32 whether A sees"):
        solution = pj.solve(*_differences_and_a_faint_sum(1e-8, np.float32), mu=0.1, prior=pj.TV())
    assert solution.status == pj.Status.UNDETERMINED


@pytest.mark.parametrize("bounds", [None, (0, None)])
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_constant_that_is_not_seen_at_all_does_no_harm(bounds, dtype):
    A, b = _differences_and_a_faint_sum(0, dtype)
    solution = pj.solve(A, b, mu=0.1, prior=pj.TV(bounds))
    assert solution.converged
    assert solution.objective == pytest.approx(6.9, rel=1e-4)


@pytest.mark.parametrize("bounds", [None, (0, None)])
def test_nearly_balanced_patterns_take_about_as_many_steps_as_any(rng, bounds):
    A, truth = rng.standard_normal((20, 30)), np.repeat([1.0, 3.0, 2.0], 10)
    balanced, b = A - 0.99 * A.mean(1, keepdims=True), A @ truth
    plain, solution = (pj.solve(each, b, mu=0.1, prior=pj.TV(bounds)) for each in (A, balanced))
    # With the constant as it is seen by A, the same fit is reached by another x of the same variation.
    assert solution.converged
    assert solution.objective == pytest.approx(float(plain.objective), rel=2e-4)
    assert solution.iterations <= 2 * plain.iterations


@pytest.mark.parametrize("prior", weakly_seen.PRIORS)
def test_the_gap_bounds_the_error_whenever_the_solve_ends(prior):
    is_dense = weakly_seen.PRIORS.index(prior) % 2 == 0
    for decade in (1, 4, 8):
        # Now and then CVXPY misses its own tolerance, so the first draw that it solves is taken.
        draws = (
            weakly_seen.draw("mu", prior, 10.0**-decade, np.float64, is_dense, decade + k) for k in range(5)
        )
        case, optimum = next((each, found) for each in draws if (found := each.optimum()) is not None)
        with pytest.warns(pj.ConvergenceWarning):
            early = pj.solve(case.A, case.b, max_iter=10, **case.options)
        solution = pj.solve(case.A, case.b, **case.options)
        assert solution.converged
        for each in (early, solution):
            assert 1 - optimum / case.objective(each.x) <= each.gap + 1e-7


def test_unweighted_columns_of_any_length_or_nearly_repeated(rng):
    """Against the lasso that is left when the free columns are projected out."""
    from sklearn.linear_model import Lasso

    for trial in range(140):
        A, b, free = rng.standard_normal((20, 30)), rng.standard_normal(20), 1 + trial % 5
        if trial % 2:
            A[:, :free] *= 10 ** rng.uniform(-6, 6, free)
        else:
            A[:, 1:free] = A[:, :1] + 10 ** rng.uniform(-6, -1) * A[:, 1:free]
        rest = np.linalg.qr(A[:, :free], mode="complete").Q[:, free:].T
        B, c = rest @ A[:, free:], rest @ b
        w = Lasso(1 / len(c), fit_intercept=False, tol=1e-12, max_iter=10**6).fit(B, c).coef_
        solution = pj.solve(A, b, mu=1.0, prior=pj.L1(np.arange(30) >= free))
        assert solution.converged
        assert solution.objective == pytest.approx(np.abs(w).sum() + np.sum((B @ w - c) ** 2) / 2, rel=1e-4)


def test_it_holds_under_jit_and_vmap_where_the_weights_are_traced():
    def objective(length, weight):
        A, prior = jnp.diag(jnp.stack([1.0, length])), pj.L1(jnp.stack([1.0, weight]))
        solution = pj.solve(A, jnp.ones(2), mu=0.1, prior=prior)
        return solution.objective, solution.converged

    values, converged = jax.jit(jax.vmap(objective))(jnp.array([1e-5, 1e-5, 1]), jnp.array([0.0, 1, 1]))
    assert converged.all()
    np.testing.assert_allclose(values, [0.95, 5.95, 1.9], rtol=1e-4)


@unconverged
def test_a_solve_that_is_cut_short_keeps_a_start_that_is_better(rng):
    A, b = rng.standard_normal((20, 30)), rng.standard_normal(20)
    best = pj.solve(A, b, mu=0.1, tol=1e-10)
    again = pj.solve(A, b, mu=0.1, x0=best.x, max_iter=3)
    assert again.objective <= best.objective * (1 + 1e-12)


def test_a_bare_prox_says_that_it_stopped_on_residuals():
    solution = pj.solve([[1.0]], [3.0], mu=2, prior=lambda v, t: v / (1 + t))
    assert solution.converged
    assert not solution.has_certificate
    assert "without a certificate" in solution.message
    assert pj.solve([[1.0]], [3.0], mu=2).has_certificate
