"""`check_operator`."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike

from palmjax.core.blocks import dot, norm
from palmjax.core.compiling import standard_promotion
from palmjax.ops import analysis
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.analysis import ADJOINT_RTOL, ritz_values
from palmjax.testing.comparing import attempting, check_transformations, random_like, require, require_close


@standard_promotion
def check_operator(A: OperatorLike, *, dtype: DTypeLike | None = None) -> None:
    """Test an operator: shapes, linearity, the adjoint, what it declares, and ``jit``, ``vmap`` and ``grad``.

    Args:
        A: An operator, or anything that `palmjax.ops.as_operator` takes.
        dtype: The type of the measurements. Give ``complex`` to try a real operator on complex data.

    >>> import palmjax as pj
    >>> pj.testing.check_operator(pj.ops.Function(lambda x: x[::-1], 4, adjoint=lambda y: y))
    Traceback (most recent call last):
    AssertionError: adjoint is not the conjugate transpose of apply: ...
    """
    A, rng = as_operator(A), np.random.default_rng(0)
    apply, adjoint = jax.jit(lambda x: A.apply(x)), jax.jit(lambda y: A.adjoint(y))
    with attempting("adjoint fails under jit, on an array of out_shape"):
        back = adjoint(jnp.zeros(A.out_shape, jnp.result_type(float if dtype is None else dtype)))
    require(back.shape == A.in_shape, f"adjoint returns shape {back.shape}, but in_shape is {A.in_shape}")
    x, other = random_like(rng, (back, back))
    with attempting("apply fails under jit, on an array of in_shape"):
        Ax = apply(x)
    require(Ax.shape == A.out_shape, f"apply returns shape {Ax.shape}, but out_shape is {A.out_shape}")
    y = random_like(rng, Ax)
    Ay = adjoint(y)
    require(jnp.isfinite(norm((Ax, Ay))), "apply or adjoint returns NaN or infinity")

    require_close(apply(2 * x + other), 2 * Ax + apply(other), 3 * norm(Ax), "apply is not linear")
    with attempting("apply fails under grad"):
        transposed = jax.jit(jax.grad(lambda x: dot(y, A.apply(x))))(x).conj()
    error = float(analysis.dot_test(A, rtol=math.inf, dtype=y.dtype))
    mismatch = f"⟨Ax, y⟩ and ⟨x, Aᴴy⟩ differ by {error:.2g} of their size"
    require(error <= ADJOINT_RTOL, f"adjoint is not the conjugate transpose of apply: {mismatch}")
    require_close(transposed, Ay, norm(Ay), "the derivative of apply does not agree with adjoint")
    check_transformations("apply", lambda A, x: A.apply(x), A, x)
    check_transformations("adjoint", lambda A, y: A.adjoint(y), A, y)

    if A.orthonormal_rows:
        require_close(apply(Ay), y, norm(y), "orthonormal_rows is declared, but A Aᴴ is not the identity")
    if A.orthonormal_columns:
        require_close(
            adjoint(Ax), x, norm(x), "orthonormal_columns is declared, but Aᴴ A is not the identity"
        )
    bound = A.norm_bound()
    if bound is None:
        require(not A.norm_is_exact, "norm_is_exact is declared, but norm_bound() is None")
        return
    found = float(jax.jit(lambda: ritz_values(A, y.dtype, 60))()[-1])
    require(found <= 1.002 * bound, f"norm_bound() is {bound:.4g}, but the norm is at least {found:.4g}")
    if A.norm_is_exact:
        require(
            found >= 0.95 * bound, f"norm_is_exact is declared, but the norm is {found:.4g}, not {bound:.4g}"
        )
