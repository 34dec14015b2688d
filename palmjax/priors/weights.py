"""A prior's weights and axes, checked against the shape of the unknown."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import as_nonnegative, check_broadcasts, is_concrete
from palmjax.core.types import Numbers, Shape, ShapeLike


def as_weights(weights: Numbers | None) -> Array | None:
    return None if weights is None else as_nonnegative(weights, "weights")


def known_positive(weights: Array | None) -> bool:
    return weights is None or (is_concrete(weights) and bool(np.asarray(weights).all()))


def known_finite(bounds: Sequence[Numbers | None] | None) -> bool:
    return bounds is not None and all(
        end is not None and is_concrete(end) and np.isfinite(np.asarray(end)).all() for end in bounds
    )


def per_entry(weights: Array | None, shape: Shape) -> Array:
    if weights is None:
        return jnp.asarray(1.0)
    if weights.ndim == 1 and len(shape) > 1 and len(weights) != shape[-1] and len(weights) == shape[0]:
        raise ValueError(f"weights has shape {weights.shape}, but x has {shape}; use weights[:, None]")
    check_broadcasts(weights, shape, "weights")
    return weights.reshape((1,) * (len(shape) - weights.ndim) + weights.shape)


def per_group(weights: Array | None, shape: Shape, axes: Shape) -> Array:
    groups = tuple(size for axis, size in enumerate(shape) if axis not in axes)
    return jnp.asarray(1.0) if weights is None else jnp.expand_dims(per_entry(weights, groups), axes)


def as_axes_option(axes: ShapeLike | None) -> Shape | None:
    return None if axes is None else tuple(axes) if isinstance(axes, Sequence) else (axes,)


def times_weights(factors: Array, weights: Array | None) -> Array:
    return factors if weights is None else factors * jnp.broadcast_to(weights, factors.shape)
