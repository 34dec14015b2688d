"""A prox ``x`` of ``v`` is right exactly when ``(v − x)/t`` is a subgradient at ``x``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import palmjax as pj
from palmjax.fits.constraints import Ball
from palmjax.fits.robust import Absolute
from palmjax.fits.squares import Squares
from palmjax.prox.calculus import InBasis, Rescaled
from palmjax.prox.norms import BoundedMagnitudes, GroupNorms, Magnitudes
from tests.helpers import normal

pytestmark = pytest.mark.usefixtures("x64")

SHAPE = (6, 3)
W = np.linspace(0.1, 30, 18).reshape(SHAPE)
B = np.ones(SHAPE)
F = np.fft.fft(np.eye(6), norm="ortho")


def inside(condition):
    return 0 if np.all(condition) else np.inf


# Each term, with the function that it stands for written out in NumPy.
TERMS = {
    "magnitudes": (lambda: Magnitudes(W), lambda x: np.sum(W * np.abs(x))),
    "groups": (lambda: GroupNorms(W[:, :1], (1,)), lambda x: W[:, 0] @ np.linalg.norm(x, axis=1)),
    "long groups": (lambda: GroupNorms(W[:1], (0,)), lambda x: W[0] @ np.linalg.norm(x, axis=0)),
    "in a basis": (lambda: InBasis(Magnitudes(W), pj.ops.FFT(SHAPE, 0)), lambda x: np.sum(W * np.abs(F @ x))),
    "rescaled": (lambda: Rescaled(Magnitudes(W), 3.0, 1 / W), lambda x: 3 * np.abs(x).sum()),
    "squares": (lambda: Squares().misfit(B).over(0.3), lambda x: np.linalg.norm(x) ** 2 / 0.6),
    "deviations": (lambda: Absolute().misfit(B).over(0.5).stretched(W), lambda x: np.sum(2 * W * np.abs(x))),
    "ball": (lambda: Ball(2.0).misfit(B), lambda x: inside(np.linalg.norm(x) <= 2 + 1e-9)),
    "ellipsoid": (
        lambda: Ball(2.0).misfit(B).stretched(W),
        lambda x: inside(np.linalg.norm(W * x) <= 2 + 1e-9),
    ),
    "real nonneg": (
        lambda: BoundedMagnitudes(W, jnp.asarray(0.0), jnp.asarray(np.inf)),
        lambda x: np.sum(W * x) + inside(x >= 0),
    ),
    "real box": (
        lambda: BoundedMagnitudes(None, jnp.asarray(0.2), jnp.asarray(1.0)),
        lambda x: inside((x >= 0.2) & (x <= 1)),
    ),
}


@jax.jit
def examine(term, v, t):
    x = term.prox(v, t)
    u = (v - x) / t
    return x, u, term.value(x), term.conjugate(u), term.gauge(u)


@pytest.mark.parametrize("name", TERMS)
@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6), log_size=st.floats(-2, 2), log_t=st.floats(-2, 2), is_complex=st.booleans()
)
def test_prox_meets_its_optimality_conditions(name, seed, log_size, log_t, is_complex):
    (make, f), rng = TERMS[name], np.random.default_rng(seed)
    dtype = complex if (is_complex and "real" not in name) or name == "in a basis" else float
    v, t = 10**log_size * normal(rng, SHAPE, dtype) * (rng.random(SHAPE) < 0.8), 10**log_t
    x, u, value, conjugate, gauge = map(np.asarray, examine(make(), v, t))
    slack = 1e-8 * (1 + np.linalg.norm(u) * (1 + np.linalg.norm(v)))

    assert value == pytest.approx(f(x), abs=slack)
    for spread in np.logspace(-3, 1, 9):
        z = np.asarray(examine(make(), x + spread * normal(rng, SHAPE, dtype), 1e-9)[0])
        assert f(z) >= f(x) + np.vdot(u, z - x).real - slack
    # Fenchel's inequality is an equality at a subgradient.
    assert gauge <= 1 + 1e-8
    assert value + conjugate == pytest.approx(np.vdot(u, x).real, abs=slack)
