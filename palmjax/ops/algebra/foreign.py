"""Users' own operators: JAX functions, sparse matrices, and objects with ``matvec`` and ``rmatvec``."""

from collections.abc import Callable
from functools import partial
from typing import Protocol, TypeAlias, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.checks import as_shape
from palmjax.core.closures import Closure, Keyed, as_function
from palmjax.core.dtypes import by_parts, complex_dtype, real_dtype
from palmjax.core.pytree import static
from palmjax.core.types import Numbers, Shape, ShapeLike
from palmjax.ops.algebra.matrix import Matrix, Sparse
from palmjax.ops.base import Operator, convert


class LinearMap(Protocol):
    """A linear operator of SciPy, PyLops or the like."""

    shape: tuple[int, int]

    def matvec(self, x: np.ndarray) -> Numbers: ...
    def rmatvec(self, y: np.ndarray) -> Numbers: ...


class SparseMatrix(Protocol):
    """One of SciPy's, or of ``jax.experimental.sparse``."""

    def todense(self) -> Numbers: ...


class Function(Operator):
    """A linear JAX function.

    Args:
        function: Maps an array of ``shape`` to an array. The arrays that it closes over are read at each
            use, so they may be replaced or differentiated, and need no new compilation.
        shape: The shape of its input.
        adjoint: Its adjoint; derived from ``function`` by default.
        dtype: The type of its input. A real type keeps the unknown real. By default the input is complex
            whenever the data or the output is.

    >>> import jax.numpy as jnp, palmjax as pj
    >>> (pj.ops.Function(jnp.cumsum, 3).H @ [1, 1, 1]).tolist()
    [3.0, 2.0, 1.0]
    """

    function: Closure
    given_adjoint: Closure | None
    real_input: bool = static()

    def __init__(
        self,
        function: Callable[[Array], Array],
        shape: ShapeLike,
        *,
        adjoint: Callable[[Array], Array] | None = None,
        dtype: DTypeLike | None = None,
    ) -> None:
        x = jax.ShapeDtypeStruct(as_shape(shape), jnp.result_type(float if dtype is None else dtype))
        function = as_function(function, "function")
        y = jax.eval_shape(lambda x: function(x), x)  # a module need not be hashable
        if not isinstance(y, jax.ShapeDtypeStruct) or not y.shape:
            raise TypeError("function must return one array, with at least one axis")
        if dtype is None and jnp.iscomplexobj(y):
            x = jax.ShapeDtypeStruct(x.shape, complex_dtype(x.dtype))
        if adjoint is not None and (back := jax.eval_shape(lambda y: adjoint(y), y).shape) != x.shape:
            raise ValueError(f"adjoint must return shape {x.shape}, but returns {back}")
        self._set(
            in_shape=x.shape,
            out_shape=y.shape,
            function=Closure(function, x),
            given_adjoint=None if adjoint is None else Closure(adjoint, y),
            real_input=dtype is not None and not jnp.iscomplexobj(x),
        )

    def apply(self, x: Array) -> Array:
        return self.function(x.real if self.real_input else x)

    def adjoint(self, y: Array) -> Array:
        if self.given_adjoint is not None:
            x = self.given_adjoint(y)
            return x.real if self.real_input else x
        output = jax.eval_shape(self.apply, jax.ShapeDtypeStruct(self.in_shape, y.dtype))
        dtype = jnp.result_type(y, output.dtype)
        output, transpose = jax.vjp(
            self.apply, jnp.zeros(self.in_shape, real_dtype(dtype) if self.real_input else dtype)
        )
        y = y.conj() if jnp.iscomplexobj(output) else y.real
        return transpose(y.astype(output.dtype))[0].conj()

    @property
    def _needs_dot_test(self) -> bool:
        return True


def _on_host(method: Callable[[np.ndarray], Numbers], shape: Shape, x: Array) -> Array:
    def call(x: Array) -> np.ndarray:
        return np.asarray(method(np.array(x).ravel())).astype(x.dtype).reshape(shape)

    return jax.pure_callback(call, jax.ShapeDtypeStruct(shape, x.dtype), x, vmap_method="sequential")


def _as_linear(
    forward: Callable[[Array], Array], adjoint: Callable[[Array], Array], size: int, x: Array
) -> Array:
    """``forward(x)``, such that JAX can differentiate and transpose it without looking inside.

    A custom linear solve of the identity is the public way to declare that; it wants a square map.
    """

    def pad(v: Array) -> Array:
        return jnp.pad(v, (0, max(size, len(x)) - len(v)))

    return lax.custom_linear_solve(
        lambda v: v,
        pad(x),
        solve=lambda _, v: pad(forward(v[: len(x)])),
        transpose_solve=lambda _, v: pad(adjoint(v[:size].conj()).conj()),
    )[:size]


class Callback(Operator):
    """An object with ``shape``, ``matvec`` and ``rmatvec``, called on the host with flat NumPy arrays."""

    source: Keyed = static()
    is_complex: bool = static()

    def __init__(self, source: LinearMap) -> None:
        rows, columns = as_shape(source.shape, "A.shape")
        image = np.asarray(source.matvec(np.zeros(columns)))
        if image.size != rows:
            raise ValueError(f"A.matvec returns {image.size} entries, but A.shape promises {rows}")
        try:
            back = np.asarray(source.rmatvec(np.zeros(rows, image.dtype)))
        except NotImplementedError:
            raise TypeError("A.rmatvec is not defined; the method needs the adjoint too") from None
        if back.size != columns:
            raise ValueError(f"A.rmatvec returns {back.size} entries, but A.shape promises {columns}")
        is_complex = np.iscomplexobj(image) or np.iscomplexobj(back)
        self._set(
            in_shape=(columns,), out_shape=(rows,), source=Keyed(id(source), source), is_complex=is_complex
        )

    def _call(self, x: Array, *, adjoint: bool) -> Array:
        source = self.source.value
        sides = [(source.matvec, self.out_shape), (source.rmatvec, self.in_shape)]
        forward, backward = (partial(_on_host, *side) for side in (sides[::-1] if adjoint else sides))
        call = partial(_as_linear, forward, backward, self.in_shape[0] if adjoint else self.out_shape[0])
        return call(x.astype(complex_dtype(x.dtype))) if self.is_complex else by_parts(call, x)

    def apply(self, x: Array) -> Array:
        return self._call(x, adjoint=False)

    def adjoint(self, y: Array) -> Array:
        return self._call(y, adjoint=True)

    @property
    def _needs_dot_test(self) -> bool:
        return True


OperatorLike: TypeAlias = Operator | Numbers | LinearMap | SparseMatrix
"""Whatever `as_operator` takes."""


@convert.register(object)
def as_operator(A: OperatorLike) -> Operator:
    """``A`` as an `Operator`: a dense or sparse matrix, or anything with ``matvec`` and ``rmatvec``.

    The last kind (SciPy, PyLops) runs on the host through a callback, which is slower, and cannot be
    exported or kept in the compilation cache.
    """
    if isinstance(A, Operator):
        return A
    if hasattr(A, "tocsr") or hasattr(A, "nse"):
        return Sparse(A)
    if all(hasattr(A, name) for name in ("shape", "matvec", "rmatvec")):
        return Callback(cast(LinearMap, A))
    if callable(A):
        raise TypeError("A is a function, whose input shape is unknown; pass palmjax.ops.Function(A, shape)")
    return Matrix(A)
