"""Undoing the shrinkage of ℓ1."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from palmjax.core.blocks import safe_divide, scaled_norm
from palmjax.core.checks import as_scalar
from palmjax.core.compiling import compiled
from palmjax.core.types import Numbers
from palmjax.fits.constraints import Exact
from palmjax.ops.algebra.foreign import OperatorLike
from palmjax.ops.algebra.pointwise import Diagonal, Identity
from palmjax.ops.analysis import safe_norm
from palmjax.priors.sparsity import L1
from palmjax.solver.arguments import as_start, check_data
from palmjax.solver.problem import Problem
from palmjax.solver.scaling.assembly import harmonise, with_code_key
from palmjax.solver.solution import Solution


def debias(
    A: OperatorLike,
    b: Numbers,
    x: Solution | Numbers,
    *,
    basis: OperatorLike | None = None,
    threshold: Numbers = 1e-4,
) -> Array:
    """Undo the shrinkage of ℓ1: refit the non-zeros of ``x`` to ``b`` by least squares.

    Args:
        x: A sparse estimate, or a `Solution`.
        basis: The orthonormal basis in which ``x`` is sparse, if any.
        threshold: Entries up to this fraction of the largest count as zero.

    >>> import palmjax as pj
    >>> pj.debias([[1, 0], [0, 1]], [3, 0.5], [2, 0]).tolist()
    [3.0, 0.0]
    """
    A, b = check_data(A, b)
    start = as_start(x.x if isinstance(x, Solution) else x, A.in_shape, "x")
    if start is None:
        raise TypeError("x must be a sparse estimate or a Solution, not None")
    problem = Problem(A, b, Exact(), None, L1(basis=basis))
    return _debias(with_code_key(problem), start, as_scalar(threshold, "threshold"))


@compiled()
def _debias(problem: Problem, x: Array, threshold: Array) -> Array:
    problem = harmonise(problem)
    A, b, (direct, penalties), dtype = problem.A, problem.b, problem.split, problem.x_dtype
    if direct is None or penalties:
        raise ValueError("basis must be an orthonormal operator, such as a Wavelet or a DCT")
    W = direct.without_basis()[1] or Identity(A.in_shape)
    start = W.apply(x.astype(dtype))
    support = jnp.abs(start) > threshold * jnp.abs(start).max()
    gain, unit = lax.stop_gradient((safe_norm(A, b.dtype), scaled_norm(b)))
    restricted = safe_divide(1, gain) * A @ W.H @ Diagonal(support)
    start = support * start
    target = safe_divide(b, unit) - restricted.apply(start * safe_divide(gain, unit))

    def normal(v: Array) -> Array:
        return restricted.adjoint(restricted.apply(v)) + ~support * v

    def solve(matvec: Callable[[Array], Array], v: Array) -> Array:
        return cg(matvec, v, tol=10 * jnp.finfo(dtype).eps, maxiter=2000)[0]

    # Of the least-squares fits, this is the nearest to x, which matters if the support outnumbers the rows.
    correction = lax.custom_linear_solve(normal, restricted.adjoint(target), solve, solve)
    return W.adjoint(start + correction * safe_divide(unit, gain))
