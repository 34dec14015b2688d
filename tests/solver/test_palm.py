import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from numpy.testing import assert_allclose

import palmjax as pj
from tests.helpers import normal, relative_error, sparse_problem

pytestmark = pytest.mark.usefixtures("x64")


def transcription(A, b, mu, betas, taus, gammas):
    """The paper's equations (4), (10) and (11), in NumPy."""
    x, y = np.zeros(A.shape[1], b.dtype), np.zeros_like(b)
    for beta, tau, gamma in zip(betas, taus, gammas, strict=True):
        r = mu * beta / (1 + mu * beta) * (y / beta - (A @ x - b))
        v = x - tau * A.conj().T @ (A @ x + r - b - y / beta)
        x = np.maximum(np.abs(v) - tau / beta, 0) * np.exp(1j * np.angle(v))
        y = y - gamma * beta * (A @ x + r - b)
    return x, r, y


def unit_problem(rng, dtype, **sizes):
    A, x, _ = sparse_problem(rng, dtype=dtype, **sizes)
    A /= np.linalg.norm(A, 2)
    return A, x, A @ x


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("per_step", [False, True])
def test_agrees_with_numpy(dtype, per_step, rng):
    A, _, b = unit_problem(rng, dtype)
    spread = rng.uniform(0.8, 1, (3, 200)) if per_step else np.ones((3, 200))
    schedules = np.array([[5.0], [0.8], [1.199]]) * spread
    beta, tau, gamma = schedules if per_step else schedules[:, 0]
    state = pj.palm(A, b, mu=1e-3, beta=beta, tau=tau, gamma=gamma, steps=200)
    for ours, theirs in zip(state, transcription(A, b, 1e-3, *schedules), strict=False):
        assert_allclose(ours, theirs, rtol=0, atol=1e-10)


@pytest.mark.parametrize("dtype", [float, complex])
def test_gradients_agree_with_finite_differences(dtype, rng):
    A, _, b = unit_problem(rng, dtype, m=8, n=16, k=2)
    A[:, 3] = 0  # so that one entry is exactly zero before every shrink

    @jax.jit
    def run(A, b, mu, beta, tau, gamma, weights):
        return pj.palm(A, b, mu=mu, beta=beta, tau=tau, gamma=gamma, prior=pj.L1(weights), history=True)

    arguments = (A, b, 0.05, np.linspace(8, 12, 6), 0.8, 1.1, rng.uniform(0.5, 1, 16))
    assert 0 < np.count_nonzero(run(*arguments).x) < 16
    check_grads(run, arguments, order=1, eps=1e-6)


@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("prior", [pj.L1(), pj.TV(), pj.GroupL1()], ids=lambda prior: type(prior).__name__)
def test_gradients_at_zero_data(dtype, prior, rng):
    A, _, _ = unit_problem(rng, dtype, m=8, n=16, k=2)
    run = jax.jit(lambda b: pj.palm(A, b, mu=0.1, beta=3.0, tau=0.4, steps=5, prior=prior)[:3])
    check_grads(run, (np.zeros(8, dtype),), order=1, eps=1e-6)


@pytest.mark.parametrize("scale", [1, 1e4])
def test_defaults_recover_a_sparse_signal(scale, rng):
    A, x, b = sparse_problem(rng)
    assert relative_error(pj.palm(scale * A, scale * b, steps=2000).x, x) < 1e-6


def test_total_variation_recovers_steps(rng):
    A, x = normal(rng, (30, 64)) / 12, np.repeat([0.0, 1, 0.3, 0.8], 16)
    assert relative_error(pj.palm(A, A @ x, prior=pj.TV(bounds=(0, 1)), steps=3000).x, x) < 1e-6


def test_history_and_continuation(rng):
    A, _, b = unit_problem(rng, float)
    whole = pj.palm(A, b, mu=0.01, steps=30, history=True)
    xs = pj.palm(A, b, mu=0.01, steps=30, history=lambda state: state.x).history
    residuals = np.linalg.norm(xs @ A.T - b[None], axis=1)
    assert_allclose(whole.history.residual, residuals)
    assert_allclose(whole.history.objective, np.abs(xs).sum(1) + residuals**2 / 0.02)
    half = pj.palm(A, b, mu=0.01, steps=15)
    assert half.history is None
    assert_allclose(pj.palm(A, b, mu=0.01, steps=15, x0=half.x, y0=half.y).x, whole.x, atol=1e-12)


def test_vmap_and_single_precision(rng):
    A, bs = normal(rng, (8, 16), np.float32), normal(rng, (3, 8), np.float32)
    xs = jax.vmap(lambda b: pj.palm(A, b, mu=0.1, beta=np.ones(20)).x)(bs)
    assert xs.dtype == jnp.float32
    assert_allclose(xs[1], pj.palm(A, bs[1], mu=0.1, beta=np.ones(20)).x, atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": np.ones(3), "steps": 4}, r"beta has shape \(3,\); give one number, or 4"),
        ({"tau": 0}, "tau must be positive"),
        ({"steps": 2.5}, "steps must be an integer"),
        ({"x0": np.ones(4)}, r"x0 has shape \(4,\)"),
        ({"prior": pj.TV}, "prior must be an instance"),
    ],
)
def test_bad_input_names_the_argument(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pj.palm(np.ones((2, 3)), np.ones(2), **options)
