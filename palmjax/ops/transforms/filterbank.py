"""One level of a periodic two-channel filter bank along the middle axis of ``(before, n, after)`` arrays.

A short filter is a sum of shifted copies of the even and the odd samples, which compiles to vectorised loops.
For a long one the signal is cut into overlapping windows, and each window is multiplied by one small banded
matrix: several times the arithmetic of a convolution, but as a dense product, which every backend does well.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import materialise
from palmjax.ops.transforms.axis import multiply

Filters = np.ndarray
"""The low-pass and high-pass taps, of shape ``(2, length)``, with an even length."""

_LONGEST_DENSE = 64  # Up to this length, a level is one product with a dense matrix.
_MOST_TAPS, _MOST_TAPS_IF_ONE_LINE = 16, 10  # Filters up to this long are applied as sums of shifted copies.
_STRIDES = (16, 18, 15, 20, 14, 12, 24, 10, 25, 8, 32)  # coefficients per band and window, best first


def _band_matrix(filters: Filters, coefficients: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The weight of each sample in each coefficient, low band above high, aligned as in PyWavelets."""
    length = filters.shape[1]
    tap = samples - 2 * coefficients[:, None] + length // 2 - 1
    return np.where((tap >= 0) & (tap < length), filters[:, tap % length], 0).reshape(-1, len(samples))


def _periodic_matrix(filters: Filters, n: int) -> np.ndarray:
    turns = -(-filters.shape[1] // n)
    matrix = _band_matrix(filters, np.arange(n // 2), np.arange(-turns * n, (turns + 1) * n))
    return matrix.reshape(n, -1, n).sum(1)


def _stride(half: int) -> int:
    return next((stride for stride in _STRIDES if half % stride == 0), _STRIDES[0])


def _windows(x: Array, stride: int, halo: int) -> Array:
    """Cut axis -2 into ``(window, halo + stride + halo)``, wrapping round at the ends."""
    n = x.shape[-2]
    if n % stride or halo > stride:
        index = np.arange(0, n, stride)[:, None] + np.arange(-halo, stride + halo)
        return jnp.take(x, index % n, axis=-2, mode="clip")
    tiles = x.reshape(*x.shape[:-2], -1, stride, x.shape[-1])
    before, after = jnp.roll(tiles[..., stride - halo :, :], 1, -3), jnp.roll(tiles[..., :halo, :], -1, -3)
    return jnp.concatenate([before, tiles, after], -2)


def _wrap(x: Array, halo: int) -> Array:
    """Axis -2, continued periodically at both ends."""
    n = x.shape[-2]
    return jnp.concatenate([x[..., n - halo :, :], x, x[..., :halo, :]], -2)


def _suits_sums(filters: Filters, x: Array) -> bool:
    most = _MOST_TAPS if x.size > x.shape[1] else _MOST_TAPS_IF_ONE_LINE
    return x.shape[1] > _LONGEST_DENSE and filters.shape[1] <= most


def _shifted_sum(weights: np.ndarray, sources: Sequence[Array], length: int) -> Array:
    """``Σ weights[i, shift] · sources[i][:, shift : shift + length]``."""
    first, *rest = (
        weight * lax.slice_in_dim(sources[i], shift, shift + length, axis=1)
        for (i, shift), weight in np.ndenumerate(weights.astype(sources[0].dtype))
        if weight
    )
    return sum(rest, start=first)


def _analyse_by_sums(filters: Filters, x: Array) -> Array:
    wrapped = _wrap(x, filters.shape[1] // 2 - 1)
    phases = [materialise(lax.slice_in_dim(wrapped, phase, None, 2, axis=1)) for phase in (0, 1)]
    bands = [_shifted_sum(taps.reshape(-1, 2).T, phases, x.shape[1] // 2) for taps in filters]
    return jnp.stack(bands, 1).reshape(x.shape)


def _synthesise_by_sums(filters: Filters, y: Array) -> Array:
    (before, n, after), halo = y.shape, filters.shape[1] // 4
    bands = materialise(_wrap(y.reshape(before, 2, -1, after), halo))
    weights = _band_matrix(filters, np.arange(-halo, halo + 1), np.arange(2)).T.reshape(2, 2, -1)
    return jnp.stack([_shifted_sum(each, jnp.unstack(bands, axis=1), n // 2) for each in weights], 2).reshape(
        y.shape
    )


def analyse(filters: Filters, x: Array) -> Array:
    """The low band, then the high band. An odd last sample passes through, as the end of the low band."""
    before, n, after = x.shape
    half = n // 2
    if n % 2:
        bands = analyse(filters, x[:, :-1])
        return jnp.concatenate([bands[:, :half], x[:, -1:], bands[:, half:]], 1)
    if _suits_sums(filters, x):
        return _analyse_by_sums(filters, x)
    if n <= _LONGEST_DENSE:
        return multiply(_periodic_matrix(filters, n), x)
    stride, halo = _stride(half), filters.shape[1] // 2 - 1
    matrix = _band_matrix(filters, np.arange(stride), np.arange(-halo, 2 * stride + halo))
    bands = multiply(matrix, _windows(x, 2 * stride, halo)).reshape(before, -1, 2, stride, after)
    return bands.swapaxes(1, 2).reshape(before, 2, -1, after)[:, :, :half].reshape(x.shape)


def synthesise(filters: Filters, y: Array) -> Array:
    """The adjoint of `analyse`."""
    before, n, after = y.shape
    half = n // 2
    if n % 2:
        x = synthesise(filters, jnp.concatenate([y[:, :half], y[:, half + 1 :]], 1))
        return jnp.concatenate([x, y[:, half : half + 1]], 1)
    if _suits_sums(filters, y):
        return _synthesise_by_sums(filters, y)
    if n <= _LONGEST_DENSE:
        return multiply(_periodic_matrix(filters, n).T, y)
    stride, halo = _stride(half), filters.shape[1] // 4
    matrix = _band_matrix(filters, np.arange(-halo, stride + halo), np.arange(2 * stride))
    windows = jnp.concatenate([_windows(band, stride, halo) for band in (y[:, :half], y[:, half:])], 2)
    return multiply(matrix.T, windows).reshape(before, -1, after)[:, :n]
