import numpy as np
import pytest
import scipy.sparse
from sklearn import linear_model
from sklearn.utils.estimator_checks import check_estimator

from palmjax.estimators import Lasso

RNG = np.random.default_rng(0)
X = RNG.standard_normal((60, 30)) * (RNG.random((60, 30)) < 0.5) + np.eye(1, 30)
TRUTH = RNG.standard_normal((2, 30)) * (RNG.random((2, 30)) < 0.2)
Y = X @ TRUTH.T + [3, -50] + 0.1 * RNG.standard_normal((60, 2))


@pytest.mark.parametrize(
    ("form", "options"),
    [
        (np.asarray, {}),
        (scipy.sparse.csr_array, {}),
        (np.asarray, {"fit_intercept": False, "positive": True}),
    ],
)
def test_agrees_with_scikit_learn(form, options):
    weights = RNG.integers(4, size=60)
    ours = Lasso(0.05, tol=1e-11, **options).fit(form(X), Y, weights)
    theirs = linear_model.Lasso(0.05, tol=1e-14, max_iter=10**6, **options).fit(X, Y, weights)
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-5)
    np.testing.assert_allclose(ours.predict(form(X)), theirs.predict(X), atol=1e-4)


def test_alpha_from_the_data_is_about_as_good_as_cross_validation():
    ours, theirs = (model.fit(X, Y[:, 0]) for model in (Lasso("auto"), linear_model.LassoCV()))
    assert np.linalg.norm(ours.coef_ - TRUTH[0]) < 1.3 * np.linalg.norm(theirs.coef_ - TRUTH[0])
    np.testing.assert_allclose(
        linear_model.Lasso(ours.alpha_, tol=1e-12).fit(X, Y[:, 0]).coef_, ours.coef_, atol=1e-3
    )


def test_scikit_learns_own_checks():
    results = check_estimator(Lasso(), on_fail=None, on_skip=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert len(results) > 50


@pytest.mark.parametrize("name", ["fit_intercept", "positive"])
def test_a_switch_must_be_true_or_false(name):
    with pytest.raises(ValueError, match=name):
        Lasso(**{name: "no"}).fit(X, Y)


def test_single_precision_data_gives_single_precision_results():
    data, target = np.float32(X), np.float32(Y[:, 0])
    ours, theirs = (kind(0.1).fit(data, target) for kind in (Lasso, linear_model.Lasso))
    assert ours.coef_.dtype == ours.predict(data).dtype == theirs.coef_.dtype == np.float32
    np.testing.assert_allclose(ours.coef_, theirs.coef_, atol=1e-3)
