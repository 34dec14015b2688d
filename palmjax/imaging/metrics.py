"""Scores of an image against a reference."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import safe_sqrt, squared
from palmjax.core.checks import as_float
from palmjax.core.types import Numbers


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


def ssim(image: Numbers, reference: Numbers, *, peak: float = 1.0) -> float | None:
    """Structural similarity with Wang's Gaussian window, or None for an image smaller than its 11 pixels."""
    from skimage.metrics import structural_similarity

    first, second = (np.asarray(each, float) for each in _pair(image, reference))
    if min(first.shape[:2]) < 11:
        return None
    channel_axis = 2 if first.ndim == 3 else None
    options = {"gaussian_weights": True, "sigma": 1.5, "use_sample_covariance": False}
    return float(structural_similarity(first, second, data_range=peak, channel_axis=channel_axis, **options))
