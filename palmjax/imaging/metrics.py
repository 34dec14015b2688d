"""Scores of an image against a reference."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import safe_sqrt, squared
from palmjax.core.checks import as_float, is_concrete
from palmjax.core.types import Numbers

_WINDOW = 11  # samples, for a Gaussian of deviation 1.5


def _pair(image: Numbers, reference: Numbers) -> tuple[Array, Array]:
    image, reference = as_float(image, "image"), as_float(reference, "reference")
    if image.shape != reference.shape:
        raise ValueError(f"the image has shape {image.shape}, but the reference has shape {reference.shape}")
    return image, reference


def rmse(image: Numbers, reference: Numbers) -> Array:
    """The root-mean-square error."""
    image, reference = _pair(image, reference)
    return safe_sqrt(squared(image - reference).mean())


def psnr(image: Numbers, reference: Numbers, *, peak: float = 1.0) -> Array:
    """The peak signal-to-noise ratio in decibels, ``20·log₁₀(peak / RMSE)``.

    >>> import palmjax as pj
    >>> round(float(pj.psnr([0.1, 0.9], [0.0, 1.0])), 3)
    20.0
    """
    return 20 * jnp.log10(peak / rmse(image, reference))


def ssim(image: Numbers, reference: Numbers, *, peak: float = 1.0) -> float:
    """The structural similarity of Wang et al., with their Gaussian window: 1 for equal images.

    It takes signals, pictures and volumes, of 11 samples or more along each axis. Shape ``(h, w, 3)`` is
    colour, and gives the mean of the channels. Complex images are compared by their magnitudes. It needs
    concrete values, so it does not work under ``jit``, ``vmap`` or ``grad``.

    Args:
        peak: The span from black to white.

    >>> import numpy as np, palmjax as pj
    >>> round(pj.ssim(np.full((16, 16), 0.2), np.full((16, 16), 0.6)), 3)
    0.6
    """
    from skimage.metrics import structural_similarity

    if not is_concrete((image, reference, peak)):
        raise TypeError("ssim needs concrete values; call it outside jit, vmap and grad, or use psnr")
    pair = [np.asarray(each) for each in _pair(image, reference)]
    first, second = (np.asarray(abs(each) if np.iscomplexobj(each) else each, float) for each in pair)
    is_colour = first.shape[2:] == (3,)
    if min(first.shape[:2] if is_colour else first.shape, default=0) < _WINDOW:
        raise ValueError(f"ssim needs {_WINDOW} samples along each axis, but the shape is {first.shape}")
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    channel_axis = 2 if is_colour else None
    return float(structural_similarity(first, second, data_range=peak, channel_axis=channel_axis, **options))
