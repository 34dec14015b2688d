"""Derivatives as a user first meets them: in float32, and with the default limits."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.linear_model import lars_path

import palmjax as pj
from palmjax.imaging.posing import MAX_ITER, TOLERANCE
from palmjax.solver.arguments import pose
from palmjax.solver.run import Solver
from tests.helpers import relative_error
from tests.mri.phantoms import direct_sum, phantom, spokes


def test_the_delay_of_a_trajectory():
    image, points = phantom((24, 24)), spokes(16, 24)
    along = points[:, -1:] / np.linalg.norm(points[:, -1:], axis=-1, keepdims=True)
    kspace = direct_sum(image, (points + 0.2 * along).reshape(-1, 2)).reshape(16, 48)

    def loss(delay, **limits):
        layout = {"axes": "kk", "trajectory": points + delay * along, "shape": (24, 24), "units": "fov"}
        return jnp.sum(abs(pj.mri.reconstruct(kspace, mu=1e-3, **layout, **limits) - image) ** 2)

    exactly = {"tol": 2e-5, "max_iter": 20_000, "calibrate": False}  # A plain call would undo the delay.
    ahead, behind = (loss(0.1 + step, **exactly) for step in (0.005, -0.005))
    assert jax.jit(jax.grad(loss))(0.1) == pytest.approx(float(ahead - behind) / 0.01, rel=0.05)


def _check_blurred_spikes(width, seeds):
    """Against the derivative on the support that LARS finds."""
    kernel = np.exp(-((np.arange(-20, 21) / width) ** 2) / 2)
    A, mu = pj.ops.Convolution(kernel / kernel.sum(), 128), 0.01
    dense = np.asarray(A.to_dense(), float)
    for rng in map(np.random.default_rng, seeds):
        b = dense @ (rng.random(128) * (rng.random(128) < 0.1)) + 0.003 * rng.standard_normal(128)
        on = abs(lars_path(dense, 1e4 * b, alpha_min=1e4 * mu / 128, method="lasso")[2][:, -1]) > 1e-9
        direction = rng.standard_normal(128)
        exact = np.linalg.pinv(dense[:, on]).T @ direction[on]
        assert relative_error(_pulled_back(b, A, mu, direction), exact) < 0.05


@pytest.mark.parametrize(("width", "hard"), [(3, [22, 23]), (4, [22, 23]), (6, [23])])
def test_spikes_under_a_wide_blur_against_the_exact_support(width, hard):
    """A gap of 1e-4 leaves wrong entries in the support of some of these, and so does one of 1e-6."""
    _check_blurred_spikes(width, [0, 1, 2, 3, *hard])


@pytest.mark.usefixtures("x64")
def test_float64_finds_the_supports_that_float32_cannot_tell():
    """Most have an entry within 1e-5 of joining the support, which rounding decides in float32."""
    _check_blurred_spikes(4, [7, 16])
    _check_blurred_spikes(6, [16, 17, 21, 22, 33])


@jax.jit
@jax.grad
def _pulled_back(b, A, mu, direction):
    return pj.solve(A, b, mu=mu).x @ direction


def test_a_derivative_tightens_the_last_solve_and_leaves_the_choice_of_mu(rng):
    m = pj.sense(phantom((16, 16)) + 0.1 * rng.standard_normal((16, 16)), 0.5)

    def report(b):
        x, found = pj.reconstruct(m.replace(b=b), report=True)
        return x.sum(), (found.gap, found.mu)

    (_, (gap, mu)), (_, (tight_gap, same_mu)) = report(m.b), jax.jit(jax.grad(report, has_aux=True))(m.b)
    assert tight_gap <= 1e-4 < gap
    assert same_mu == pytest.approx(float(mu), rel=1e-3)


@pytest.mark.parametrize(
    ("given", "used"),
    [
        ((TOLERANCE, MAX_ITER), (1e-4, 10_000)),
        ((TOLERANCE, 50), (1e-4, 50)),
        ((0.03, MAX_ITER), (0.03, 10_000)),
        ((0.03, 2000), (0.03, 2000)),
    ],
)
def test_limits_that_the_user_sets_are_kept(given, used):
    settings = Solver(*given).settings(pose(np.eye(2), np.ones(2), None))
    limits = settings.replace(is_differentiated=True).final()
    assert (limits.tol, limits.max_iter) == used


def test_a_gradient_takes_at_most_three_solves_and_that_of_the_objective_one(rng):
    products, image = [], phantom((64, 64))

    class Counted(pj.ops.Operator):
        inner: pj.ops.Operator

        def apply(self, x):
            jax.debug.callback(lambda _: products.append(1), x[0, 0])
            return self.inner.apply(x)

        def adjoint(self, y):
            return self.inner.adjoint(y)

    def blur(width):
        line = jnp.exp(-((jnp.arange(-3, 4) / width) ** 2) / 2)
        return pj.ops.Convolution(jnp.outer(line, line) / line.sum() ** 2, image.shape)

    b = blur(1.2) @ image + 0.01 * rng.standard_normal(image.shape, np.float32)

    def losses(width, wrap, **limits):
        solution = pj.solve(wrap(blur(width)), b, mu=0.005, prior=pj.TV((-1, 2)), **limits)
        return jnp.array([jnp.sum((solution.x - image) ** 2), solution.objective]), solution.iterations

    @jax.jit
    def gradient(weights):
        _, pullback, steps = jax.vjp(
            lambda w: losses(w, lambda A: Counted(A.in_shape, A.out_shape, A)), 1.4, has_aux=True
        )
        return pullback(weights)[0], steps

    ahead, behind = (losses(width, lambda A: A, tol=5e-5)[0] for width in (1.41, 1.39))
    for weights, difference, solves in zip(np.eye(2), (ahead - behind) / 0.02, (3, 1.2), strict=True):
        products.clear()
        slope, steps = jax.block_until_ready(gradient(weights))
        jax.effects_barrier()
        assert slope == pytest.approx(float(difference), rel=0.02)
        assert steps < len(products) <= solves * steps
