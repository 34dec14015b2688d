import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from scipy.sparse.linalg import aslinearoperator

import palmjax as pj
from palmjax.solver.arguments import pose
from palmjax.solver.minimise import minimise
from palmjax.solver.settings import Settings
from tests.helpers import normal, relative_error, sparse_problem

pytestmark = pytest.mark.usefixtures("x64")


def closed_form(A, b, mu, weights, x):
    """The lasso's solution, as a smooth function of its data, given the support and signs of x."""
    on = np.flatnonzero(x)
    columns = A[:, on]
    values = jnp.linalg.solve(columns.T @ columns, columns.T @ b - mu * weights[on] * np.sign(x[on]))
    return jnp.zeros(len(x)).at[on].set(values)


@pytest.mark.parametrize(("dtype", "tol", "accuracy"), [(np.float64, 1e-10, 1e-7), (np.float32, 1e-4, 2e-3)])
def test_lasso_gradients_match_the_closed_form(dtype, tol, accuracy, rng):
    A, _, b = sparse_problem(rng, m=100, n=1000, k=4, dtype=dtype)
    arguments, probe = (
        (A, b, dtype(0.05), rng.uniform(0.9, 1.1, 1000).astype(dtype)),
        normal(rng, 1000, dtype),
    )

    def solve(A, b, mu, weights):
        return pj.solve(A, b, mu=mu, prior=pj.L1(weights), tol=tol).x

    x = np.asarray(solve(*arguments))
    ours = jax.grad(lambda *a: solve(*a) @ probe, range(4))(*arguments)
    exact = jax.grad(lambda *a: closed_form(*a, x) @ probe, range(4))(*arguments)
    for gradient, expected in zip(ours, exact, strict=True):
        assert relative_error(gradient, expected) < accuracy


def test_basis_pursuit_gradient_is_the_pseudoinverse_on_the_support(rng):
    A, x, b = sparse_problem(rng)
    jacobian = jax.jacrev(lambda b: pj.solve(A, b, tol=1e-10).x[x != 0])(b)
    assert_allclose(jacobian, np.linalg.pinv(A[:, x != 0]), atol=1e-7)


@pytest.mark.parametrize(
    ("model", "make_prior", "dtype"),
    [
        ("delta", pj.L1, complex),
        ("nu", lambda weights: pj.L1(weights, nonneg=True), float),
        ("mu", lambda weights: pj.TV(weights=weights.reshape(4, 4)), float),
        ("delta", lambda weights: pj.TV((-0.5, 0.5), weights=weights.reshape(4, 4)), float),
    ],
    ids=["complex L1", "nonneg L1", "TV", "bounded TV"],
)
def test_gradients_agree_with_finite_differences(model, make_prior, dtype, rng):
    A, b, weights = normal(rng, (8, 16), dtype), normal(rng, 8, dtype), rng.uniform(0.5, 1.5, 16)

    @jax.jit
    def solve(A, b, level, weights):
        prior = make_prior(weights)
        A = A @ pj.ops.Reshape((4, 4), 16) if isinstance(prior, pj.TV) else A
        solution = pj.solve(A, b, prior=prior, tol=1e-13, max_iter=100_000, **{model: level})
        return solution.x, solution.objective

    check_grads(solve, (A, b, 0.7, weights), order=1, eps=1e-5, atol=1e-4, rtol=1e-4)


