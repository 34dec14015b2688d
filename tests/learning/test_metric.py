import jax
import numpy as np
import pytest

import palmjax as pj
from palmjax.learning.network.conditioning import whiten_for_metric
from palmjax.learning.network.metric import Metric
from tests.helpers import normal, relative_error


@pytest.mark.parametrize("kind", ["mirrors", "complex"])
def test_the_step_is_ridge_regression_whatever_the_conditioning(rng, kind):
    matrix = (
        np.float32(rng.random((150, 400)) < 0.5)
        if kind == "mirrors"
        else normal(rng, (75, 400), np.complex64)
    )
    d = normal(rng, len(matrix), matrix.dtype)
    A, W, size = whiten_for_metric(pj.ops.Matrix(matrix) @ pj.ops.Real(400), d)
    metric = Metric.of(A, W, d.dtype).replace(ridge=0.05)
    rows, data = (np.concatenate([array.real, array.imag]) for array in (matrix, d))
    expected = np.linalg.solve(rows.T @ rows + 0.05 * size**2 * np.eye(400), rows.T @ data)
    assert relative_error(metric.solve(W.apply(d) / size), expected) < 0.03
    response, gains = metric.response(), 1 / (1 + 0.05 * size**2 / np.linalg.svd(rows)[1][:150] ** 2)
    assert float(response.share) == pytest.approx(float(gains.sum() ** 2 / (gains**2).sum() / 400), rel=0.2)


def test_the_gradient_of_a_general_network_matches_differences(rng, x64):
    net, m = pj.Unrolled(2, prox="multiscale", width=2), pj.sense(rng.random((9, 10)), 0.5)
    net = jax.tree.map(lambda w: w + 0.1 * rng.standard_normal(w.shape), net)
    change, weights = rng.standard_normal(m.b.shape), rng.standard_normal((9, 10))
    score = jax.jit(jax.value_and_grad(lambda b: (net(m.operator, b) * weights).sum()))
    expected = (score(m.b + 1e-6 * change)[0] - score(m.b - 1e-6 * change)[0]) / 2e-6
    assert float(score(m.b)[1] @ change) == pytest.approx(float(expected), rel=1e-4)
