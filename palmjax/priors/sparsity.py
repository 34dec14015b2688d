"""Sparsity of single entries, and of groups."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from palmjax.core.blocks import safe_sqrt, squared
from palmjax.core.checks import as_axes, as_bounds, check_broadcasts
from palmjax.core.pytree import static
from palmjax.core.types import Bounds, Numbers, Shape, ShapeLike
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.base import Operator
from palmjax.priors.base import Prior, acting_on
from palmjax.priors.weights import (
    as_axes_option,
    as_weights,
    known_positive,
    per_entry,
    per_group,
    times_weights,
)
from palmjax.prox.norms import BoundedMagnitudes, GroupNorms, Magnitudes
from palmjax.prox.split import Penalty, Split


class L1(Prior):
    """``‖weights · (basis @ x)‖₁``.

    Args:
        weights: Non-negative, and broadcast against the coefficients.
        nonneg: Keep ``x`` itself real and non-negative.
        basis: A matrix or operator that gives the coefficients: an orthonormal basis or a redundant frame.
        bounds: ``(lower, upper)`` keeps ``x`` itself real and in that range; either may be None.

    >>> import palmjax as pj
    >>> float(pj.L1(weights=[1, 2])([3 + 4j, -1]))
    7.0
    """

    weights: Array | None
    basis: Operator | None
    bounds: tuple[Array, Array] | None
    nonneg: bool = static()

    def __init__(
        self,
        weights: Numbers | None = None,
        nonneg: bool = False,
        basis: OperatorLike | None = None,
        bounds: Bounds | None = None,
    ) -> None:
        basis = None if basis is None else as_operator(basis)
        if nonneg and bounds is not None:
            raise ValueError("give nonneg or bounds, not both; nonneg=True is bounds=(0, None)")
        bounds = None if bounds is None else as_bounds(bounds)
        self._set(weights=as_weights(weights), basis=basis, bounds=bounds, nonneg=bool(nonneg))

    @property
    def needs_real(self) -> bool:
        return self.nonneg or self.bounds is not None

    @property
    def _is_coercive(self) -> bool:
        W = self.basis
        is_direct = W is None or (W.orthonormal_rows and W.orthonormal_columns and not self.needs_real)
        return is_direct and known_positive(self.weights)

    def split(self, shape: Shape) -> Split:
        bounds = self.bounds or (jnp.asarray(0.0), jnp.asarray(jnp.inf))
        for bound in bounds:
            check_broadcasts(bound, shape, "bounds")
        if self.basis is None:
            weights = per_entry(self.weights, shape)
            return Split(BoundedMagnitudes(weights, *bounds) if self.needs_real else Magnitudes(weights))
        basis = acting_on(self.basis, shape)
        f = Magnitudes(per_entry(self.weights, basis.out_shape))
        if self.needs_real:
            return Split(BoundedMagnitudes(None, *bounds), (Penalty(f, basis),))
        return Split(f).after(basis)

    def reweighted(self, x: Array, weigh: Callable[[Array], Array]) -> Prior:
        coefficients = x if self.basis is None else acting_on(self.basis, x.shape).apply(x)
        return self.replace(weights=times_weights(weigh(safe_sqrt(squared(coefficients))), self.weights))


class GroupL1(Prior):
    """The sum of the 2-norms along ``axis``: joint sparsity of the vectors stacked along it.

    Args:
        axis: The axis, or axes, within a group.
        weights: Non-negative, one for each group.
    """

    weights: Array | None
    axis: Shape = static()

    def __init__(self, axis: ShapeLike = -1, weights: Numbers | None = None) -> None:
        self._set(weights=as_weights(weights), axis=as_axes_option(axis))

    @property
    def _is_coercive(self) -> bool:
        return known_positive(self.weights)

    def split(self, shape: Shape) -> Split:
        axes = as_axes(self.axis, shape, "axis")
        return Split(GroupNorms(per_group(self.weights, shape, axes), axes))

    def couples_columns(self, ndim: int) -> bool:
        return self.axis in ((-1,), (ndim - 1,))

    def reweighted(self, x: Array, weigh: Callable[[Array], Array]) -> Prior:
        lengths = safe_sqrt(squared(x).sum(as_axes(self.axis, x.shape, "axis")))
        return self.replace(weights=times_weights(weigh(lengths), self.weights))
