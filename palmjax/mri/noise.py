"""The noise in k-space, and the weight μ that suits it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import norm, safe_divide, safe_sqrt, squared
from palmjax.core.checks import array_namespace
from palmjax.core.types import AnyArray, Scalar
from palmjax.ops.physics.coils import radius

_OUTER_SHARE = 0.1
_RINGS = 128
_FEWEST_PAIRS = 200
_LEAST_MU = 1e-5  # of the brightness; less changes no image, and only delays the certificate


class Coefficients(NamedTuple):
    """The constants of `choose_mu`, fitted to simulated scans. ``experiments/fit_mri_mu.py`` refits them."""

    many_coils: Scalar = 2.0
    one_coil: Scalar = 14.0
    most: Scalar = 0.8
    """The limit of the factor that the two above lead to, which heavy noise reaches."""
    trajectory: Scalar = 0.7


COEFFICIENTS = Coefficients()


def outermost(mask: Array, distance: AnyArray, share: float) -> Array:
    """About that share of the samples, the furthest from the centre."""
    xp = array_namespace(distance)
    rings = ((1 - distance / xp.maximum(distance.max(), 1)) * _RINGS).astype(np.uint8)
    counts = jnp.zeros(_RINGS + 1, jnp.int32).at[rings].add(mask.astype(jnp.int32))
    return mask & (rings <= jnp.argmax(counts.cumsum() >= share * counts.sum()))


def noise_level(kspace: Array, mask: Array, distance: AnyArray | None = None) -> Array:
    """The standard deviation of a sample, from the outermost tenth of them, where signal is least.

    What signal is left there makes it an overestimate. Logarithms are averaged, so that spikes count little.

    Args:
        kspace: With the coils first.
        mask: True where it is sampled.
        distance: Of each sample from the centre; by default that on a centred grid.
    """
    outer = outermost(mask, radius(mask.shape) if distance is None else distance, _OUTER_SHARE)
    power = squared(kspace).reshape(len(kspace), -1)
    used = outer.reshape(1, -1) & (power > 0)
    count = used.sum(1).astype(power.dtype)
    # For complex Gaussian noise, the mean logarithm of the power falls short by Euler's constant.
    variance = jnp.exp(safe_divide(jnp.log(jnp.where(used, power, 1)).sum(1), count) + np.euler_gamma)
    return safe_sqrt(safe_divide(jnp.sum(variance * count), count.sum()))


def _asymmetry(kspace: Array, mask: Array) -> Array:
    """The noise, if the image is real, so that opposite samples are conjugates; otherwise more than that."""

    def opposite(array: Array) -> Array:
        axes = tuple(range(-mask.ndim, 0))
        return jnp.roll(jnp.flip(array, axes), [1 - n % 2 for n in mask.shape], axes)

    paired = mask & opposite(mask)
    level = noise_level(kspace - opposite(kspace).conj(), paired) / 2**0.5
    return jnp.where(paired.sum() >= _FEWEST_PAIRS, level, jnp.inf)


def choose_mu(
    kspace: Array,
    mask: Array,
    distance: AnyArray,
    zero_filled: Array,
    density: Array | None,
    fitted: Coefficients = COEFFICIENTS,
) -> Array:
    """The weight of the prior, in proportion to the data and to the maps.

    Heavy noise sets μ by itself. Where it is light, the outer samples are mostly signal, and μ falls faster
    than they do: fastest for one coil, whose equations amplify no noise. A trajectory counts as the Cartesian
    scan that covers as much of k-space, and repeats each sample as often; a little less than its μ suits it.

    Args:
        kspace: Of shape ``(frames, coils, ...)``.
        mask: True where it is sampled, in that shape without the coils; likewise the two below.
        distance: Of each sample from the centre.
        zero_filled: The adjoint of the encoding, applied to the samples over their density.
        density: How many samples say what each one does; None on a centred grid, where that is 1.
        fitted: The constants of the rule.
    """
    peak = lax.stop_gradient(jnp.abs(kspace).max())
    kspace, image = safe_divide(kspace, peak), safe_sqrt(squared(safe_divide(zero_filled, peak)))
    shares = mask.astype(peak.dtype) / (1 if density is None else density)
    gain = safe_divide(norm(image), norm(kspace * jnp.sqrt(shares)[:, None]), 1)
    brightness = safe_divide(jnp.sum(image**2), gain * image.sum())
    repeats = safe_divide(mask.sum(dtype=peak.dtype), shares.sum(), 1)
    noise = noise_level(kspace.swapaxes(0, 1), mask, distance) / jnp.sqrt(repeats)
    if kspace.shape[1] > 1:
        factor = fitted.many_coils * safe_sqrt(safe_divide(noise, brightness))
    else:
        noise = jnp.minimum(noise, _asymmetry(kspace[0], mask[0])) if density is None else noise
        factor = fitted.one_coil * safe_divide(noise, brightness) ** 1.5
    mu = noise * jnp.minimum(factor, fitted.most) * jnp.sqrt(shares.sum() / zero_filled[:, 0].size)
    mu *= 1 if density is None else fitted.trajectory
    return peak * gain * repeats * jnp.maximum(mu, _LEAST_MU * brightness)
