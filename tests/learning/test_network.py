import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import palmjax as pj
from palmjax.learning.network.scope import Scope
from palmjax.learning.training.optimizer import as_optimizer
from tests.helpers import normal, relative_error, sparse_problem

LAYERS = 40


def paper_iteration(A, b, betas, taus, gammas, mu):
    x, y = np.zeros(A.shape[1], A.dtype), np.zeros_like(b)
    for beta, tau, gamma in zip(betas, taus, gammas, strict=True):
        r = mu * beta / (1 + mu * beta) * (y / beta - (A @ x - b))
        v = x - tau * A.conj().T @ (A @ x + r - b - y / beta)
        x = np.sign(v) * np.maximum(np.abs(v) - tau / beta, 0)
        y = y - gamma * beta * (A @ x + r - b)
    return x


@pytest.fixture
def problem(rng):
    return sparse_problem(rng, dtype=np.float32)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_layers_are_the_papers_steps(rng, dtype):
    A, x, _ = sparse_problem(rng, dtype=dtype)
    A = np.linalg.qr(A.T)[0].T
    b, (beta, tau, gamma) = A @ x, rng.uniform(0.5, 1, (3, 5))
    unit = np.abs(b).mean()
    net = pj.Unrolled(5, beta=beta, tau=tau, gamma=gamma, mu=0.1)
    assert relative_error(net(A, b), paper_iteration(A, b, beta / unit, tau, gamma, 0.1 * unit)) < 1e-3


def test_untrained_network_recovers_and_can_start_the_solver(problem):
    A, x, b = problem
    estimate = pj.Unrolled(LAYERS)(A, b)
    assert estimate.dtype == np.float32
    assert relative_error(estimate, x) < 0.02
    solution = pj.solve(A, b, x0=estimate)
    assert solution.converged
    assert relative_error(solution.x, x) < 1e-3


@pytest.mark.parametrize("prox", [None, "threshold"])
def test_scale_equivariance(problem, prox):
    A, _, b = problem
    net = pj.Unrolled(LAYERS, prox=prox)
    for of_A, of_b in [(1, 1e-8), (1, 1e8), (1e5, 1), (1e-5, 1)]:
        assert relative_error(net(of_A * A, of_b * b), net(A, b) * (of_b / of_A)) < 1e-3
    assert not net(A, 0 * b).any()


def test_dependent_and_zero_rows(problem):
    A, x, _ = problem
    A[0], A[1] = 0, A[2]
    assert relative_error(pj.Unrolled(LAYERS)(A, A @ x), x) < 0.05


def test_wild_steps_fall_back_on_safe_ones(problem):
    A, x, b = problem
    assert relative_error(paper_iteration(A, b, [1.0] * 10, [8.0] * 10, [8.0] * 10, 0), x) > 1e6
    assert relative_error(pj.Unrolled(LAYERS, tau=8.0, gamma=8.0)(A, b), x) < 0.05


def test_safe_steps_are_not_thrown_off_by_the_multiplier_of_a_wild_one():
    """The first step leaves a multiplier far too large for the later β, and the second is undone."""
    image = np.outer(np.arange(12) > 4, np.arange(12) > 6).astype(np.float32)
    A = pj.sense(image, 0.4).operator
    net = pj.Unrolled(
        5, prior=pj.TV(), beta=[120, 10, 1, 1, 1], tau=[1.5, 4, 3, 3, 3], gamma=[3, 1.5, 1, 1, 1]
    )
    assert relative_error(net(A, A @ image), image) < 0.7


def test_a_wild_last_step_is_undone(problem):
    A, x, b = problem
    beta = np.r_[np.full(LAYERS - 1, 2.0), 1e-3]
    assert relative_error(pj.Unrolled(LAYERS, beta=beta)(A, b), x) < 0.02


def test_vmap_and_columns_match_single_calls(problem):
    A, _, b = problem
    net, bs = pj.Unrolled(LAYERS), np.stack([b, 3 * b[::-1]])
    singles = np.stack([net(A, each) for each in bs])
    together = jax.jit(jax.vmap(net, (None, 0)))(A, np.vstack([bs, np.nan * b]))
    assert relative_error(together[:2], singles) < 1e-3
    assert np.isnan(together[2]).all()
    assert relative_error(net(A, np.stack([b, -b], axis=1))[:, 1], -singles[0]) < 1e-3


