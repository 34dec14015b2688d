"""Virtual coils: mixtures of the real ones that have white noise, and gather the signal in a few.

The same matrix is applied to the samples and to the maps, so the image keeps its meaning and its scale.
"""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular

from palmjax.core.blocks import norm, safe_divide, weighted_mean
from palmjax.core.checks import array_namespace, is_concrete
from palmjax.core.compiling import interpreted
from palmjax.core.dtypes import HIGHEST
from palmjax.core.types import Flag
from palmjax.mri.noise import outermost
from palmjax.mri.series import Series, as_host_array
from palmjax.mri.subspace import principal_components, times

_FLOOR = 1e-4  # of the mean variance; it keeps a dead or duplicated coil from being amplified without bound
_OUTER_SHARE = 0.25
_MOSTLY_NOISE = 0.6  # the power in the outer ring over that in the inner one
_UNEVEN = 5.0  # the spread of eigenvalues, beyond that due to chance, from which whitening pays


def as_covariance(noise: Any, coils: int) -> Any:
    """The covariance between coils: as given, or from samples of pure noise with the coils first or last."""
    noise = as_host_array(noise, "noise")
    xp, sizes = array_namespace(noise), [n for n in noise.shape if n > 1] or [1]
    if coils == 1:
        return np.ones((1, 1), np.float32)
    if coils not in (sizes[0], sizes[-1]):
        raise ValueError(
            f"noise has shape {noise.shape}, but must hold samples with the {coils} coils on its first or "
            "last axis, or their covariance"
        )
    if is_concrete(noise) and not noise.any():
        raise ValueError("noise holds only zeros")
    rows = (noise.reshape(coils, -1) if sizes[0] == coils else noise.reshape(-1, coils).T) / xp.abs(
        noise
    ).max()
    if rows.shape[1] == coils:
        if is_concrete(rows) and (
            np.abs(rows - rows.conj().T).max() > 1e-3 or np.linalg.eigvalsh(rows)[0] < -1e-4
        ):
            raise ValueError(
                "noise is square, but no covariance: it must be Hermitian and positive semidefinite"
            )
        return rows
    if rows.shape[1] < 4 * coils:
        raise ValueError(
            f"noise has {rows.shape[1]} samples of each of {coils} coils, but needs {4 * coils} or more"
        )
    return xp.matmul(rows, rows.conj().T) if is_concrete(rows) else times(rows, rows.conj().T)


def _floored(covariance: Array) -> Array:
    mean = jnp.trace(covariance).real / len(covariance)
    return covariance + jnp.where(mean > 0, _FLOOR * mean, 1) * jnp.eye(len(covariance), dtype=mean.dtype)


def _by_coil(series: Series) -> Array:
    rows = series.kspace.swapaxes(0, 1).reshape(series.kspace.shape[1], -1)
    return safe_divide(rows, lax.stop_gradient(jnp.abs(rows).max()))


@interpreted()
def estimate_covariance(series: Series, wanted: Flag) -> Array:
    """The covariance of the noise, if it is ``wanted``, trustworthy and clearly not white; else the identity.

    Signal falls away from the centre of k-space and noise does not. So each direction's power in an outer
    ring is lowered once more by the factor by which it fell from an inner one.
    """
    rows, radius = _by_coil(series), series.radius()
    outer = outermost(series.mask, radius, _OUTER_SHARE)
    typical = weighted_mean(jnp.asarray(radius, rows.real.dtype), outer)
    inner = series.mask & (radius > 0.5 * typical) & (radius < 0.75 * typical)
    far, near = (
        _floored(times(jnp.where(ring.reshape(1, -1), rows, 0), rows.conj().T) / jnp.maximum(ring.sum(), 1))
        for ring in (outer, inner)
    )
    fall = cho_solve((jnp.linalg.cholesky(near), True), far)
    covariance = times(far, fall)
    covariance = _floored(covariance + covariance.conj().T)
    values = jnp.linalg.eigvalsh(lax.stop_gradient(covariance))
    chance = jnp.sqrt(len(rows) / jnp.maximum(jnp.minimum(outer.sum(), inner.sum()), 1))
    is_noise = jnp.trace(fall).real > _MOSTLY_NOISE * len(rows)

    is_uneven = (chance < 0.2) & (values[-1] > _UNEVEN * jnp.exp(8 * chance) * values[0])
    return jnp.where(wanted & is_noise & is_uneven, covariance, jnp.eye(len(rows), dtype=rows.dtype))


@interpreted("count")
def mixed(series: Series, covariance: Array | None, *, count: int | None) -> tuple[Array, Array]:
    """The k-space and maps of at most ``count`` virtual coils. Whitening keeps the noise's mean variance."""
    rows = _by_coil(series)
    matrix = jnp.eye(len(rows), dtype=rows.dtype)
    if covariance is not None:
        factor = jnp.linalg.cholesky(_floored(covariance.astype(rows.dtype)))
        matrix = solve_triangular(factor, matrix, lower=True) * norm(factor) / len(rows) ** 0.5
    if count is not None and count < len(rows):
        matrix = times(principal_components(times(matrix, rows), count).conj().T, matrix)
    return (
        jnp.einsum("vc,fc...->fv...", matrix, series.kspace, precision=HIGHEST),
        jnp.einsum("vc,fsc...->fsv...", matrix, series.maps, precision=HIGHEST),
    )
