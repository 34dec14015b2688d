"""Operators and priors written as the first release's manual taught. Leave their definitions as they are."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import palmjax as pj
from palmjax.prox.split import Penalty, Split
from palmjax.prox.terms import Term


class CodedExposure(pj.ops.Operator):
    masks: jax.Array

    def apply(self, frames):
        return (self.masks * frames).sum(0)

    def adjoint(self, picture):
        return self.masks.conj() * picture[None]


def prox(v, t):
    return jnp.sign(v) * jnp.maximum(abs(v) - t, 0) / (1 + t)


def value(x):
    return abs(x).sum() + (x**2).sum() / 2


class ElasticTerm(Term):
    def prox(self, v, t):
        return prox(v, t)

    def value(self, x):
        return value(x)

    def conjugate(self, u):
        return (jnp.maximum(abs(u) - 1, 0) ** 2).sum() / 2


class ElasticNet(pj.Prior):
    def split(self, shape):
        return Split(ElasticTerm())


class ElasticPenalty(pj.Prior):
    def split(self, shape):
        return Split(None, (Penalty(ElasticTerm(), pj.ops.Identity(shape)),))


def test_an_operator_gets_the_algebra(rng):
    camera = CodedExposure((4, 8, 8), (8, 8), rng.random((4, 8, 8)))
    assert pj.ops.dot_test(camera) < 1e-5
    assert (camera @ pj.ops.DCT((4, 8, 8)).H).shape == (64, 256)


@pytest.mark.parametrize("prior", [pj.Prox(prox, value), ElasticNet(), ElasticPenalty()])
def test_a_prior_is_minimised(prior, rng):
    A, x = rng.standard_normal((12, 24)), cp.Variable(24)
    b = A[:, 3] - A[:, 7]
    objective = cp.norm1(x) + cp.sum_squares(x) / 2 + cp.sum_squares(A @ x - b) / 0.2
    solution = pj.solve(A, b, mu=0.1, prior=prior)
    assert solution.converged
    assert solution.gap <= 1e-4
    assert solution.objective == pytest.approx(cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL), 2e-4)
    np.testing.assert_allclose(solution.x, x.value, atol=5e-3)
