"""Measuring operators: the dot test, the norm, and mutual coherence."""

import math
from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core import blocks
from palmjax.core.blocks import dot, safe_divide, squared
from palmjax.core.checks import as_count, is_concrete
from palmjax.core.closures import user_code_key
from palmjax.core.compiling import compiled, interpreted
from palmjax.core.dtypes import HIGHEST, complex_dtype, working_dtype
from palmjax.core.types import Shape
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.base import Operator

ADJOINT_RTOL = 1e-3


def white_noise(shape: Shape, dtype: DTypeLike, salt: Array | int = 0) -> Array:
    """A fixed white-noise array, from an integer hash: it compiles far faster than ``jax.random``."""
    if jnp.issubdtype(dtype, jnp.complexfloating):
        real = jnp.finfo(dtype).dtype
        return lax.complex(white_noise(shape, real, salt), white_noise(shape, real, salt + 1))
    bits = lax.iota(jnp.uint32, math.prod(shape)) + jnp.asarray(salt + 1, jnp.uint32) * jnp.uint32(0x9E3779B9)
    for multiplier in (0x85EBCA6B, 0xC2B2AE35):
        bits = (bits ^ (bits >> 16)) * jnp.uint32(multiplier)
    return ((bits >> 8).astype(dtype) / 2**23 - 1).reshape(shape)


def domain_dtype(A: Operator, data_dtype: DTypeLike) -> np.dtype:
    """The type of ``Aᴴy``, and so of the unknown."""
    return jax.eval_shape(A.adjoint, jax.ShapeDtypeStruct(A.out_shape, data_dtype)).dtype


def _code_key(A: Operator, dtype: DTypeLike) -> Hashable:
    return user_code_key(lambda A: A.apply(A.adjoint(jnp.zeros(A.out_shape, dtype))), A)


@interpreted("dtype", "code")
def adjoint_error(A: Operator, *, dtype: DTypeLike, code: Hashable) -> Array:
    """The mismatch of ``⟨Ax, y⟩`` and ``⟨x, Aᴴy⟩``, relative to their size, on two pairs of probes."""
    x = white_noise(A.in_shape, domain_dtype(A, dtype))
    Ax = A.apply(x)
    size = safe_divide(blocks.norm(Ax), blocks.norm(x), 1)
    size = jnp.where(size > 0, size, 1)
    Ax /= size
    # A random y shows any fault, but faintly, as ⟨Ax, y⟩ is small. y = Ax shows a wrong scale or sign.
    ys = jnp.stack([white_noise(A.out_shape, Ax.dtype, 2), Ax])

    def error(y: Array) -> Array:
        back = A.adjoint(y) / size
        spread = blocks.norm(Ax * y) + blocks.norm(x * back)
        return safe_divide(jnp.abs(dot(Ax, y) - dot(x, back)), spread + jnp.abs(dot(Ax, y)))

    return lax.map(error, ys).max()


def dot_test(A: OperatorLike, *, rtol: float = ADJOINT_RTOL, dtype: DTypeLike | None = None) -> Array:
    """Check that ``Re⟨Ax, y⟩ = Re⟨x, Aᴴy⟩`` on pseudo-random vectors, and return the relative mismatch.

    The vectors are complex if the operator is, or if ``dtype`` is.

    Raises:
        ValueError: If the mismatch exceeds ``rtol``: the adjoint is wrong, or the operator is not linear.
    """
    A = as_operator(A)
    dtype = jnp.result_type(float if dtype is None else dtype)
    error = adjoint_error(A, dtype=dtype, code=_code_key(A, dtype))
    if is_concrete(error) and not float(error) <= rtol:
        raise ValueError(
            f"A fails the dot test: ⟨Ax, y⟩ and ⟨x, Aᴴy⟩ differ by {float(error):.1e} of their size. "
            "Check that A is linear, and that its adjoint is the conjugate transpose"
        )
    return error


