"""A mirror array of 0 and 1, at 24 × 32 pixels. Most of these share one compiled search."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import palmjax as pj
from experiments.photographs import photograph
from tests.helpers import normal, relative_error, sparse_problem

pytestmark = pytest.mark.filterwarnings("error::palmjax.ConvergenceWarning", "error::palmjax.ModelWarning")

RNG = np.random.default_rng(0)
IMAGE = photograph("camera", 32)[4:28]
PATTERNS = (RNG.random((400, IMAGE.size)) < 0.5).astype(np.float32)
NOISE = RNG.standard_normal(400).astype(np.float32)
COUNTS = PATTERNS @ IMAGE.ravel() + 0.5 * NOISE


def as_function(matrix):
    return pj.ops.Function(lambda x: matrix @ x.ravel(), IMAGE.shape)


def reconstruct(A, b, **options):
    return pj.reconstruct(pj.Measurements(A, b, IMAGE.shape, (0, 1), **options), report=True)


def test_the_chosen_mu_is_near_the_best_and_the_report_is_true():
    A = as_function(PATTERNS)
    image, report = reconstruct(A, COUNTS)
    path = pj.path(A, COUNTS, report.mu * np.geomspace(0.05, 20, 11), prior=pj.TV((0, 1)), tol=0.01)
    assert pj.psnr(image, IMAGE) > max(pj.psnr(x, IMAGE) for x in path.x) - 0.3
    assert report.noise == pytest.approx(0.5, rel=0.3)
    unseen = (RNG.random((4000, IMAGE.size)) < 0.5).astype(np.float32)
    b = unseen @ IMAGE.ravel() + 0.5 * RNG.standard_normal(4000)
    assert report.holdout == pytest.approx(
        np.sqrt(np.mean((unseen @ np.ravel(image) - b) ** 2)) / b.std(), rel=0.25
    )


def test_scale_and_storage_do_not_change_the_picture():
    image, report = reconstruct(as_function(PATTERNS), COUNTS)
    scaled, scaled_report = reconstruct(as_function(1000 * PATTERNS), 1000 * COUNTS)
    assert scaled_report.mu == pytest.approx(1e6 * float(report.mu), rel=0.02)
    for other in (scaled, reconstruct(scipy.sparse.csr_array(PATTERNS), COUNTS)[0]):
        assert pj.psnr(other, image) > 45


def test_stray_light_is_an_offset():
    image, _ = reconstruct(PATTERNS, COUNTS + 300, fit=pj.fits.Squares(offset=True))
    assert pj.psnr(image, IMAGE) > pj.psnr(reconstruct(as_function(PATTERNS), COUNTS)[0], IMAGE) - 0.3


def test_the_wrong_patterns_bring_a_warning():
    with pytest.warns(pj.ModelWarning, match="predicts little"):
        assert reconstruct(as_function(PATTERNS[::-1].copy()), COUNTS)[1].holdout > 0.9


def test_column_order_brings_a_hint():
    with pytest.warns(pj.ModelWarning, match="column order.*32 × 24"):
        reconstruct(as_function(PATTERNS), PATTERNS @ IMAGE.T.ravel())


def test_zeros_and_ones_take_the_steps_of_signs_and_a_baseline_takes_none():
    def solve(matrix, baseline=0):
        b = matrix @ (IMAGE + baseline).ravel() + 0.5 * NOISE
        return pj.solve(as_function(matrix), b, mu=3.0, prior=pj.TV(), tol=0.01)

    signed, raised = solve(PATTERNS - 0.5), solve(PATTERNS - 0.5, 100)
    dense = pj.solve(
        PATTERNS @ pj.ops.Reshape(IMAGE.shape, IMAGE.size), COUNTS, mu=3.0, prior=pj.TV(), tol=0.01
    )
    assert max(solve(PATTERNS).iterations, dense.iterations) <= 1.5 * signed.iterations
    assert raised.iterations <= 1.5 * signed.iterations
    assert_allclose(raised.x - 100, signed.x, atol=0.02)


def test_sparse_recovery_under_vmap_and_grad(x64, rng):
    A, x, clean = sparse_problem(rng, m=80)
    bs = clean + np.array([[1e-4], [0.03]]) * normal(rng, 80)[None]
    batch = jax.jit(jax.vmap(lambda b: pj.solve(A, b, mu="auto", tol=1e-9)))(bs)
    assert batch.mu[0] < batch.mu[1] / 30
    assert relative_error(batch.x[0], x) < 1e-3
    chosen, fixed = (
        jax.grad(lambda b, mu=mu: pj.solve(A, b, mu=mu, tol=1e-9).x @ x)(bs[1])
        for mu in ("auto", batch.mu[1])
    )
    assert_allclose(chosen, fixed, atol=1e-6)


def test_too_few_measurements_to_hold_out():
    with pytest.raises(ValueError, match="needs 10 or more"):
        pj.solve(np.eye(3), np.ones(3), mu="auto")


@pytest.mark.parametrize("weight", [1e-4, 1e4])
def test_the_scale_of_an_own_prior_does_not_matter(weight, rng):
    A, x, clean = sparse_problem(rng, m=80, dtype=np.float32)
    prox = Partial(lambda weight, v, t: v - jnp.clip(v, -weight * t, weight * t), weight)
    solution = pj.solve(A, clean + 0.01 * normal(rng, 80, np.float32), mu="auto", prior=prox)
    assert 0.002 < solution.mu * weight < 0.05
    assert relative_error(solution.x, x) < 0.05
