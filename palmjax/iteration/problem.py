"""From a user's operator, data, fit and prior to the one form that the step solves."""

import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, Vector, ratio
from palmjax.core.checks import Shape, as_finite
from palmjax.core.dtypes import complex_dtype, real_dtype, with_precision, working_dtype
from palmjax.core.pytree import Pytree
from palmjax.ops.analysis import domain_dtype, safe_norm
from palmjax.ops.base import Columns, Operator
from palmjax.ops.foreign import as_operator
from palmjax.ops.pointwise import Real
from palmjax.prox.fits import Fit
from palmjax.prox.priors import GroupL1, Prior
from palmjax.prox.split import Penalty, Split, as_penalty
from palmjax.prox.terms import Rescaled, Scalar, Separable, Term, Zero


class Stack(Pytree):
    """``[A; −c₁D₁; −c₂D₂; …]``: the measurements, then one scaled block for each penalty of the prior.

    The minus signs make the residual of a block ``r = c·Dx``.
    """

    data: Operator
    penalties: tuple[Penalty, ...]
    scales: tuple[Scalar, ...]

    def apply(self, x: Array) -> Blocks:
        rows = (-c * D.apply(x) for c, D in zip(self.scales, self.penalties, strict=True))
        return Blocks(self.data.apply(x), *rows)

    def _choose(self, cheap: Iterable[Vector], dear: Blocks) -> Blocks:
        is_cheap = [False, *(D.differences is not None for D in self.penalties)]
        return Blocks(*(a if flag else b for flag, a, b in zip(is_cheap, cheap, dear, strict=False)))

    def forget(self, Ax: Blocks) -> Blocks:
        """``Ax`` without its finite differences, which cost less to recompute than to carry."""
        return self._choose(itertools.repeat(Blocks()), Ax)

    def recall(self, x: Array, Ax: Blocks) -> Blocks:
        """Undo `forget`. The compiler drops the blocks of `apply` that go unused."""
        return self._choose(self.apply(x), Ax)

    def adjoint(self, y: Blocks) -> Array:
        x = self.data.adjoint(y[0])
        for c, D, part in zip(self.scales, self.penalties, y.parts[1:], strict=True):
            x -= c * D.adjoint(part)
        return x


class Problem(NamedTuple):
    """``min prior(x) + fit(r)`` subject to ``Ax + r = b``."""

    A: Any
    """Anything with ``apply`` and ``adjoint``; `assemble` gives a `Stack`."""
    b: Vector
    fit: Term
    prior: Term

    @property
    def fits(self) -> tuple[Any, ...]:
        """For an assembled problem, the `Fit` of the measurements, then the term of each penalty."""
        return cast(Separable, self.fit).parts


def check_data(A: Any, b: Any, prior: Any = None) -> tuple[Operator, Array]:
    """``A`` as an operator and ``b`` as finite data of its output shape.

    A column or a row stands for the vector. One more axis at the end holds several right-hand sides.
    """
    A, b = as_operator(A), as_finite(b, "b")
    if b.shape == A.out_shape:
        return A, b
    # Groups that run across the columns are still meant so when there is only one.
    if isinstance(prior, GroupL1) and b.shape == (*A.out_shape, 1) and prior.axis in ((-1,), (b.ndim - 1,)):
        return Columns(A, 1), b
    if b.size == A.shape[0] and (b.size in b.shape or b.shape == (*A.out_shape, 1) or b.ndim == 0):
        return A, b.reshape(A.out_shape)
    if b.shape[:-1] == A.out_shape and b.size:
        return Columns(A, b.shape[-1]), b
    raise ValueError(f"b has shape {b.shape}, but A gives shape {A.out_shape}")


def as_start(start: Any, shape: Shape, name: str) -> Array | None:
    """An optional starting point of the given shape, or its flattening."""
    if start is None:
        return None
    start = as_finite(start, name)
    if start.shape != shape and not (start.size == math.prod(shape) and start.size in start.shape):
        raise ValueError(f"{name} has shape {start.shape}, but must have shape {shape}")
    return start.reshape(shape)


def harmonise(A: Operator, b: Array, fit: Fit, prior: Prior) -> tuple[Operator, Array, Fit, Split, Any]:
    """Give every part one precision, that of ``A`` and ``b``, and find the type of the unknown.

    The unknown is complex if the data, the operator or the prior's basis is, unless it is declared real.
    """
    precision = working_dtype((A, b))
    A, b, fit, split = with_precision((A, b, fit, prior.split(A.in_shape)), precision)
    if prior.needs_real:
        A = A @ Real(A.in_shape) if jnp.issubdtype(domain_dtype(A, b.dtype), jnp.complexfloating) else A
    x = jax.ShapeDtypeStruct(A.in_shape, domain_dtype(A, b.dtype))

    def round_trips(x: Array) -> list[Array]:
        direct = [] if split.direct is None else [split.direct.prox(x, 1.0)]
        return direct + [D.adjoint(D.apply(x)) for D in split.penalties]

    if not jnp.iscomplexobj(x) and any(map(jnp.iscomplexobj, jax.eval_shape(round_trips, x))):
        if prior.needs_real or not jnp.issubdtype(
            domain_dtype(A, complex_dtype(precision)), jnp.complexfloating
        ):
            split = _on_real_unknown(split, Real(A.in_shape), keep_direct=prior.needs_real)
        else:
            x = jax.ShapeDtypeStruct(x.shape, complex_dtype(precision))
    return A, b.astype(jnp.result_type(b, jax.eval_shape(A.apply, x).dtype)), fit, split, x.dtype


def _on_real_unknown(split: Split, real: Operator, *, keep_direct: bool) -> Split:
    """A prior with a complex basis, for a real unknown: that basis is no longer unitary."""
    penalties = tuple(D.replace(operator=D.operator @ real) for D in split.penalties)
    if keep_direct or split.direct is None:
        return Split(split.direct, penalties)
    return Split(None, (as_penalty(split.direct, real), *penalties))


def _size(D: Operator, dtype: Any) -> Array:
    bound = D.norm_bound()
    return safe_norm(D, dtype) if bound is None else jnp.asarray(bound, real_dtype(dtype))


def assemble(A: Operator, b: Array, fit: Fit, split: Split, x_dtype: Any, share: Scalar = 1.0) -> Problem:
    """Stack the prior's penalties under ``A``, scaled so that their squared norms add up to ``share``."""
    each = (share / max(len(split.penalties), 1)) ** 0.5
    scales = tuple(ratio(each, lax.stop_gradient(_size(D.D, x_dtype)), 1) for D in split.penalties)
    terms = (Rescaled(D.f, unit=1 / c) for D, c in zip(split.penalties, scales, strict=True))
    stack = Stack(A, tuple(D.replace(f=Zero()) for D in split.penalties), scales)
    x = jax.ShapeDtypeStruct(A.in_shape, x_dtype)
    rows = jax.eval_shape(lambda x: [D.apply(x) for D in split.penalties], x)
    zeros = jax.tree.map(lambda row: jnp.zeros(row.shape, row.dtype), rows)
    return Problem(stack, Blocks(b, *zeros), Separable((fit, *terms)), split.direct or Zero())
