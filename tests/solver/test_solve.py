"""Inputs that break other solvers. Unless said, A is 50 × 128 and x has 8 non-zeros."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.io
import scipy.optimize
import scipy.sparse
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.sparse.linalg import LinearOperator, aslinearoperator

import palmjax as pj
from palmjax.solver.loop import kernel
from tests.helpers import normal, relative_error, sparse_problem

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("error::palmjax.ConvergenceWarning")]


def basis_pursuit(A, b):
    """The least ℓ1 norm, from SciPy's linear programming."""
    return scipy.optimize.linprog(np.ones(2 * A.shape[1]), A_eq=np.hstack([A, -A]), b_eq=b).fun


def assert_solves_lasso(A, b, mu, x, tol=1e-4):
    """The optimality conditions: Aᴴr/μ is the sign on the support, and at most 1 off it."""
    x = np.asarray(x)
    slope, on = A.conj().T @ (b - A @ x) / mu, x != 0
    assert np.abs(slope).max() <= 1 + tol
    assert_allclose(slope[on], x[on] / np.abs(x[on]), atol=tol)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("of_A", "of_x"), [(1, 1e-8), (1, 1e8), (1e5, 1), (1e-5, 1), (1e-12, 1e-12)])
def test_scale_changes_neither_answer_nor_effort(of_A, of_x, dtype, rng):
    A, x, b = sparse_problem(rng, dtype=dtype)
    plain = pj.solve(A, b)
    scaled = pj.solve(dtype(of_A) * A, dtype(of_A * of_x) * b)
    assert scaled.x.dtype == dtype
    assert relative_error(scaled.x / of_x, x) < 1e-3
    assert scaled.iterations == plain.iterations


@settings(max_examples=20)
@given(st.floats(-9, 9), st.floats(-9, 9), st.floats(-6, 6), st.sampled_from(["mu", "delta", "nu"]))
def test_every_model_is_equivariant_to_scale(log_a, log_x, log_w, model):
    A, _, b = sparse_problem(np.random.default_rng(1), m=10, n=20, k=2)
    a, s, w = 10.0**log_a, 10.0**log_x, 10.0**log_w
    factor = {"mu": a * a * s / w, "delta": a * s, "nu": a / w}[model]
    plain = pj.solve(A, b, prior=pj.L1(1.0), tol=1e-8, **{model: 0.1})
    scaled = pj.solve(a * A, a * s * b, prior=pj.L1(w), tol=1e-8, **{model: float(0.1 * factor)})
    assert relative_error(scaled.x / s, plain.x) < 1e-6


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("axis", [0, 1], ids=["rows", "columns"])
def test_very_unequal_rows_or_columns(axis, dtype, rng):
    A, x, _ = sparse_problem(rng)
    A = (A * np.expand_dims(np.logspace(-3, 3, A.shape[axis]), 1 - axis)).astype(dtype)
    b = (A @ x).astype(dtype)
    assert pj.solve(A, b).objective == pytest.approx(basis_pursuit(A, b), rel=1e-3)


def test_rounding_error_does_not_drive_the_penalty_up_until_the_solver_stalls():
    for seed in range(40):
        A, x, _ = sparse_problem(np.random.default_rng(seed))
        A = np.float32(A * np.logspace(-3, 3, A.shape[1]))
        assert pj.solve(A, np.float32(A @ x), tol=3e-4).converged


@pytest.mark.parametrize("case", ["no data", "large mu", "critical mu", "large delta", "critical delta"])
def test_zero_solutions_are_exact_with_finite_gradients(case, rng):
    A, _, b = sparse_problem(rng)
    limit = np.abs(A.T @ b).max() if "mu" in case else np.linalg.norm(b)
    model, value = "delta" if "delta" in case else "mu", limit * (2 if "large" in case else 1)
    b = b * (case != "no data")
    solution = pj.solve(A, b, **{model: value})
    assert solution.converged
    assert not solution.x.any()
    gradients = jax.grad(lambda A, b, v: pj.solve(A, b, **{model: v}).x.sum(), (0, 1, 2))(A, b, value)
    assert all(np.isfinite(gradient).all() for gradient in gradients)


def test_basis_pursuit_of_nothing():
    solution = pj.solve(np.ones((50, 128)), np.zeros(50))
    assert solution.converged
    assert not solution.x.any()


