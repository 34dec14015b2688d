"""Seeded random problems for every model and prior, with their optima from CVXPY and Clarabel."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.special
from numpy.typing import NDArray

import palmjax as pj

ROWS, SIDE = 20, 6
SIZE = SIDE**2
MODELS = ("exact", "mu", "delta", "nu")
FITS = ("weighted", "offset", "poisson", "huber")
PRIORS = ("l1", "weighted", "nonneg", "basis", "frame", "group", "tv", "bounded tv", "own prox")
MORE_PRIORS = ("bounded l1", "free entries", "spaced tv")
MATRICES = ("gaussian", "ill-conditioned", "unequal columns", "scaled")
MORE_MATRICES = ("zeros and ones",)


class Case(NamedTuple):
    """The arguments of `pj.solve`, and the same problem for CVXPY, whose ``x`` is a matrix of columns."""

    A: Any
    b: NDArray[Any]
    options: dict[str, Any]
    x: cp.Variable
    problem: cp.Problem

    def optimum(self) -> float | None:
        """Clarabel's objective, or None if it cannot vouch for one."""
        for tolerance in (1e-10, 1e-8, 1e-7):
            with warnings.catch_warnings(action="ignore"):
                options = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerance)
                try:
                    self.problem.solve(solver=cp.CLARABEL, **options)
                except cp.SolverError:
                    continue
            if self.problem.status == cp.OPTIMAL:
                # CVXPY's own evaluation is infinite just outside a domain.
                return float(self.problem.solution.opt_val)
        return None

    def objective(self, x: Any) -> float:
        """The objective at ``x``, evaluated by CVXPY."""
        self.x.value = np.asarray(x).reshape(self.x.shape)
        with warnings.catch_warnings(action="ignore"):
            value = float(np.asarray(self.problem.objective.value))
        if np.isfinite(value) or not isinstance(self.options.get("fit"), pj.fits.Poisson):
            return value
        # Where the count is zero, its expectation may be negative within the tolerance.
        (divergence,) = [atom for atom in self.problem.objective.expr.args if atom.atoms().count(cp.kl_div)]
        z = np.reshape(self.A @ np.asarray(x), self.b.shape) + np.asarray(self.options["fit"].background)
        if z.min() < -1e-5 * np.linalg.norm(self.b):
            return value
        others = sum(atom.value for atom in self.problem.objective.expr.args if atom is not divergence)
        return float(others + scipy.special.kl_div(self.b, np.abs(z)).sum() / self.options["mu"])

    def violation(self, x: Any) -> float:
        """How far ``Ax`` is outside its constraint, relative to ``δ``, or else to ``‖b‖``."""
        if self.options.keys() & {"mu", "nu"}:
            return 0.0
        residual = np.linalg.norm(np.ravel(self.A @ np.asarray(x)) - self.b.ravel())
        delta = self.options.get("delta")
        return float(residual / np.linalg.norm(self.b) if delta is None else max(residual / delta - 1, 0))


def _elastic_net(v: Any, t: Any) -> Any:
    return v * jnp.maximum(1 - t / jnp.maximum(jnp.abs(v), 1e-300), 0) / (1 + t)


