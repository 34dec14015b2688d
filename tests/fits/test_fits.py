"""The fits' formulas, their derivatives, and a user's own fit."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import palmjax as pj
from palmjax.fits import Ball, Fit, Huber, Poisson, Squares

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.filterwarnings("error::palmjax.ConvergenceWarning")]

RNG = np.random.default_rng(0)
A, WEIGHTS = RNG.random((12, 8)), RNG.uniform(0.5, 2, 12)
B = RNG.poisson(A @ (10 * RNG.random(8))) + 1.0


def with_offset(r, weights):
    return np.sum(weights * (r - np.average(r, weights=weights)) ** 2) / 2


FITS = {
    "offset": (lambda p: Squares(WEIGHTS**p, offset=True), lambda z, p: with_offset(z - B, WEIGHTS**p)),
    "poisson": (Poisson, lambda z, p: np.sum(z + p - B * np.log(z + p))),
    "huber": (Huber, lambda z, p: scipy.special.huber(p, z - B).sum()),
}


@pytest.mark.parametrize("name", FITS)
def test_the_objective_and_its_gradients(name):
    make, formula = FITS[name]

    @jax.jit
    def solve(b, mu, parameter):
        solution = pj.solve(
            A, b, mu=mu, fit=make(parameter), prior=pj.L1(nonneg=True), tol=1e-13, max_iter=10**5
        )
        return solution.x, solution.objective

    x, objective = solve(B, 0.05, 1.5)
    assert objective == pytest.approx(x.sum() + formula(A @ np.asarray(x), 1.5) / 0.05)
    check_grads(solve, (B, 0.05, 1.5), order=1, modes=["rev"], eps=1e-4, atol=1e-3, rtol=1e-3)


class OwnPoisson(Fit):
    def prox(self, v, t, b):
        return (v - t + jnp.sqrt((v - t) ** 2 + 4 * t * b)) / 2

    def value(self, z, b):
        return jnp.sum(z - b * jnp.log(z))


def test_an_own_fit_is_solved_without_a_gap():
    ours, own = (pj.solve(A, B, mu=0.05, fit=fit, tol=1e-8) for fit in (Poisson(), OwnPoisson()))
    assert_allclose(own.x, ours.x, atol=1e-4)
    assert own.objective == pytest.approx(ours.objective)
    assert np.isnan(own.gap)
    assert_allclose(pj.palm(A, B, mu=0.05, fit=OwnPoisson(), steps=20_000).x, ours.x, atol=1e-3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"b": B - 100, "fit": Poisson(), "mu": 1}, "needs counts, but b is negative in 12 places"),
        ({"b": B * 1j, "fit": Poisson(), "mu": 1}, "real counts"),
        ({"fit": Poisson()}, "needs a weight"),
        ({"fit": Poisson(), "mu": 0}, "mu must be positive"),
        ({"fit": Poisson, "mu": 1}, "must be an instance"),
        ({"fit": Squares(), "delta": 1}, "delta and fit choose different models"),
        ({"fit": Ball(1), "mu": 1}, "takes no mu"),
        ({"fit": Squares(np.ones(5)), "mu": 1}, r"weights of the fit has shape \(5,\)"),
    ],
)
def test_bad_input_names_the_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pj.solve(**{"A": A, "b": B} | options)
