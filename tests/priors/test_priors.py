import functools

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.linalg

import palmjax as pj
from tests.helpers import normal

pytestmark = pytest.mark.usefixtures("x64")


def slopes(x, axes):
    return np.stack([np.diff(x, axis=axis, append=np.take(x, [-1], axis)) for axis in axes])


def test_values(rng):
    x, w, M = normal(rng, (4, 5, 3)), rng.random((4, 5)), normal(rng, (7, 60))
    assert pj.TV()(x) == pytest.approx(np.linalg.norm(slopes(x, (0, 1, 2)), axis=0).sum())
    assert pj.TV(axes=(1, 2))(x) == pytest.approx(np.linalg.norm(slopes(x, (1, 2)), axis=0).sum())
    spaced = slopes(x, (0, 2)) / np.reshape([2, 0.5], (2, 1, 1, 1))
    assert pj.TV(axes=(2, 0), spacing=(0.5, 2))(x) == pytest.approx(np.linalg.norm(spaced, axis=0).sum())
    coupled = np.sqrt(np.sum(slopes(x, (0, 1)) ** 2, axis=(0, 3)))
    assert pj.TV(channel_axis=-1, weights=w)(x) == pytest.approx(np.sum(w * coupled))
    assert pj.GroupL1(weights=w)(x) == pytest.approx(np.sum(w * np.linalg.norm(x, axis=-1)))
    assert (pj.L1() + 2 * pj.L1(basis=M))(x) == pytest.approx(
        np.abs(x).sum() + 2 * np.abs(M @ x.ravel()).sum()
    )
    assert (pj.TV() @ M)(x) == pytest.approx(np.abs(np.diff(M @ x.ravel())).sum())


def test_a_sum_of_priors_is_minimised(rng):
    A, b, W = normal(rng, (10, 16)), normal(rng, 10), pj.ops.DCT(16)
    x = cp.Variable(16, bounds=[-0.2, 0.1])
    objective = 0.5 * cp.norm1(np.asarray(W.to_dense()) @ x) + 2 * cp.tv(x) + cp.sum_squares(A @ x - b)
    solution = pj.solve(A, b, mu=0.5, prior=0.5 * pj.L1(basis=W) + 2 * pj.TV((-0.2, 0.1)), tol=1e-7)
    assert solution.objective == pytest.approx(
        cp.Problem(cp.Minimize(objective)).solve(cp.CLARABEL), rel=1e-6
    )
    assert (solution.x.min(), solution.x.max()) == (-0.2, 0.1)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pj.L1([-1]), "weights must be zero or positive"),
        (lambda: pj.TV((1, 0)), "lower ≤ upper"),
        (lambda: pj.TV(spacing=(1, 2, 3))(np.ones((2, 2))), "along 2 axes"),
        (lambda: pj.L1(nonneg=True, bounds=(0, 1)), "not both"),
        (lambda: pj.TV(order=3), "order must be 1 or 2"),
        (lambda: pj.TV(order=2)(np.ones((2, 5))), "need 3 samples"),
        (lambda: pj.TV(1), "bounds must be a pair"),
        (lambda: pj.GroupL1(2)(np.ones((2, 2))), "distinct axes"),
        (lambda: pj.TV(channel_axis=0)(np.ones(3)), "no axis"),
        (lambda: -1 * pj.TV(), "weight of a prior must be positive"),
        (lambda: pj.TV((0, 1)) @ pj.ops.DCT(4), "cannot follow an operator"),
    ],
)
def test_bad_input_names_the_cause(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def hessian_rows(shape, spacing):
    """For each entry of the Hessian, the matrix that gives it at each position, and zero across an edge."""

    def along(axis, order):
        rows = np.diff(np.eye(shape[axis]), order, axis=0) / spacing[axis] ** order
        return np.pad(rows, [(order // 2, min(order, 1)), (0, 0)])

    axes = range(len(shape))
    return [
        functools.reduce(np.kron, [along(axis, (i, j).count(axis)) for axis in axes])
        for i in axes
        for j in axes
    ]


def test_the_second_order_is_the_norm_of_the_hessian_and_can_be_inverted(rng):
    shape, spacing = (4, 5, 3), (2, 0.5, 1)
    x, prior = normal(rng, shape), pj.TV(order=2, spacing=spacing)
    matrices = np.stack(hessian_rows(shape, spacing))
    assert prior(x) == pytest.approx(np.linalg.norm(matrices @ x.ravel(), axis=0).sum())
    (D,), dense = prior.split(shape).penalties, matrices.reshape(-1, x.size)
    null, back = jax.jit(lambda x: (D.null_part(x), D.adjoint(D.preimage(x - D.null_part(x)))))(x)
    basis = scipy.linalg.null_space(dense)
    assert D.null_size == basis.shape[1] == 4
    np.testing.assert_allclose(null.ravel(), basis @ basis.T @ x.ravel(), atol=1e-12)
    np.testing.assert_allclose(back, x - null, atol=1e-10)
    assert np.linalg.norm(dense, 2) <= D.differences.norm_bound() < 1.5 * np.linalg.norm(dense, 2)


def test_the_second_order_is_certified_however_weakly_a_ramp_is_seen(rng):
    ramp = np.repeat(np.arange(5) - 2.0, 4) / 40**0.5
    for seen in (1, 1e-4):
        A, b = normal(rng, (12, 20)) @ (np.eye(20) - (1 - seen) * np.outer(ramp, ramp)), normal(rng, 12)
        x = cp.Variable(20)
        lengths = cp.norm(cp.vstack([rows @ x for rows in hessian_rows((5, 4), (1, 1))]), axis=0)
        optimum = cp.Problem(cp.Minimize(cp.sum(lengths) + cp.sum_squares(A @ x - b))).solve(cp.CLARABEL)
        solution = pj.solve(A @ pj.ops.Reshape((5, 4), 20), b, mu=0.5, prior=pj.TV(order=2), tol=1e-6)
        assert solution.converged
        assert solution.objective == pytest.approx(optimum, rel=1e-5)
