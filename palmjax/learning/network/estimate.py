"""From a field's measurements, with their noise model and bounds, to a network's estimate."""

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import safe_divide
from palmjax.fits.base import Fit
from palmjax.fits.poisson import Poisson
from palmjax.fits.squares import Squares
from palmjax.learning.network.conditioning import whiten_for_metric
from palmjax.learning.network.layers import Bounds
from palmjax.learning.network.network import Unrolled, apply_layers
from palmjax.learning.network.starts import best_constant
from palmjax.ops.algebra.pointwise import Real
from palmjax.ops.algebra.rows import Centring, WeightedRows
from palmjax.ops.base import Operator
from palmjax.ops.transforms.enlarging import Enlarge

_LOWEST_RATIO = 0.035
"""With fewer measurements for each pixel, a network for any instrument works on a grid of half the
resolution. There it meets a ratio that it was trained on, and its convolutions reach twice as far."""
_SMALLEST_SIDE = 32  # of such a grid
_REFIT_STEPS = 20  # More would fit the noise.


def estimate(net: Unrolled, A: Operator, b: Array, bounds: Bounds | None) -> Array:
    """The unknown, within ``bounds``, from the result of `white_equations`. The caller compiles it."""
    if bounds is not None:
        bounds = jnp.broadcast_to(bounds[0], A.in_shape), jnp.broadcast_to(bounds[1], A.in_shape)
    image = _coarse_to_fine(net, A, b, bounds) if net.for_any_instrument else apply_layers(net, A, b)
    return image if bounds is None else jnp.clip(image, *(end.astype(image.dtype) for end in bounds))


def white_equations(
    net: Unrolled, A: Operator, b: Array, fit: Fit | None, used: Array | None = None
) -> tuple[Operator, Array]:
    """``A`` and ``b`` for the ``used`` rows and a real unknown, with white noise as far as the fit tells how.

    Only a network for any instrument has met the operators that result; another sees the data as it is.
    """
    A, weights = A @ Real(A.in_shape) if jnp.iscomplexobj(b) else A, used
    fit = fit if net.for_any_instrument else None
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


def _coarse_to_fine(net: Unrolled, A: Operator, b: Array, bounds: Bounds | None) -> Array:
    """Bounds tell much where there are few measurements, so every layer keeps to them."""
    if A.shape[0] < _LOWEST_RATIO * A.shape[1] and min(A.in_shape[:2]) >= 2 * _SMALLEST_SIDE:
        enlarge = Enlarge(A.in_shape)
        coarse = _coarse_to_fine(net, A @ enlarge, b, bounds and (bounds[0].min(), bounds[1].max()))
        return _refit(A, b, enlarge.apply(coarse), bounds)
    image = apply_layers(net, A, b, bounds=bounds)
    # The prox sees only differences, so it cannot mend the mean, which many instruments measure best of all.
    return image + best_constant(A, b - A.apply(image), image.dtype)


def _refit(A: Operator, b: Array, image: Array, bounds: Bounds | None) -> Array:
    """Accelerated, projected gradient steps, to add the measured detail that a coarser grid lacks."""
    A, W, size = whiten_for_metric(A, b)
    b = safe_divide(b if W is None else W.apply(b), size)

    def descend(carry: tuple[Array, Array], momentum: Array) -> tuple[tuple[Array, Array], None]:
        last, ahead = carry
        x = ahead - A.adjoint(A.apply(ahead) - b).real
        x = (x if bounds is None else jnp.clip(x, *bounds)).astype(image.dtype)
        return (x, x + momentum * (x - last)), None

    counts = jnp.arange(_REFIT_STEPS, dtype=image.dtype)
    return lax.scan(descend, (image, image), counts / (counts + 3))[0][0]
