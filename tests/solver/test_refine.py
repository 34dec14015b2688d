import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import palmjax as pj
from tests.helpers import normal, relative_error, sparse_problem

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("error::palmjax.ConvergenceWarning")]


def test_path_gives_the_separate_solutions_in_fewer_iterations(rng):
    A, _, b = sparse_problem(rng)
    mus = rng.permutation(np.geomspace(1e-2, 1, 30))
    together, apart = pj.path(A, b, mus, tol=1e-8), [pj.solve(A, b, mu=mu, tol=1e-8) for mu in mus]
    assert_allclose(together.x, [each.x for each in apart], atol=1e-6)
    assert together.iterations.sum() < sum(each.iterations for each in apart)


def test_the_derivative_of_a_path_is_that_of_soft_thresholding():
    b, mus = np.array([3.0, 1.5, 0.2]), np.array([1.0, 2.0, 0.1])
    slopes = jax.grad(lambda mus: pj.path(np.eye(3), b, mus, tol=1e-10).x.sum())(mus)
    assert_allclose(slopes, [-2, -1, -3], atol=1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
def test_debias_is_least_squares_on_the_support(dtype, rng):
    A, x, b = sparse_problem(rng, dtype=dtype)
    b, on = b + 0.01 * normal(rng, 50, dtype), x != 0
    refitted = pj.debias(A, b, 0.9 * x)
    assert_allclose(refitted[on], np.linalg.lstsq(A[:, on], b)[0], atol=1e-10)
    assert not refitted[~on].any()


def test_debias_in_a_basis_and_its_gradient(rng):
    A, c, _ = sparse_problem(rng)
    W = pj.ops.DCT(128)
    x, synthesis = W.H @ c, np.asarray(W.to_dense()).T[:, c != 0]
    assert relative_error(pj.debias(A, A @ x, 0.5 * x, basis=W), x) < 1e-10
    jacobian = jax.jacrev(lambda b: pj.debias(A, b, x, basis=W))(A @ x)
    assert_allclose(jacobian, synthesis @ np.linalg.pinv(A @ synthesis), atol=1e-9)


def test_reweighting_recovers_signals_that_l1_misses(rng):
    problems = [sparse_problem(rng, k=20) for _ in range(12)]

    def recovered(solve):
        return sum(relative_error(solve(A, b).x, x) < 1e-2 for A, x, b in problems)

    assert recovered(pj.reweighted) >= recovered(pj.solve) + 3


@pytest.mark.parametrize("prior", [pj.GroupL1(), pj.TV(channel_axis=1)], ids=["group", "tv"])
def test_reweighting_shrinks_less(prior):
    b = np.outer([0, 0, 0, 5, 5, 5], [1.0, 1.0])
    plain, reweighted = (solve(np.eye(6), b, mu=0.5, prior=prior).x for solve in (pj.solve, pj.reweighted))
    assert relative_error(reweighted, b) < 0.2 * relative_error(plain, b)
