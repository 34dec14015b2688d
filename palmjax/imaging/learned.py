"""Reconstruction by a network: the one that ships with the package, or the user's own."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.files.models.networks import shipped_model
from palmjax.ops.algebra.pointwise import Real
from palmjax.problem.measurements import Measurements
from palmjax.unrolled.network import Unrolled


def _ratio_and_scheme(m: Measurements) -> tuple[float, str | None]:
    """For blocks, the ratio within one: padding adds measurements that tell nothing new."""
    if m.scheme == "block" and (recipe := m.operator.recipe()):
        rows, columns = np.shape(recipe.arrays["matrix"])
        return rows / columns, "block"
    return m.ratio, m.scheme


def reconstruct_with(model: str | Unrolled, m: Measurements) -> Array:
    """The image as a network sees it, within the bounds of the measurements.

    Raises:
        ValueError: If the network was trained for another scheme or ratio.
    """
    net = shipped_model(model) if isinstance(model, str) else model
    if not isinstance(net, Unrolled):
        raise TypeError(f"model must be 'natural' or an Unrolled network, not {type(model).__name__}")
    A = m.operator
    if net.scope is not None:
        net.scope.check(*_ratio_and_scheme(m))
        net = net.replace(scope=None)
    image = net(A @ Real(m.shape) if jnp.iscomplexobj(m.b) else A, m.b)
    if m.bounds is None:
        return image
    return jnp.clip(image, *(jnp.broadcast_to(bound, m.shape).astype(image.dtype) for bound in m.bounds))
