"""JAX's products, factorisations and Fourier transforms in NumPy."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from jax.lax import FftType

from palmjax.core.host.rules import Operation, rule
from palmjax.core.machine import one_blas_thread
from palmjax.core.types import Shape

_MOST_PRODUCTS = 2**25  # For more, XLA's threads repay compiling.


def _by_blas(operation: Operation, products: int, unthreaded: int = 2**12) -> Operation | None:
    def alone(*operands: Any) -> Any:
        with one_blas_thread():
            return operation(*operands)

    return operation if products < unthreaded else alone if products <= _MOST_PRODUCTS else None


@rule("dot_general")
def _contract(
    left: Any,
    right: Any,
    out: Any,
    *,
    dimension_numbers: Any,
    precision: Any = None,
    preferred_element_type: Any = None,
) -> Operation | None:
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    terms, batch = (math.prod(left.shape[axis] for axis in axes) for axes in (left_summed, left_batch))
    rows = [axis for axis in range(left.ndim) if axis not in (*left_batch, *left_summed)]
    columns = [axis for axis in range(right.ndim) if axis not in (*right_batch, *right_summed)]
    left_order, right_order = (*left_batch, *rows, *left_summed), (*right_batch, *right_summed, *columns)

    def product(a: Any, b: Any) -> Any:
        a = a.transpose(left_order).reshape(batch, -1, terms).astype(out.dtype, copy=False)
        b = b.transpose(right_order).reshape(batch, terms, -1).astype(out.dtype, copy=False)
        return (a @ b).reshape(out.shape)[()]

    return _by_blas(product, terms * out.size, 2**18 if out.dtype.kind == "f" and out.size > batch else 2**12)


def _factorisation(factorise: Operation, matrix: Any, *types: Any, results: int) -> Operation | None:
    """It gives NaN, as XLA does, where NumPy raises an error."""

    def factors(*operands: Any) -> Any:
        with suppress(np.linalg.LinAlgError):
            if np.isfinite(operands[0]).all():
                return factorise(*operands)
        failed = [np.full(each.shape, np.nan, each.dtype) for each in types[-results:]]
        return failed if results > 1 else failed[0]

    return _by_blas(factors, matrix.size * min(matrix.shape[-2:]))


@rule("eigh")
def _eigh(*types: Any, lower: bool, sort_eigenvalues: bool) -> Operation | None:
    return _factorisation(lambda x: np.linalg.eigh(x, "L" if lower else "U")[::-1], *types, results=2)


@rule("qr")
def _qr(*types: Any, pivoting: bool, full_matrices: bool) -> Operation | None:
    return None if pivoting or full_matrices else _factorisation(np.linalg.qr, *types, results=2)


@rule("svd")
def _svd(*types: Any, full_matrices: bool, compute_uv: bool) -> Operation | None:
    def values_first(x: Any) -> Any:
        left, values, right = np.linalg.svd(x, full_matrices)
        return values, left, right

    return _factorisation(values_first, *types, results=3) if compute_uv else None


@rule("cholesky")
def _cholesky(*types: Any) -> Operation | None:
    return _factorisation(np.linalg.cholesky, *types, results=1)


@rule("triangular_solve")
def _triangular_solve(
    *types: Any, left_side: bool, lower: bool, transpose_a: bool, conjugate_a: bool, unit_diagonal: bool
) -> Operation | None:
    def solve(a: Any, b: Any) -> Any:
        a = (np.tril if lower else np.triu)(a.conj() if conjugate_a else a)
        return np.linalg.solve(a.mT if transpose_a else a, b)

    return _factorisation(solve, *types, results=1) if left_side and not unit_diagonal else None


@rule("fft")
def _fft(x: Any, out: Any, *, fft_type: FftType, fft_lengths: Shape) -> Operation:
    """Without a scale of its own, NumPy's forward transform would work in double precision."""
    name, axes = fft_type.name.lower(), range(-len(fft_lengths), 0)
    transform = partial(getattr(np.fft, f"{name}n"), s=fft_lengths, axes=axes)
    return (
        transform if name.startswith("i") else lambda x: transform(x, norm="forward") * math.prod(fft_lengths)
    )
