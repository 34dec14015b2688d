"""The lasso as a scikit-learn estimator. It needs the extra ``[sklearn]``."""

import numbers
import warnings
from typing import Any, Self, cast

import jax
import numpy as np
import scipy.sparse
from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils import Tags, check_array
from sklearn.utils.validation import check_is_fitted, validate_data

from palmjax.core.machine import platform, setting
from palmjax.core.types import Numbers
from palmjax.fits.squares import Squares
from palmjax.priors.sparsity import L1
from palmjax.solver import report
from palmjax.solver.solve import solve

__all__ = ["Lasso"]


def _as_weights(sample_weight: Numbers | None, count: int) -> np.ndarray:
    """With a mean of 1, since only their proportions count."""
    given = (
        np.ones(count) if sample_weight is None or isinstance(sample_weight, numbers.Real) else sample_weight
    )
    weights = check_array(given, ensure_2d=False, dtype=float, input_name="sample_weight")
    if weights.shape != (count,):
        raise ValueError(f"sample_weight has shape {weights.shape}, but there are {count} samples")
    if weights.min() < 0 or not weights.any():
        raise ValueError("sample_weight must not be negative, and must hold at least one non-zero weight")
    return weights / weights.mean()


class Lasso(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """``min ‖y − Xw − c‖² / (2n) + α‖w‖₁``, as scikit-learn's ``Lasso``, in float64 and with a certificate.

    Args:
        alpha: The weight α, which is palmjax's μ over the number of samples. ``"auto"`` takes, for each
            target, the one that best predicts a held-out tenth of the samples.
        fit_intercept: Whether ``c`` is fitted, or zero.
        positive: Keep the coefficients non-negative.
        tol: The bound on the relative duality gap.
        max_iter: The most steps for each target.

    Attributes:
        coef_: Of shape ``(features,)``, or ``(targets, features)``; float32 if ``X`` is.
        intercept_: One number, or one for each target; likewise the next three.
        alpha_: The α that was used.
        dual_gap_: The relative duality gap that was reached.
        n_iter_: The steps that it took.
    """

    def __init__(
        self,
        alpha: float | str = 1.0,
        *,
        fit_intercept: bool = True,
        positive: bool = False,
        tol: float = 1e-8,
        max_iter: int = 10_000,
    ) -> None:
        self.alpha, self.fit_intercept, self.positive = alpha, fit_intercept, positive
        self.tol, self.max_iter = tol, max_iter

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _solve(self, X: Any, y: np.ndarray, weights: np.ndarray) -> tuple[Any, ...]:
        """The coefficients, α, the gap and the steps. A warning of no convergence becomes scikit-learn's."""
        mu = self.alpha if isinstance(self.alpha, str) else self.alpha * len(y)
        fit, prior = Squares(weights, self.fit_intercept), L1(nonneg=self.positive)
        with warnings.catch_warnings(action="ignore", category=report.ConvergenceWarning):
            found = solve(X, y, mu=mu, fit=fit, prior=prior, tol=self.tol, max_iter=self.max_iter)
        found = jax.device_get(found)
        if not found.converged:
            warnings.warn(found.warnings[0], ConvergenceWarning, stacklevel=4)
        return found.x, np.divide(cast(Any, found.mu), len(y)), found.gap, found.iterations

    def fit(self, X: Numbers, y: Numbers, sample_weight: Numbers | None = None) -> Self:
        """Fit each target by itself. ``X`` may be sparse."""
        if not (self.alpha == "auto" or (isinstance(self.alpha, numbers.Real) and 0 < self.alpha < np.inf)):
            raise ValueError(f"alpha must be a positive number or 'auto', not {self.alpha!r}")
        for name in ("fit_intercept", "positive"):
            if not isinstance(value := getattr(self, name), bool | np.bool_):
                raise ValueError(f"{name} must be True or False, not {value!r}")
        given, targets = validate_data(
            self, X, y, accept_sparse="csr", dtype=[np.float64, np.float32], multi_output=True, y_numeric=True
        )
        data = given.astype(np.float64, copy=False)
        weights, columns = (
            _as_weights(sample_weight, len(targets)),
            np.asarray(targets, float).reshape(len(targets), -1).T,
        )
        # The fit's offset would do, but centred columns converge sooner. Centring would fill a sparse matrix.
        centred = (
            data - weights @ data / len(weights)
            if self.fit_intercept and not scipy.sparse.issparse(data)
            else data
        )
        # A TPU has no float64.
        device = "cpu" if platform() == "tpu" else setting("default_device")
        with jax.enable_x64(True), jax.default_device(device):
            solved = [self._solve(centred, column, weights) for column in columns]
        coef, alpha, gap, steps = map(np.array, zip(*solved, strict=True))
        intercept = (columns - (data @ coef.T).T) @ weights / len(weights) * self.fit_intercept
        coef, intercept = coef.astype(given.dtype), intercept.astype(given.dtype)
        fitted = [each[0] if len(columns) == 1 else each for each in (coef, intercept, alpha, gap, steps)]
        self.coef_, self.intercept_, self.alpha_, self.dual_gap_, self.n_iter_ = fitted
        return self

    def predict(self, X: Numbers) -> np.ndarray:
        check_is_fitted(self)
        return validate_data(self, X, accept_sparse="csr", reset=False) @ self.coef_.T + self.intercept_