def test_real_and_complex_mix(rng):
    A, x, b = sparse_problem(rng)
    assert relative_error(pj.solve(A, (1 + 2j) * b).x, (1 + 2j) * x) < 1e-3
    assert relative_error(pj.solve(1j * A, b).x, -1j * x) < 1e-3


def test_a_complex_basis_for_a_real_unknown(rng):
    x = np.cos(2 * np.pi * 5 * np.arange(64) / 64 + 1)
    A = pj.ops.Select(rng.random(64) < 0.4)
    assert relative_error(pj.solve(A, A @ x, prior=pj.L1(basis=pj.ops.FFT(64))).x, x) < 1e-3
    real = pj.solve(A @ pj.ops.Real(64), A @ x, prior=pj.L1(basis=pj.ops.FFT(64))).x
    assert real.dtype == float
    assert relative_error(real, x) < 1e-3


def test_single_precision_is_not_widened_by_parameters(rng):
    A, _, b = sparse_problem(rng, dtype=np.float32)
    solution = pj.solve(A, b, mu=np.float64(0.1), prior=pj.L1(np.ones(128)))
    assert solution.x.dtype == solution.gap.dtype == np.float32


@pytest.mark.parametrize("convert", [np.uint8, np.uint16, np.int32, np.ndarray.tolist])
def test_integers_and_lists_count_as_their_values(convert, rng):
    A, b = rng.integers(0, 256, (50, 128)), rng.integers(128, 256, 50)
    assert pj.solve(convert(A), convert(b)).objective == pytest.approx(basis_pursuit(A, b), rel=1e-3)


def test_a_column_is_the_vector(rng):
    A, x, b = sparse_problem(rng)
    assert relative_error(pj.solve(A, b[:, None]).x, x) < 1e-3
    assert relative_error(pj.solve(A, b[:, None], prior=pj.GroupL1()).x, x[:, None]) < 1e-3


@pytest.mark.parametrize("rows", [60, 300])
def test_tall_matrices(rows, rng):
    A, b = normal(rng, (rows, 20)) * np.logspace(-1, 1, 20), normal(rng, rows)
    assert_solves_lasso(A, b, 0.5, pj.solve(A, b, mu=0.5, tol=1e-10).x)
    with pytest.warns(pj.ConvergenceWarning, match="infeasible.*use mu=, or a large enough delta="):
        assert pj.solve(A, b).status == pj.Status.INFEASIBLE
    assert relative_error(pj.solve(A, A @ np.arange(20.0), tol=1e-8).x, np.arange(20.0)) < 1e-6


@pytest.mark.parametrize("prior", [pj.L1(nonneg=True), pj.TV(bounds=(0, 1))], ids=["nonneg", "bounds"])
def test_constraints_that_contradict_the_data(prior, rng):
    with pytest.warns(pj.ConvergenceWarning, match="infeasible"):
        pj.solve(rng.random((5, 12)), -np.ones(5), delta=0.1, prior=prior)


def test_repeated_and_empty_rows_and_columns(rng):
    A, x, _ = sparse_problem(rng)
    A[1], A[2], A[:, np.argmin(np.abs(x))] = A[0], 0, 0
    assert relative_error(pj.solve(A, A @ x).x, x) < 1e-3


def test_a_large_ill_conditioned_matrix(rng):
    A, x, _ = sparse_problem(rng, m=300, n=500, k=20)
    U, _, V = np.linalg.svd(A, full_matrices=False)
    A = U * np.logspace(0, -6, 300) @ V
    assert relative_error(pj.solve(A, A @ x, tol=1e-6, max_iter=500).x, x) < 1e-5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"A": np.full((2, 3), np.nan)}, "the matrix A holds NaN"),
        ({"b": [1, np.inf]}, r"b holds NaN or infinity.*\(1,\)"),
        ({"b": np.ones(3)}, r"b has shape \(3,\), but A gives shape \(2,\)"),
        ({"mu": -1}, "mu must be zero or positive"),
        ({"mu": [1, 2]}, "mu must be one number"),
        ({"nu": 0}, "nu must be positive"),
        ({"mu": 1, "delta": 1}, "mu and delta choose different models"),
        ({"tol": -1}, "tol must be"),
        ({"max_iter": 0}, "max_iter must be at least 1"),
        ({"prior": pj.L1([1, 2])}, r"weights has shape \(2,\)"),
        ({"prior": pj.L1(basis=pj.ops.DCT(4))}, r"basis acts on shape \(4,\)"),
    ],
)
def test_bad_input_names_the_argument(changes, message):
    with pytest.raises(ValueError, match=message):
        pj.solve(**{"A": np.ones((2, 3)), "b": np.ones(2)} | changes)