def test_gradients_with_remat_ties_and_frozen_parts(rng, x64):
    A, x, b = sparse_problem(rng)
    net = pj.Unrolled(4, tied=True, frozen="gamma", remat=True)
    error = jax.jit(lambda net: jnp.sum((net(A, b) - x) ** 2))
    gradient = jax.grad(error)(net).logs
    above, below = (
        pj.Unrolled(4, tau=0.8 * np.exp(h), tied=True, frozen="gamma", remat=True) for h in (1e-4, -1e-4)
    )
    assert gradient["tau"].shape == (1,)
    assert float(gradient["tau"][0]) == pytest.approx(float(error(above) - error(below)) / 2e-4, rel=1e-2)
    assert gradient["gamma"] == 0
    assert net.tau.shape == (4,)


def test_total_variation_on_a_complex_operator(rng):
    image = np.full((16, 16), 0.2, np.float32)
    image[4:11, 5:12] = 0.9
    A = pj.sense(image, 0.4, scheme="fourier").operator
    assert relative_error(pj.Unrolled(100, prior=pj.TV(bounds=(0, 1)))(A, A @ image), image) < 0.02


def test_total_variation_ignores_an_offset():
    image = np.outer(np.arange(12) > 4, np.arange(12) > 6).astype(np.float32)
    A, net = pj.sense(image, 0.4).operator, pj.Unrolled(5, prior=pj.TV())
    assert relative_error(net(A, A @ (image + 20)) - 20, net(A, A @ image)) < 1e-3


def test_own_prox_sees_data_of_size_one(problem):
    A, _, b = problem
    soft = Partial(lambda w, v, t: jnp.sign(v) * jnp.maximum(jnp.abs(v) - w * t, 0), jnp.ones(()))
    assert relative_error(pj.Unrolled(LAYERS, prox=soft)(A, 1e3 * b), 1e3 * pj.Unrolled(LAYERS)(A, b)) < 1e-3


def test_untrained_convolutions_give_the_smooth_fit_and_a_projection(rng):
    ramp = np.add.outer(np.linspace(0, 1, 7), np.linspace(0, 1, 5)).astype(np.float32)
    M = np.linalg.qr(normal(rng, (35, 20), np.float32))[0].T
    b, pixels = M @ ramp.ravel(), np.eye(35).reshape(7, 5, 35)
    D = np.vstack([np.diff(pixels, axis=axis).reshape(-1, 35) for axis in (0, 1)])
    smooth = np.linalg.solve(M.T @ M + 0.05 * D.T @ D, M.T @ b)
    estimate = pj.Unrolled(1, prox="conv", width=2)(M @ pj.ops.Reshape(ramp.shape, 35), b)
    assert relative_error(estimate.ravel(), smooth + M.T @ (b - M @ smooth)) < 5e-3


def test_wild_convolutions_are_shortened_and_can_still_learn(rng):
    image = np.add.outer(np.sin(np.arange(12) / 2), np.cos(np.arange(12) / 3)).astype(np.float32)
    m, tame = pj.sense(image, 0.4), pj.Unrolled(2, prox="conv", width=2)

    @jax.jit
    @jax.value_and_grad
    def error(readout):
        net = tame.replace(prox=tame.prox.replace(weights=tame.prox.weights | {"readout": readout}))
        return jnp.linalg.norm(net(m.operator, m.b) - image)

    readout = normal(rng, (2, 2, 4), np.float32)
    (wild, gradient), (plain, _) = error(1e3 * readout), error(0 * readout)
    assert wild < 1.2 * plain
    assert np.isfinite(gradient).all()
    assert gradient.any()


def test_a_trained_network_learns_more_slowly():
    def first_update(net):
        optimizer, parameters = as_optimizer(net, 10, None, None)[0], net.parameters()
        return jax.jit(lambda p: optimizer.update(p, optimizer.init(p), p)[0]["beta"])(parameters)

    net = pj.Unrolled(1)
    assert first_update(net.replace(scope=Scope(0.1, 0.1))) / first_update(net) == pytest.approx(0.2)


def test_an_operator_outside_its_training_is_refused(problem):
    A, _, b = problem
    with pytest.raises(
        ValueError, match=r"trained for operators with a ratio of 10 %, not for a ratio of 39\.1"
    ):
        pj.Unrolled(2).replace(scope=Scope(0.1, 0.1))(A, b)
    with pytest.raises(ValueError, match=r"made for images .* acts on shape \(128,\)"):
        pj.Unrolled(1, prox="conv", width=2)(A, b)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"layers": 0}, ValueError, "layers must be at least 1"),
        ({"tau": -1}, ValueError, "tau must be positive"),
        ({"beta": [1, 2]}, ValueError, "or 16, one for each layer"),
        ({"frozen": ["delta"]}, ValueError, "frozen names 'delta'"),
        ({"prox": "unet"}, ValueError, "unknown prox"),
        ({"prox": pj.TV()}, TypeError, "prox must be"),
        ({"prox": "conv", "prior": pj.TV()}, ValueError, "only one of"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        pj.Unrolled(**options)
