"""Total variation."""

from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import safe_sqrt
from palmjax.core.checks import as_axes, as_bounds, as_nonnegative, check_broadcasts
from palmjax.core.pytree import static
from palmjax.core.types import Bounds, Numbers, Shape, ShapeLike
from palmjax.ops.algebra.pointwise import Identity
from palmjax.ops.transforms.differences import FiniteDifference, SecondDifference
from palmjax.priors.base import Prior
from palmjax.priors.weights import (
    as_axes_option,
    as_weights,
    known_finite,
    known_positive,
    per_group,
    times_weights,
)
from palmjax.prox.norms import BoundedMagnitudes, GroupNorms
from palmjax.prox.split import Penalty, Split


class TV(Prior):
    """Isotropic total variation: the sum, over positions, of the length of the forward-difference gradient.

    Args:
        bounds: ``(lower, upper)`` keeps ``x`` real and in that range; either may be None.
        axes: The axes to take differences along. By default all but ``channel_axis``.
        channel_axis: An axis, such as colour, whose channels share one gradient length, and so their edges.
        weights: Non-negative, one for each position.
        spacing: The distance between samples along each of ``axes``, by which the differences are divided:
            ``(2.0, 0.5, 0.5)`` for slices that are four pixels thick.
        order: 2 sums the length of the second differences instead: the Frobenius norm of the Hessian. That
            favours ramps and smooth curves, where order 1 favours flat pieces.

    >>> import palmjax as pj
    >>> float(pj.TV()([[0, 3], [4, 4]]))
    6.0
    >>> float(pj.TV(order=2)([0, 1, 2, 5]))
    2.0
    """

    bounds: tuple[Array, Array] | None
    weights: Array | None
    spacing: Array | None
    axes: Shape | None = static()
    channel_axis: int | None = static()
    order: int = static(default=1)

    def __init__(
        self,
        bounds: Bounds | None = None,
        *,
        axes: ShapeLike | None = None,
        channel_axis: int | None = None,
        weights: Numbers | None = None,
        spacing: Numbers | None = None,
        order: int = 1,
    ) -> None:
        if order not in (1, 2):
            raise ValueError(f"order must be 1 or 2, not {order!r}")
        bounds = None if bounds is None else as_bounds(bounds)
        spacing = None if spacing is None else as_nonnegative(spacing, "spacing", allow_zero=False)
        self._set(
            spacing=spacing,
            bounds=bounds,
            weights=as_weights(weights),
            axes=as_axes_option(axes),
            channel_axis=channel_axis,
            order=int(order),
        )

    @property
    def needs_real(self) -> bool:
        return self.bounds is not None

    @property
    def _is_coercive(self) -> bool:
        return known_finite(self.bounds) and known_positive(self.weights)

    def _differences(self, shape: Shape, axes: Shape) -> FiniteDifference:
        differences = (FiniteDifference if self.order == 1 else SecondDifference)(shape, axes)
        if self.spacing is None:
            return differences
        if self.spacing.shape not in ((), (len(axes),)):
            raise ValueError(
                f"spacing has shape {self.spacing.shape}, but TV takes differences along {len(axes)} axes"
            )
        given = [axis % len(shape) for axis in self.axes or axes if axis % len(shape) in axes]
        return differences.replace(spacing=jnp.broadcast_to(self.spacing, len(axes))[np.argsort(given)])

    def split(self, shape: Shape) -> Split:
        channels = () if self.channel_axis is None else as_axes(self.channel_axis, shape, "channel_axis")
        axes = tuple(axis for axis in as_axes(self.axes, shape) if axis not in channels)
        if not axes:
            raise ValueError(f"channel_axis leaves TV no axis to take differences along, in shape {shape}")
        lengths = GroupNorms(per_group(self.weights, shape, channels), channels)
        penalty = Penalty(lengths, Identity(shape), self._differences(shape, axes))
        for bound in self.bounds or ():
            check_broadcasts(bound, shape, "bounds")
        return Split(None if self.bounds is None else BoundedMagnitudes(None, *self.bounds), (penalty,))

    def reweighted(self, x: Array, weigh: Callable[[Array], Array]) -> Prior:
        (penalty,) = self.split(x.shape).penalties
        norms = cast(GroupNorms, penalty.f)
        lengths = safe_sqrt(norms.energy(penalty.apply(x)).squeeze(norms.axes))
        return self.replace(weights=times_weights(weigh(lengths), self.weights))