def test_each_item_of_a_batch_fares_as_it_would_alone(rng):
    A, _, b = sparse_problem(rng)
    bs, mus = np.stack([b, b * np.nan, normal(rng, 50), b, 0 * b]), np.array([1e-2, 1e-2, 1e-4, -1, 1])
    batch = jax.vmap(lambda b, mu: pj.solve(A, b, mu=mu, max_iter=100))(bs, mus)
    assert [pj.Status(int(code)).name for code in batch.status] == [
        "CONVERGED", "NON_FINITE", "ITERATION_LIMIT", "NON_FINITE", "CONVERGED",
    ]  # fmt: skip
    assert "raise max_iter" in batch.message[2]
    alone = pj.solve(A, b, mu=mus[0], max_iter=100)
    assert batch.iterations[0] == alone.iterations
    assert_allclose(batch.x[0], alone.x, atol=1e-12)


def test_a_batch_shares_one_matrix(rng):
    A, bs = normal(rng, (50, 128)), normal(rng, (7, 50))
    program = jax.make_jaxpr(jax.vmap(lambda b: pj.solve(A, b, mu=0.1).x))(bs)
    assert "[7,128]" in str(program)
    assert "[7,50,128]" not in str(program)


def test_single_precision_stops_early_at_an_impossible_tolerance(rng):
    A, x, b = sparse_problem(rng, dtype=np.float32)
    with pytest.warns(pj.ConvergenceWarning, match="precision of float32.*use float64.*jax_enable_x64"):
        solution = pj.solve(A, b, tol=1e-10)
    assert solution.status == pj.Status.STALLED
    assert solution.iterations < 1000
    assert relative_error(solution.x, x) < 1e-5


def test_two_largest_singular_values_that_nearly_tie(rng):
    U, _, V = np.linalg.svd(normal(rng, (50, 128)), full_matrices=False)
    A, b = U * np.r_[1, 0.9999, np.linspace(0.98, 0.3, 48)] @ V, normal(rng, 50)
    assert_solves_lasso(A, b, 0.05, pj.solve(pj.ops.Function(lambda x: A @ x, 128), b, mu=0.05, tol=1e-9).x)


def test_a_norm_that_is_too_small_is_corrected(rng):
    class Boastful(pj.ops.Operator):
        matrix: jax.Array
        orthonormal_rows = True

        def apply(self, x):
            return self.matrix @ x

        def adjoint(self, y):
            return y @ self.matrix

    A, x, _ = sparse_problem(rng)
    operator = Boastful((128,), (50,), 1.3 * A / np.linalg.norm(A, 2))
    assert relative_error(pj.solve(operator, operator @ x).x, x) < 1e-3


def test_a_wrong_adjoint_is_an_error_or_a_status(rng):
    A, _, b = sparse_problem(rng)
    with pytest.raises(ValueError, match="fails the dot test"):
        pj.solve(LinearOperator(A.shape, matvec=A.dot, rmatvec=(2 * A.T).dot), b)
    wrong = pj.ops.Function(lambda x: A @ x, 128, adjoint=lambda y: (y @ A)[::-1])
    assert jax.jit(pj.solve)(wrong, b).status == pj.Status.WRONG_ADJOINT


@pytest.mark.parametrize("wrap", [scipy.sparse.csc_array, aslinearoperator])
def test_foreign_operators(wrap, rng):
    A, _, _ = sparse_problem(rng)
    A, b = A * (rng.random(A.shape) < 0.2), normal(rng, 50)
    assert_solves_lasso(A, b, 0.1, pj.solve(wrap(A), b, mu=0.1, tol=1e-9).x)


def test_a_biorthogonal_wavelet_is_treated_as_a_frame(rng):
    W, A, b = pj.ops.Wavelet(32, "bior2.2", 2), normal(rng, (12, 32)), normal(rng, 12)
    expected = basis_pursuit(A @ np.linalg.inv(W.to_dense()), b)
    assert pj.solve(A, b, prior=pj.L1(basis=W), tol=1e-7).objective == pytest.approx(expected, rel=1e-5)