def test_gradients_through_foreign_operators_and_priors(rng):
    A, _, b = sparse_problem(rng, m=10, n=20, k=2)
    x = np.asarray(pj.solve(A, b, mu=0.1, tol=1e-10).x)
    dA, db, dmu = jax.grad(lambda *a: closed_form(*a, np.ones(20), x).sum(), range(3))(A, b, 0.1)

    def total(A, b, **options):
        return pj.solve(A, b, tol=1e-10, **{"mu": 0.1} | options).x.sum()

    def shrink(weight, v, t):
        return jnp.sign(v) * jnp.maximum(jnp.abs(v) - weight * t, 0)

    assert_allclose(jax.grad(lambda b: total(aslinearoperator(A), b))(b), db, atol=1e-7)
    assert_allclose(jax.grad(lambda A: total(pj.ops.Function(lambda x: A @ x, 20), b))(A), dA, atol=1e-7)
    assert jax.grad(lambda w: total(A, b, prior=Partial(shrink, w)))(1.0) == pytest.approx(0.1 * float(dmu))
    closed_over = jax.grad(lambda w: total(A, b, prior=lambda v, t: shrink(w, v, t)))(1.0)
    assert closed_over == pytest.approx(0.1 * float(dmu))


def test_a_singular_system_gets_its_pseudoinverse_and_a_nearly_singular_one_its_inverse():
    """With two equal columns, only the sum of their entries is determined."""

    @jax.jit
    @jax.grad
    def gradient(b, A):
        return pj.solve(A, b, mu=0.1).x[0]

    for angle in (0, 0.01, 0.1):
        A, b = np.float32([[1, 1, 0], [0, angle, 0], [0, 0, 2]]), np.float32([1, 0.4 * angle, 1])
        assert relative_error(gradient(b, A), np.linalg.pinv(A)[0]) < 0.02


def test_a_derivative_that_is_not_found_is_nan_unless_it_is_unused(rng, monkeypatch):
    monkeypatch.setattr("palmjax.solver.implicit.DERIVATIVE_STEPS", 1)
    A, _, b = sparse_problem(rng, m=11, n=20, k=3)
    start = pj.solve(A, b, mu=0.1, tol=1e-8)

    @jax.jit
    @jax.grad
    def gradient(b, weight, max_iter):
        settings = Settings(1e-6, max_iter)
        return weight * minimise(pose(A, b, None, mu=0.1), settings, start.point).x.sum()

    assert np.isfinite(gradient(b, 1.0, 100)).all()
    assert np.isnan(gradient(b, 1.0, 2)).all()
    assert_allclose(gradient(b, 0.0, 2), 0)


def test_a_linear_solve_that_is_cut_off_gives_nan_and_never_a_wrong_number(rng, monkeypatch):
    """Its residual is small long before its error is."""
    monkeypatch.setattr("palmjax.solver.implicit.DERIVATIVE_STEPS", 1)
    U, V = (np.linalg.qr(rng.standard_normal((30, 30)))[0] for _ in range(2))
    A, b = U * np.geomspace(1, 0.01, 30) @ V.T, U @ np.geomspace(1, 0.01, 30) * 100
    direction, mu = V @ np.geomspace(1, 0.003, 30), 1e-4
    start = pj.solve(A, b, mu=mu, tol=1e-10, max_iter=100_000)
    assert np.all(start.x != 0)

    @jax.jit
    @jax.grad
    def gradient(b, max_iter):
        problem = pose(aslinearoperator(A), b, None, mu=mu)  # A dense matrix would be whitened.
        return minimise(problem, Settings(1e-6, max_iter), start.point).x @ direction

    exact = np.linalg.solve(A.T, direction)
    errors = [relative_error(gradient(b, steps), exact) for steps in (9, 20, 40, 80, 160, 2000)]
    assert np.isnan(errors[0])
    assert errors[-1] < 1e-3
    assert np.nanmax(errors) < 0.02


def test_memory_of_a_gradient_does_not_grow_with_the_iterations(rng):
    A, _, b = sparse_problem(rng, m=10, n=20, k=2)

    def saved(max_iter):
        pullback = jax.eval_shape(lambda b: jax.vjp(lambda b: pj.solve(A, b, max_iter=max_iter).x, b)[1], b)
        return sum(leaf.size for leaf in jax.tree.leaves(pullback))

    assert 0 < saved(10) == saved(100_000)
