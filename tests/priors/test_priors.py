import cvxpy as cp
import numpy as np
import pytest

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