def ritz_values(A: Operator, dtype: DTypeLike, steps: int, unexplored: float | None = None) -> Array:
    """Singular values on a Krylov space, rising. The extreme ones approach those of ``A`` from within.

    The steps end early if less than ``unexplored`` of the probe's length can lie on singular values far below
    those found. The least value is then repeated.
    """

    def normalised(v: Array) -> tuple[Array, Array]:
        peak = jnp.abs(v).max()  # so that the squares neither overflow nor vanish
        length = peak * blocks.norm(safe_divide(v, peak))
        return safe_divide(v, length), length

    def extend(carry: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        u, v, above, residual = carry
        u, diagonal = normalised(A.apply(v) - above * u)
        v, above = normalised(A.adjoint(u) - diagonal * v)
        return (u, v, above, residual * safe_divide(above, diagonal)), jnp.stack([diagonal, above])

    def advance(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], Array]:
        if unexplored is None:
            return extend(carry)
        return lax.cond(carry[-1] < unexplored, lambda same: (same, jnp.zeros(2, zero.dtype)), extend, carry)

    v, length = normalised(white_noise(A.in_shape, domain_dtype(A, dtype)))
    u, zero = jnp.zeros(A.out_shape, jax.eval_shape(A.apply, v).dtype), jnp.zeros_like(length)
    start: tuple[Array, ...] = (u, v, zero, zero + 1)
    entries = lax.scan(advance, start, length=steps)[1]
    peak = entries.max()
    diagonal, above = safe_divide(entries, peak).T
    small = diagonal[:, None] * jnp.eye(steps, steps + 1, dtype=peak.dtype)
    small += above[:, None] * jnp.eye(steps, steps + 1, 1, dtype=peak.dtype)
    squares = jnp.linalg.eigvalsh(jnp.matmul(small, small.T, precision=HIGHEST))
    saved = jnp.minimum(jnp.sum(diagonal == 0), steps - 1)
    return peak * jnp.sqrt(jnp.abs(squares[jnp.maximum(jnp.arange(steps), saved)]))


def norm(A: OperatorLike, *, steps: int = 40) -> Array:
    """The largest singular value: exact where algebra gives it, else from below by Lanczos steps."""
    A = as_operator(A)
    if A.norm_is_exact:
        return jnp.asarray(A.norm_bound())
    dtype = working_dtype((A, jnp.zeros((), float)))
    return _norm(A, dtype=dtype, steps=as_count(steps, "steps"), code=_code_key(A, dtype))


@compiled("dtype", "steps", "code")
def _norm(A: Operator, *, dtype: DTypeLike, steps: int, code: Hashable) -> Array:
    return ritz_values(A, dtype, steps)[-1]


def with_margin(values: Array) -> Array:
    """The largest of `ritz_values`, raised by what so few steps usually leave it short."""
    return (1 + 0.4 / len(values)) * values[-1]


def safe_norm(A: Operator, dtype: DTypeLike, steps: int = 20) -> Array:
    """The norm for step sizes: exact, or a quick estimate with a margin."""
    bound, real = A.norm_bound(), jnp.finfo(dtype).dtype
    if A.norm_is_exact:
        return jnp.asarray(bound, real)
    estimate = with_margin(ritz_values(lax.stop_gradient(A), dtype, steps))
    return (estimate if bound is None else jnp.minimum(estimate, bound)).astype(real)


def row_length(A: Operator, dtype: DTypeLike) -> Array:
    """An estimate of the root-mean-square length of the rows of ``A`` that are not zero."""
    x = white_noise(A.in_shape, domain_dtype(A, dtype))
    energy = squared(A.apply(x))
    return jnp.sqrt(
        safe_divide(energy.sum(), jnp.count_nonzero(energy).astype(energy.dtype)) / squared(x).mean()
    )


def coherence(sensing: OperatorLike, basis: OperatorLike | None = None) -> Array:
    """The mutual coherence ``√N · max |⟨φᵢ, ψⱼ⟩|`` of sensing vectors φ and basis vectors ψ of unit length.

    It runs from 1, when few measurements suffice, to ``√N``. It costs ``N`` products with each operator.

    Args:
        sensing: A matrix or operator whose rows are the sensing vectors.
        basis: One whose rows are the basis vectors, as for `palmjax.L1`; the identity by default.

    >>> import palmjax as pj
    >>> round(float(pj.ops.coherence(pj.ops.FFT(64))), 4)
    1.0
    """
    sensing = as_operator(sensing)
    basis = None if basis is None else as_operator(basis)
    if basis is not None and basis.shape[1] != sensing.shape[1]:
        raise ValueError(f"sensing acts on {sensing.shape[1]} entries, but basis on {basis.shape[1]}")
    codes = tuple(_code_key(A, jnp.result_type(float)) for A in (sensing, basis) if A is not None)
    return _coherence(sensing, basis, code=codes)


@compiled("code")
def _coherence(sensing: Operator, basis: Operator | None, *, code: Hashable) -> Array:
    rows, size = sensing.shape
    dtype = complex_dtype(jnp.result_type(float))

    def row(A: Operator, index: Array) -> Array:
        return A.adjoint(jax.nn.one_hot(index, A.shape[0], dtype=dtype).reshape(A.out_shape))

    if basis is not None:
        lengths = lax.map(lambda j: blocks.norm(row(basis, j)), jnp.arange(basis.shape[0]), batch_size=32)

    def largest(index: Array) -> Array:
        products = phi = row(sensing, index)
        if basis is not None:
            products = safe_divide(basis.apply(phi.reshape(basis.in_shape)).ravel(), lengths)
        return safe_divide(squared(products).max(), dot(phi, phi))

    return jnp.sqrt(size * lax.map(largest, jnp.arange(rows), batch_size=32).max())