def test_non_negative_unknowns_with_very_unequal_columns(rng):
    A, x, _ = sparse_problem(rng)
    A, x = A * np.logspace(-2, 2, 128), np.abs(x)
    expected = scipy.optimize.linprog(np.ones(128), A_eq=A, b_eq=A @ x).fun
    assert pj.solve(A, A @ x, prior=pj.L1(nonneg=True), tol=1e-6).objective == pytest.approx(
        expected, rel=1e-5
    )


def test_zero_weights_leave_entries_free(rng):
    A, _, b = sparse_problem(rng)
    weights = np.r_[np.zeros(5), np.ones(123)]
    x = np.asarray(pj.solve(A, b, mu=0.1, prior=pj.L1(weights), tol=1e-9).x)
    slope = A.T @ (b - A @ x) / 0.1
    assert np.all(np.abs(slope) <= weights + 1e-6)
    assert_allclose(slope[x != 0], (weights * np.sign(x))[x != 0], atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_optimum_of_zero_is_certified(dtype, rng):
    A = normal(rng, (10, 30), dtype)
    assert_allclose(pj.solve(A, A @ np.full(30, 0.7, dtype), prior=pj.TV()).x, 0.7, rtol=1e-4)


def test_new_values_do_not_recompile(rng, monkeypatch):
    traces = []
    certify = kernel.certify
    monkeypatch.setattr(kernel, "certify", lambda *arguments: traces.append(1) or certify(*arguments))
    live = []
    for index in range(10):
        A, _, b = sparse_problem(rng, m=11, n=23, k=2)
        assert pj.solve(A, b, mu=0.01 * (1 + index), max_iter=1000 + 10 * index).converged
        live.append(len(jax.live_arrays()))
    assert len(traces) == 1
    assert live[-1] <= live[1]


def test_warm_starts_and_history(rng):
    A, x, b = sparse_problem(rng)
    cold = pj.solve(A, b, tol=1e-8, history=True)
    checks = np.asarray(cold.history)[: cold.iterations // 10]
    assert checks[-1].tolist() == [cold.iterations, cold.gap, cold.violation]
    assert np.isnan(cold.history[len(checks)]).all()
    assert cold.y @ b == pytest.approx(np.abs(x).sum(), rel=1e-6)
    assert cold.residual == pytest.approx(np.linalg.norm(A @ cold.x - b), rel=1e-4)
    assert pj.solve(A, b, tol=1e-6, x0=cold).iterations == 10
    assert relative_error(pj.solve(A, b, x0=jnp.ones(128)).x, x) < 1e-3


@pytest.mark.parametrize(("name", "limit"), [("hard150", 600), ("hard8nz", 2000)])
def test_published_hard_problems(name, limit, data_folder):
    problem = scipy.io.loadmat(data_folder / "sparse" / f"{name}.mat")
    with pytest.warns(pj.ConvergenceWarning):
        solution = pj.solve(problem["A"], problem["b"], tol=0, max_iter=limit)
    assert relative_error(solution.x, problem["xs"].ravel()) < 1e-5


@pytest.mark.parametrize("limit", [1, 7, 23, 37])
def test_the_iteration_limit_is_met_exactly(limit, rng):
    A, _, b = sparse_problem(rng)

    def solve(b):
        return pj.solve(A, b, mu=1e-3, tol=1e-14, max_iter=limit, history=True)

    with pytest.warns(pj.ConvergenceWarning):
        alone = solve(b)
    assert alone.history[:, 0].tolist() == [*range(10, limit, 10), limit]
    batch = jax.vmap(solve)(np.stack([0 * b, b]))
    assert batch.iterations.tolist() == [0, limit]
    np.testing.assert_allclose(batch.x[1], alone.x, atol=1e-9)


@pytest.mark.parametrize("transform", [pj.ops.FFT, pj.ops.DCT])
@pytest.mark.parametrize(("shape", "axes"), [((8, 8), 0), ((66, 66), 0), ((66, 3, 66), (0, 2))])
def test_transforms_over_leading_axes_run_inside_the_loop(transform, shape, axes, rng):
    A, x = transform(shape, axes), rng.standard_normal(shape)
    assert relative_error(pj.solve(A, A @ x).x, x) < 1e-3
