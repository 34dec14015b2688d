"""Constraints whose radius is barely above the least residual."""

import jax
import numpy as np
from numpy.testing import assert_allclose

import palmjax as pj


def test_a_radius_near_the_least_residual_is_solved_as_its_penalised_twin(rng, x64):
    A = rng.standard_normal((90, 40)) * rng.lognormal(0, 1, (90, 1))
    b = A @ np.repeat(rng.standard_normal(4), 10) + 0.05 * rng.standard_normal(90)
    twin = pj.solve(A, b, mu=0.01, prior=pj.TV(), tol=1e-8)
    assert twin.residual < 1.01 * np.linalg.norm(b - A @ np.linalg.lstsq(A, b)[0])

    def variation(delta):
        solution = pj.solve(A, b, delta=delta, prior=pj.TV(), tol=1e-8)
        return pj.TV()(solution.x), solution

    slope, solution = jax.grad(variation, has_aux=True)(twin.residual)
    assert solution.converged
    assert solution.iterations <= 2 * twin.iterations
    assert_allclose(solution.x, twin.x, atol=1e-6)
    assert_allclose(slope, -twin.residual / 0.01, rtol=1e-3)  # the multiplier of the constraint
