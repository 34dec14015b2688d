"""Reconstruction by a network: one that ships with the package, or the user's own."""

from collections.abc import Hashable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import root_mean_square
from palmjax.core.closures import user_code_key
from palmjax.core.compiling import compiled
from palmjax.files.models.networks import shipped_model
from palmjax.fits.poisson import Poisson
from palmjax.fits.squares import Squares
from palmjax.imaging.refit import refit
from palmjax.ops.algebra.pointwise import Real
from palmjax.ops.algebra.rows import Centring, WeightedRows
from palmjax.ops.base import Operator
from palmjax.ops.transforms.enlarging import Enlarge
from palmjax.problem.measurements import Measurements
from palmjax.tuning.splits import held_out_parts, relative_error
from palmjax.unrolled.layers import Bounds
from palmjax.unrolled.network import Unrolled
from palmjax.unrolled.starts import best_constant

SPARSEST = 0.035
"""With fewer measurements for each pixel, a general network works on a coarser grid, where it has the share
that it was trained on and reaches twice as far."""
SMALLEST = 32


def _ratio_and_scheme(m: Measurements) -> tuple[float, str | None]:
    """For blocks, the ratio within one: padding adds measurements that tell nothing new."""
    if m.scheme == "block" and (recipe := m.operator.recipe()):
        rows, columns = np.shape(recipe.arrays["matrix"])
        return rows / columns, m.scheme
    return m.ratio, m.scheme


def network_for(model: str | Unrolled, m: Measurements) -> Unrolled:
    """The network that ``model`` means for these measurements, with its scope checked and lifted.

    Raises:
        ValueError: If the network was trained for another scheme or ratio.
    """
    net = shipped_model(model) if isinstance(model, str) else model
    if not isinstance(net, Unrolled):
        raise TypeError(f"model must be 'natural' or an Unrolled network, not {type(model).__name__}")
    if net.scope is None:
        return net
    net.scope.check(*_ratio_and_scheme(m))
    return net.replace(scope=None)


def equations_for(net: Unrolled, m: Measurements, used: Array | None = None) -> tuple[Operator, Array]:
    """``A`` and ``b`` for the ``used`` rows, with white noise as far as the fit tells how.

    Only a network for any instrument has met the operators that result; another sees the data as it is.
    """
    A, b, weights = m.operator @ Real(m.shape) if jnp.iscomplexobj(m.b) else m.operator, m.b, used
    fit = m.fit if net.is_general else None
    if isinstance(fit, Poisson):  # Weights from the counts themselves would bias low ones.
        b = b - fit.background
    elif isinstance(fit, Squares):
        if fit.weights is not None:
            weights = jnp.sqrt(fit.weights / fit.weights.max()) * (1 if used is None else used)
    elif fit is not None and not fit.is_constraint:
        raise ValueError(
            f"a network takes Gaussian or Poisson noise, not {type(fit).__name__}; leave out the model"
        )
    if weights is not None:
        A = WeightedRows(A, weights.astype(b.real.dtype))
        b = jnp.where(A.weights > 0, A.weights * b, 0)
    if isinstance(fit, Squares) and fit.offset:
        centring = Centring(b.shape, b.shape, None if weights is None else jnp.broadcast_to(weights, b.shape))
        A, b = centring @ A, centring.apply(b)
    return A, b


def _by_general(net: Unrolled, A: Operator, b: Array, bounds: Bounds | None) -> Array:
    """Bounds tell much where there are few measurements, so every layer keeps to them."""
    if A.shape[0] < SPARSEST * A.shape[1] and min(A.in_shape[:2]) >= 2 * SMALLEST:
        enlarge = Enlarge(A.in_shape)
        coarse = _by_general(net, A @ enlarge, b, bounds and (bounds[0].min(), bounds[1].max()))
        return refit(A, b, enlarge.apply(coarse), bounds)
    image = net._within(bounds, A, b)
    # Its prox is blind to the mean, which many instruments measure best of all.
    return image + best_constant(A, b - A @ image, image.dtype)


def _estimate(net: Unrolled, m: Measurements, used: Array | None = None) -> Array:
    A, b = equations_for(net, m, used)
    bounds = m.bounds and (jnp.broadcast_to(m.bounds[0], m.shape), jnp.broadcast_to(m.bounds[1], m.shape))
    image = _by_general(net, A, b, bounds) if net.is_general else net(A, b)
    return image if bounds is None else jnp.clip(image, *(end.astype(image.dtype) for end in bounds))


def reconstruct_with(model: str | Unrolled, m: Measurements) -> Array:
    """The image as a network sees it, within the bounds of the measurements."""
    return _estimate(network_for(model, m), m)


def held_out_error(net: Unrolled, m: Measurements) -> tuple[Array, Array]:
    """The report's ``holdout`` and ``noise``, on the same held-out measurements as for total variation."""
    return _held_out_error(net, m, code=user_code_key(_estimate, net, m))


@compiled("code")
def _held_out_error(net: Unrolled, m: Measurements, *, code: Hashable) -> tuple[Array, Array]:
    misfit, parts = (m.fit or Squares()).misfit(m.b), held_out_parts(m.b)

    def errors(held: Array) -> Array:
        r = m.b - m.operator.apply(_estimate(net, m, ~held))
        return jnp.stack([misfit.typical_error(r, rows) for rows in (held, ~held)])

    error, residual = map(root_mean_square, lax.map(errors, parts).T)
    return relative_error(error, misfit, m.b, parts), jnp.sqrt(error) * jnp.sqrt(residual)