def _matrix(kind: str, gaussian: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
    rows, size = gaussian.shape
    A = gaussian / rows**0.5
    if kind == "ill-conditioned":
        U, _, V = np.linalg.svd(A, full_matrices=False)
        return U * np.logspace(0, -rng.uniform(2, 6), rows) @ V
    if kind == "zeros and ones":
        return (A.real > 0).astype(A.dtype)
    if kind == "unequal columns":
        return A * 10 ** rng.uniform(-2, 2, size)
    return A * 10 ** rng.uniform(-3, 3) if kind == "scaled" else A


def _prior(
    kind: str, x: cp.Variable, normal: Callable[..., NDArray[Any]], rng: np.random.Generator
) -> tuple[Any, Any, list[Any]]:
    """Our prior, CVXPY's expression, and its constraints."""
    if kind == "bounded l1":
        return pj.L1(bounds=(0.01, 1)), cp.sum(cp.abs(x)), [x >= 0.01, x <= 1]
    if kind in ("weighted", "free entries"):
        weights = rng.uniform(0.1, 3, x.shape[0]) * (np.arange(x.shape[0]) >= 3 * (kind == "free entries"))
        return pj.L1(weights), cp.sum(weights @ cp.abs(x)), []
    if kind in ("basis", "frame"):
        W = normal(50, SIZE) if kind == "frame" else np.asarray(pj.ops.Wavelet(SIZE, "db2", 2).to_dense())
        basis = W if kind == "frame" else pj.ops.Wavelet(SIZE, "db2", 2)
        return pj.L1(basis=basis), cp.sum(cp.abs(W @ x)), []
    if kind == "group":
        return pj.GroupL1(), cp.sum(cp.norm(cp.abs(x), 2, axis=1)), []
    if kind.endswith("tv"):
        forward = np.diff(np.eye(SIDE), axis=0, append=np.eye(SIDE)[-1:])
        down, across = spacing = (2.0, 0.5) if kind == "spaced tv" else (1.0, 1.0)
        slopes = cp.hstack(
            [np.kron(forward, np.eye(SIDE)) @ x / down, np.kron(np.eye(SIDE), forward) @ x / across]
        )
        slopes = cp.hstack([cp.real(slopes), cp.imag(slopes)]) if x.is_complex() else slopes
        bounded = kind == "bounded tv"
        limits = [x >= 0, x <= 1] if bounded else []
        return (
            pj.TV((0, 1) if bounded else None, spacing=spacing if kind == "spaced tv" else None),
            cp.sum(cp.norm(slopes, 2, axis=1)),
            limits,
        )
    if kind == "own prox":
        return _elastic_net, cp.sum(cp.abs(x)) + cp.sum_squares(x) / 2, []
    return pj.L1(nonneg=kind == "nonneg"), cp.sum(cp.abs(x)), [x >= 0] if kind == "nonneg" else []


def _fit(
    kind: str, clean: NDArray[Any], noise: NDArray[Any], Ax: cp.Expression, rng: np.random.Generator
) -> tuple[NDArray[Any], pj.fits.Fit, cp.Expression]:
    """Data with that kind of noise, our fit, and CVXPY's expression for it, whose least value is zero."""
    if kind == "poisson":
        background = rng.choice([0, 0.5])
        counts = rng.poisson(clean + background).astype(float)
        return counts, pj.fits.Poisson(background), cp.sum(cp.kl_div(counts, Ax + background))
    if kind == "huber":
        threshold, b = np.abs(noise).mean(), clean + noise * np.where(rng.random(noise.shape) < 0.15, 30, 1)
        return b, pj.fits.Huber(threshold), threshold**2 * cp.sum(cp.huber(cp.abs(Ax - b) / threshold, 1)) / 2
    weights = 10 ** rng.uniform(-1, 1, noise.shape) * (rng.random(noise.shape) < 0.85)
    b = clean + noise + (kind == "offset") * 5 * np.abs(clean).mean()
    residual = Ax - b
    if kind == "offset":
        residual -= cp.sum(cp.multiply(weights, residual)) / weights.sum()
    cost = cp.sum_squares(cp.vec(cp.multiply(weights**0.5, residual), order="C")) / 2
    return b, pj.fits.Squares(weights, offset=kind == "offset"), cost


def draw(
    model: str, prior: str, is_complex: bool, matrix: str, seed: int, shape: tuple[int, int] = (ROWS, SIZE)
) -> Case:
    """One problem. With bounds, ``x`` is real even if ``A`` is not.

    Only the ℓ1 priors without a basis take another ``shape`` of matrix.
    """
    rng, (rows, size) = np.random.default_rng(seed), shape

    def normal(*shape: int) -> NDArray[Any]:
        return rng.standard_normal(shape) + (1j * rng.standard_normal(shape) if is_complex else 0)

    ordered, columns = prior in ("nonneg", "bounded tv", "bounded l1"), 3 if prior == "group" else 1
    A = _matrix(matrix, normal(rows, size), rng)
    truth = rng.random((size, 1)) if ordered else normal(size, columns)
    truth[rng.permutation(size)[rng.integers(3, 16) :]] = 0
    if model == "poisson":
        A, truth = (
            np.abs(A),
            np.abs(truth) * 10 ** rng.uniform(0, 2.5) / np.abs(np.abs(A) @ np.abs(truth)).mean(),
        )
        A, truth = A * truth.max(), truth / truth.max()
    clean = A @ truth
    noise = normal(rows, columns) * np.abs(clean).mean() * 10 ** rng.uniform(-3, -1)
    b = clean if model == "exact" else clean + noise

    x = cp.Variable((size, columns), complex=is_complex and not ordered)
    ours, objective, constraints = _prior(prior, x, normal, rng)
    options, residual = {"prior": ours}, cp.vec(A @ x - b, order="C")
    if model in FITS:
        b, fit, cost = _fit(model, clean, noise, A @ x, rng)
        pull = np.abs(A.conj().T @ (np.ones_like(b) if model == "poisson" else noise)).max()
        options |= {"fit": fit, "mu": pull * 10 ** rng.uniform(-2.5, 0 if model == "poisson" else 1)}
        objective += cost / options["mu"]
    elif model == "exact":
        # The same constraint with orthonormal rows, so that Clarabel's tolerance means what it says.
        whiten = np.linalg.inv(np.linalg.qr(A.conj().T).R.conj().T)
        constraints.append((whiten @ A) @ x == whiten @ b)
    elif model == "mu":
        options["mu"] = np.abs(A.conj().T @ b).max() * 10 ** rng.uniform(-4, -0.5)
        objective += cp.sum_squares(residual / (2 * options["mu"]) ** 0.5)
    elif model == "delta":
        options["delta"] = np.linalg.norm(noise) * rng.uniform(1, 2)
        constraints.append(cp.norm(residual / options["delta"]) <= 1)
    else:
        options["nu"] = np.abs(A).sum(0).max() * 10 ** rng.uniform(-2, -0.7)
        objective += cp.norm1(residual / options["nu"])
    operator = A @ pj.ops.Reshape((SIDE, SIDE), SIZE) if prior.endswith("tv") else A
    return Case(operator, b, options, x, cp.Problem(cp.Minimize(objective), constraints))
