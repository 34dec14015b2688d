"""Operators that store their entries: dense, sparse, and one matrix for every block of an image."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import power_of_two, safe_divide, squared
from palmjax.core.checks import as_array, as_count, as_finite, as_key, as_shape
from palmjax.core.dtypes import HIGHEST, by_parts
from palmjax.core.pytree import static
from palmjax.core.types import Numbers, Shape, ShapeLike
from palmjax.ops.base import Learnable, Operator, Recipe, Stored


def _as_matrix(matrix: object, name: str) -> Array:
    array = as_array(matrix, name)
    if array.ndim != 2 or array.size == 0:
        raise ValueError(f"{name} must be a matrix with rows and columns, but has shape {array.shape}")
    if array.dtype.itemsize <= 2:  # exact in single precision, so it need not widen the data
        with jax.ensure_compile_time_eval():
            array = array.astype(jnp.float32)
    return as_finite(array, name)


def _uncopied(product: Callable[[Array], Array], x: Array, matrix: Array) -> Array:
    """``product(x)``, without making its real ``matrix`` complex, which would copy it."""
    return product(x) if jnp.iscomplexobj(matrix) else by_parts(product, x)


def contract(subscripts: str, x: Array, matrix: Array) -> Array:
    """A product that never transposes the matrix, nor makes a real one complex: both would copy it."""
    return _uncopied(lambda vector: jnp.einsum(subscripts, vector, matrix, precision=HIGHEST), x, matrix)


def _relative_energy(entries: Array) -> Array:
    """``|entries|²``, on a scale at which it neither overflows nor vanishes."""
    entries = lax.stop_gradient(entries)
    return squared(entries / power_of_two(jnp.abs(entries).max(initial=0)))


def _relative_lengths(energies: Array) -> Array:
    return jnp.sqrt(safe_divide(energies, energies.max()))


class Matrix(Stored):
    """A dense matrix."""

    matrix: Array

    def __init__(self, matrix: object) -> None:
        matrix = _as_matrix(matrix, "the matrix A")
        self._set(in_shape=matrix.shape[1:], out_shape=matrix.shape[:1], matrix=matrix)

    def apply(self, x: Array) -> Array:
        # An einsum may put the vector first, which XLA's CPU backend runs up to several times slower.
        return _uncopied(partial(jnp.matmul, self.matrix, precision=HIGHEST), x, self.matrix)

    def adjoint(self, y: Array) -> Array:
        return contract("m,mn->n", y.conj(), self.matrix).conj()

    @property
    def dense(self) -> Array:
        return self.matrix

    def relative_lengths(self, axis: int) -> Array:
        return _relative_lengths(_relative_energy(self.matrix).sum(axis))

    def scale_columns(self, scales: Array) -> Self:
        return self.replace(matrix=self.matrix * scales[None])

    def recipe(self) -> Recipe:
        return Recipe("dense", {"matrix": self.matrix})

    def learnable(self) -> list[Learnable]:
        return [Learnable("patterns", self.matrix, lambda matrix: self.replace(matrix=matrix))]


def Gaussian(rows: int, columns: int, *, seed: int | Array = 0, dtype: DTypeLike = float) -> Matrix:
    """A matrix of independent normal entries with variance ``1 / rows``; ``seed`` may be a JAX key."""
    shape = as_count(rows, "rows"), as_count(columns, "columns")
    return Matrix(jax.random.normal(as_key(seed), shape, dtype) / math.sqrt(rows))


def Bernoulli(rows: int, columns: int, *, seed: int | Array = 0, dtype: DTypeLike = float) -> Matrix:
    """A matrix of independent entries ``±1 / √rows``; ``seed`` may be a JAX key."""
    shape = as_count(rows, "rows"), as_count(columns, "columns")
    return Matrix(jax.random.rademacher(as_key(seed), shape).astype(dtype) / math.sqrt(rows))


def _scipy_entries(matrix: Any) -> tuple[Numbers, Numbers, Numbers]:
    """The values, their rows in rising order, and their columns."""
    entries = matrix.astype(np.result_type(matrix.dtype, np.float32)).tocsr().tocoo()
    return entries.data, entries.row, entries.col


def _jax_entries(matrix: Any) -> tuple[Numbers, Numbers, Numbers]:
    """The same for ``jax.experimental.sparse``, whose values may be traced."""
    from jax.experimental.sparse import BCOO

    matrix = matrix.to_bcoo() if hasattr(matrix, "to_bcoo") else matrix
    if not isinstance(matrix, BCOO):
        matrix = BCOO.fromdense(matrix.todense(), nse=matrix.nse)
    matrix = matrix.update_layout(n_batch=0, n_dense=0).sort_indices()
    # Positions beyond the shape are padding.
    places = jnp.minimum(matrix.indices, jnp.array([matrix.shape], matrix.indices.dtype) - 1)
    values = jnp.where((places == matrix.indices).all(1), matrix.data, 0)
    return values, places[:, 0], places[:, 1]


class Sparse(Stored):
    """A sparse matrix of SciPy or JAX, kept as its non-zero entries."""

    values: Array
    rows: Array
    columns: Array

    def __init__(self, matrix: Any) -> None:
        if len(matrix.shape) != 2 or 0 in matrix.shape:
            raise ValueError(f"the matrix A must have rows and columns, but has shape {matrix.shape}")
        values, rows, columns = (_scipy_entries if hasattr(matrix, "tocsr") else _jax_entries)(matrix)
        self._set(
            in_shape=as_shape(matrix.shape[1]),
            out_shape=as_shape(matrix.shape[0]),
            values=as_finite(values, "the sparse matrix A"),
            rows=as_array(rows, "rows"),
            columns=as_array(columns, "columns"),
        )

    def apply(self, x: Array) -> Array:
        terms = self.values * x[self.columns]
        return jax.ops.segment_sum(terms, self.rows, self.out_shape[0], indices_are_sorted=True)

    def adjoint(self, y: Array) -> Array:
        return jax.ops.segment_sum(self.values.conj() * y[self.rows], self.columns, self.in_shape[0])

    def relative_lengths(self, axis: int) -> Array:
        owners = self.rows if axis else self.columns
        return _relative_lengths(
            jax.ops.segment_sum(_relative_energy(self.values), owners, self.shape[1 - axis])
        )

    def scale_columns(self, scales: Array) -> Self:
        return self.replace(values=self.values * scales[self.columns])

    def recipe(self) -> Recipe:
        return Recipe("sparse", {"values": self.values, "rows": self.rows, "columns": self.columns})

    def learnable(self) -> list[Learnable]:
        return [Learnable("patterns", self.values, lambda values: self.replace(values=values))]


class Blockwise(Operator):
    """One matrix applied to every block of an image.

    The first two axes of ``shape`` are padded with zeros, at the bottom and right, to whole blocks. Each
    block is flattened row by row. The output has shape ``(block rows, block columns, *other axes, m)``.

    Args:
        matrix: Of shape ``(m, block height * block width)``.
        shape: The shape of the image.
        block: ``(height, width)``; by default the square that fits the matrix.
    """

    matrix: Array
    block: Shape = static()

    def __init__(self, matrix: Numbers, shape: ShapeLike, block: ShapeLike | None = None) -> None:
        matrix, shape = _as_matrix(matrix, "matrix"), as_shape(shape)
        block = as_shape(math.isqrt(matrix.shape[1]) if block is None else block, "block")
        block = block * 2 if len(block) == 1 else block
        if len(shape) < 2:
            raise ValueError(f"Blockwise needs an image, but shape is {shape}")
        if len(block) != 2 or math.prod(block) != matrix.shape[1]:
            raise ValueError(f"a matrix of {matrix.shape[1]} columns does not fit blocks of shape {block}")
        grid = (-(-shape[0] // block[0]), -(-shape[1] // block[1]))
        self._set(in_shape=shape, out_shape=(*grid, *shape[2:], len(matrix)), matrix=matrix, block=block)

    def apply(self, x: Array) -> Array:
        (down, across), (height, width), rest = self.out_shape[:2], self.block, self.in_shape[2:]
        x = jnp.pad(
            x, [(0, down * height - x.shape[0]), (0, across * width - x.shape[1]), *[(0, 0)] * len(rest)]
        )
        blocks = jnp.moveaxis(x.reshape(down, height, across, width, *rest), (1, 3), (-2, -1))
        return contract("kn,mn->km", blocks.reshape(-1, height * width), self.matrix).reshape(self.out_shape)

    def adjoint(self, y: Array) -> Array:
        (down, across), (height, width), rest = self.out_shape[:2], self.block, self.in_shape[2:]
        blocks = contract("km,mn->kn", y.reshape(-1, y.shape[-1]).conj(), self.matrix).conj()
        x = jnp.moveaxis(blocks.reshape(down, across, *rest, height, width), (-2, -1), (1, 3))
        return x.reshape(down * height, across * width, *rest)[: self.in_shape[0], : self.in_shape[1]]

    def learnable(self) -> list[Learnable]:
        return [Learnable("patterns", self.matrix, lambda matrix: self.replace(matrix=matrix))]
