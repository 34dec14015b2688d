"""The standard form, into which every problem is put for the step."""

from collections.abc import Hashable, Iterable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import Blocks, zeros_like
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import Flag, PyTree, Scalar
from palmjax.fits.misfit import Misfit
from palmjax.ops.base import Operator
from palmjax.prox.calculus import Separable
from palmjax.prox.split import Penalty
from palmjax.prox.terms import Term
from palmjax.solver.iteration.stride import Stride


class Stack(Pytree):
    """``[A; −c₁D₁; −c₂D₂; …]``: the measurements, then one scaled block for each penalty of the prior.

    The minus signs make the residual of a block ``r = c·Dx``.
    """

    data: Operator
    penalties: tuple[Penalty, ...]
    scales: tuple[Scalar, ...]
    stride: Stride | None = None

    def apply(self, x: Array) -> Blocks:
        return Blocks(self.data.apply(x), *self.apply_penalties(x))

    def apply_penalties(self, x: Array) -> Blocks:
        return Blocks(*(-c * D.apply(x) for c, D in zip(self.scales, self.penalties, strict=True)))

    def forget(self, Ax: Blocks) -> Blocks:
        """``Ax`` without its finite differences, which cost less to recompute than to carry."""
        rows = zip(self.penalties, Ax.parts[1:], strict=True)
        return Blocks(Ax[0], *(row if D.differences is None else Blocks() for D, row in rows))

    def recall(self, x: Array, Ax: Blocks) -> Blocks:
        """Undo `forget`."""
        rows = zip(self.scales, self.penalties, Ax.parts[1:], strict=True)
        return Blocks(Ax[0], *(row if D.differences is None else -c * D.apply(x) for c, D, row in rows))

    @property
    def absorber(self) -> int | None:
        """Which penalty `is_invertible` and has the smallest null space, if any is."""
        usable = [index for index, D in enumerate(self.penalties) if D.is_invertible]
        return min(usable, key=lambda index: self.penalties[index].null_size, default=None)

    def adjoint(self, y: Blocks) -> Array:
        return self.adjoint_penalties(y.parts[1:], self.data.adjoint(y[0]))

    def adjoint_penalties(self, rows: Iterable[PyTree], start: Scalar = 0.0) -> Array:
        x = jnp.asarray(start)
        for c, D, part in zip(self.scales, self.penalties, rows, strict=True):
            x -= c * D.adjoint(part)
        return x


class StandardForm(Pytree):
    """``min prior(x) + fit(r)`` subject to ``Ax + r = b``."""

    A: Stack
    data: Array
    fit: Separable[Blocks]
    prior: Term
    x_dtype: np.dtype = static()
    penalty_rows: tuple[jax.tree_util.PyTreeDef, tuple[jax.ShapeDtypeStruct, ...]] = static()
    """The structure and the shapes of what the penalties of ``A`` give."""
    code: Hashable = static()
    """That of the `Problem`."""

    @property
    def b(self) -> Blocks:
        """The data, and zeros for each penalty. Those are not stored, so that no step reads them."""
        structure, rows = self.penalty_rows
        return Blocks(self.data, *structure.unflatten([jnp.zeros(row.shape, row.dtype) for row in rows]))

    @property
    def misfit(self) -> Misfit:
        """The first part of ``fit``, which is that of the measurements. The others are the penalties'."""
        return cast(Misfit, self.fit.parts[0])

    def has_gap(self) -> Flag:
        """Whether scaling alone makes a multiplier feasible for the dual problem."""
        return self.prior.has_gap() & self.fit.has_gap()

    def with_misfit(self, misfit: Misfit) -> "StandardForm":
        return self.replace(fit=Separable((misfit, *self.fit.parts[1:])))

    def start_at(self, x: Array | None) -> tuple[Array, Blocks]:
        """A first ``x``, zero by default, and its ``Ax``."""
        if x is None:
            return jnp.zeros(self.A.data.in_shape, self.x_dtype), zeros_like(self.b)
        x = x.astype(self.x_dtype)
        return x, jax.tree.map(lambda row, like: row.astype(like.dtype), self.A.apply(x), self.b)
