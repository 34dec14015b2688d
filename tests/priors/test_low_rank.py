import cvxpy as cp
import jax
import numpy as np
import pytest

import palmjax as pj
from tests.helpers import normal, relative_error


def shrink(matrix, t):
    U, s, Vh = np.linalg.svd(matrix, full_matrices=False)
    return U * np.maximum(s - t, 0) @ Vh


def test_patches_that_do_not_divide_the_image_are_cut_at_its_edge(rng):
    x = normal(rng, (7, 3, 5), np.complex64)
    term, expected, total = pj.LowRank(1, (4, 2)).split(x.shape).direct, np.empty_like(x), 0
    for where in (np.s_[i : i + 4, :, j : j + 2] for i in (0, 4) for j in (0, 2, 4)):
        patch = x[where].transpose(1, 0, 2)
        expected[where] = shrink(patch.reshape(3, -1), 1.5).reshape(patch.shape).transpose(1, 0, 2)
        total += np.linalg.norm(patch.reshape(3, -1), "nuc")
    assert relative_error(term.prox(x, 1.5), expected) < 1e-5
    assert pj.LowRank(1, (4, 2))(x) == pytest.approx(total, rel=1e-5)


@pytest.mark.parametrize("values", [(3, 3, 3), (2, 0.5, 0.5), (2, 0, 0), (0, 0, 0), (4, 2, 0.3)])
@pytest.mark.parametrize("shape", [(3, 5), (5, 3)])
def test_slope_matches_differences_where_singular_values_repeat(rng, x64, values, shape):
    U, _, Vh = np.linalg.svd(normal(rng, shape, complex), full_matrices=False)
    X, change, term = U * values @ Vh, normal(rng, shape, complex), pj.LowRank().split(shape).direct
    expected = (shrink(X + 1e-6 * change, 1 + 1e-6) - shrink(X - 1e-6 * change, 1 - 1e-6)) / 2e-6
    np.testing.assert_allclose(jax.jvp(term.prox, (X, 1.0), (change, 1.0))[1], expected, atol=1e-7)


def test_the_certificate_holds_against_cvxpy(rng):
    A, truth = normal(rng, (30, 48)) / 6, normal(rng, (8, 1)) @ normal(rng, (1, 6))
    b, X = A @ truth.ravel() + 0.05 * normal(rng, 30), cp.Variable((8, 6))
    best = cp.Problem(cp.Minimize(cp.normNuc(X) + cp.sum_squares(A @ cp.vec(X, order="C") - b) / 0.2)).solve(
        cp.CLARABEL
    )
    solution = pj.solve(A @ pj.ops.Reshape((8, 6), 48), b, mu=0.1, prior=pj.LowRank())
    assert solution.converged
    assert -1e-6 < solution.objective / best - 1 <= solution.gap + 1e-6


def test_gradient_of_a_solve_at_a_multiple_of_the_identity():
    """Denoising ``3·I`` gives ``(3 − μ)·I``, whose trace has slope ``I`` in the data."""

    def trace(b):
        return pj.solve(pj.ops.Identity((4, 4)), b, mu=1.0, prior=pj.LowRank(), tol=1e-6).x.trace()

    np.testing.assert_allclose(jax.grad(trace)(3 * np.eye(4, dtype=np.float32)), np.eye(4), atol=1e-3)


def test_bad_input():
    with pytest.raises(ValueError, match="one size for each of the 2 axes"):
        pj.LowRank(patch=(2, 2, 2))(np.ones((3, 4, 4)))
    with pytest.raises(ValueError, match="needs an axis besides"):
        pj.LowRank()(np.ones(3))
