"""Seeded problems in which ``A`` barely sees the directions that the prior leaves free.

No general solver copes with them as they stand. So CVXPY gets the same problem in other variables: beside
``x``, the coordinates along an orthonormal basis of the responses to the free directions. Those responses,
and the objective of a solution, are worked out from the stored matrix in extended precision.
"""

from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from numpy.typing import NDArray

import palmjax as pj
from experiments.reference import Case

SIZE = 32
PRIORS = (
    "short columns",
    "repeated columns",
    "nonneg",
    "coarse band",
    "tv",
    "nonneg tv",
    "second differences",
    "offset",
)
MODELS = {"mu": 20, "tall mu": 48, "delta": 20, "nu": 48, "exact": 20}
"""With the number of measurements."""


class Weak(NamedTuple):
    """The arguments of `pj.solve`; the problem for CVXPY; and ours, as ``‖analysis x‖₁`` and a matrix."""

    A: Any
    b: NDArray[Any]
    options: dict[str, Any]
    reference: Case
    analysis: NDArray[Any]
    matrix: NDArray[Any]

    def optimum(self) -> float | None:
        return self.reference.optimum()

    def _residual(self, x: Any) -> NDArray[Any]:
        r = self.matrix.astype(np.longdouble) @ np.asarray(x, np.longdouble) - self.b
        return r - r.mean() if "fit" in self.options else r

    def objective(self, x: Any) -> float:
        r, options = self._residual(x), self.options
        fit = r @ r / (2 * options["mu"]) if "mu" in options else np.abs(r).sum() / options.get("nu", np.inf)
        return float(np.abs(self.analysis @ np.asarray(x, np.longdouble)).sum() + fit)

    def violation(self, x: Any, tol: float) -> float:
        """As the manual defines it: relative to ``δ``, unless that is too small for the precision."""
        if self.options.keys() & {"mu", "nu"}:
            return 0.0
        length, whole = np.linalg.norm(self._residual(x)), np.linalg.norm(self.b)
        if (delta := self.options.get("delta")) is None:
            return float(length / whole)
        return float(
            max(length - delta, 0) / max(delta, min(100 * np.finfo(self.b.dtype).eps / tol, 1) * whole)
        )


def _prior(kind: str, dtype: type) -> tuple[Any, NDArray[Any], NDArray[Any]]:
    """Our prior, its analysis matrix, and the directions that it leaves free, as columns."""
    eye = np.eye(SIZE)
    weights: np.ndarray = (np.arange(SIZE) >= (4 if kind == "coarse band" else 3)).astype(dtype)
    if kind.endswith("tv"):
        return pj.TV((0, None) if kind == "nonneg tv" else None), np.diff(eye, axis=0), np.ones((SIZE, 1))
    if kind == "second differences":
        D = np.diff(eye, 2, axis=0)
        return pj.L1(basis=D.astype(dtype)), D, np.vander(np.arange(SIZE) - SIZE / 2 + 0.5, 2)
    if kind == "coarse band":
        W = pj.ops.Wavelet(SIZE, "haar", 3)
        dense = np.asarray(W.to_dense(), float)
        return pj.L1(weights, basis=W), weights[:, None] * dense, np.sign(dense[:4].round(6)).T
    return pj.L1(weights, nonneg=kind == "nonneg"), weights[:, None] * eye, eye[:, :3]


def draw(model: str, prior: str, seen: float, dtype: type, is_dense: bool, seed: int) -> Weak:
    """One problem, whose matrix sees some free directions at ``seen`` times its norm."""
    rng, rows = np.random.default_rng(seed), MODELS[model]
    ours, analysis, free = _prior(prior, dtype)
    plain = rng.standard_normal((rows, SIZE)) / rows**0.5
    weak = scipy.linalg.orth(free[:, : rng.integers(1, free.shape[1] + 1)])
    if prior == "repeated columns":
        weak = (free[:, :1] - free[:, 1:2]) / 2**0.5
    A = plain - (1 - seen) * plain @ weak @ weak.T
    if prior == "offset":
        A[:, 0] += rows**-0.5
    A = A.astype(dtype)

    steps = rng.standard_normal(len(analysis)) * (rng.random(len(analysis)) < 0.25)
    truth = np.linalg.pinv(analysis) @ steps + scipy.linalg.orth(free) @ rng.standard_normal(free.shape[1])
    clean = plain @ (np.abs(truth) if prior.startswith("nonneg") else truth)
    noise = rng.standard_normal(rows) * np.abs(clean).mean() * 10 ** rng.uniform(-2, -1)
    b = (clean + noise).astype(dtype)

    responses = A.astype(np.longdouble) @ free
    responses -= responses.mean(0) if prior == "offset" else 0
    is_bounded = prior.startswith("nonneg")
    for k, column in enumerate(responses.T):  # Gram–Schmidt; a bound allows only the scaling
        for _ in range(0 if is_bounded else 2):
            column -= responses[:, :k] @ (column @ responses[:, :k])
        column /= np.linalg.norm(column) or 1
    x, along = cp.Variable(SIZE, nonneg=is_bounded), cp.Variable(free.shape[1], nonneg=is_bounded)
    r = A.astype(float) @ x + responses.astype(float) @ along - b
    objective, constraints = cp.norm1(analysis @ x), [] if is_bounded else [free.T @ x == 0]
    options: dict[str, Any] = {"prior": ours}
    if prior == "offset":
        r, options["fit"] = r + cp.Variable(), pj.fits.Squares(offset=True)
    if prior == "offset" or model.endswith("mu"):
        options["mu"] = float(dtype(np.abs(plain.T @ b).max() * 10 ** rng.uniform(-3, -1)))
        objective += cp.sum_squares(r) / (2 * options["mu"])
    elif model == "nu":
        options["nu"] = float(dtype(10 ** rng.uniform(-0.5, 0.3)))
        objective += cp.norm1(r) / options["nu"]
    elif model == "delta":
        options["delta"] = float(dtype(np.linalg.norm(noise) * rng.uniform(1, 2)))
        constraints.append(cp.norm(r) <= options["delta"])
    else:
        constraints.append(r == 0)
    reference = Case(A, b, options, x, cp.Problem(cp.Minimize(objective), constraints))
    return Weak(A if is_dense else _products(jnp.asarray(A)), b, options, reference, analysis, A)


class _Products(pj.ops.Operator):
    """A matrix that the solver knows only by its products."""

    entries: Any

    def apply(self, x: Any) -> Any:
        return self.entries @ x

    def adjoint(self, y: Any) -> Any:
        return y @ self.entries


def _products(matrix: Any) -> pj.ops.Operator:
    return _Products(matrix.shape[1:], matrix.shape[:1], matrix)
