import jax
import numpy as np
from numpy.testing import assert_allclose

import palmjax as pj
from palmjax.solver.arguments import pose
from palmjax.solver.minimise import minimise
from palmjax.solver.settings import Settings
from tests.helpers import sparse_problem


def test_large_items_get_their_own_results_and_gradients_under_nested_vmap(rng, x64):
    """A complete orthonormal transform, so that the minimiser is a shrinkage."""
    A, mus = pj.ops.Hadamard(4096), np.array([0.5, 1.5])
    bs = rng.standard_normal((3, 4096))
    coefficients = np.asarray(A @ bs.T).T

    def size(b, mu):
        return abs(pj.solve(A, b, mu=mu, tol=1e-12).x).sum()

    each = jax.value_and_grad(size, argnums=1)
    sizes, slopes = jax.vmap(jax.vmap(each, (0, None)), (None, 0))(bs, mus)
    excess = np.abs(coefficients)[None] - mus[:, None, None]
    assert_allclose(sizes, np.maximum(excess, 0).sum(-1), rtol=1e-6)
    assert_allclose(slopes, -(excess > 0).sum(-1), rtol=1e-6)


def test_each_item_may_have_its_own_large_matrix(rng):
    As = rng.standard_normal((2, 50, 100)).astype(np.float32)
    x = np.eye(100, dtype=np.float32)[[3, 70]]
    solutions = jax.vmap(pj.solve)(As, np.einsum("kmn,kn->km", As, x))
    assert solutions.converged.all()
    assert_allclose(solutions.x, x, atol=1e-3)


def test_an_item_at_its_own_limit_does_not_halt_the_others(rng):
    """The values of a path each have what is left of their own budget."""
    A, _, b = sparse_problem(rng)
    problem = pose(A, b, None)
    solutions = jax.vmap(lambda limit: minimise(problem, Settings(1e-12, limit)))(np.array([7, 23]))
    assert solutions.iterations.tolist() == [7, 23]
