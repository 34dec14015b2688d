"""The discrete cosine transform: a dense product for short axes, and Makhoul's real FFT for long ones.

With the even samples first and the odd ones reversed behind them, and ``V`` their Fourier transform, the DCT
is ``(wₖVₖ + w̄ₖV₋ₖ) / 2`` for the phases ``wₖ = exp(−iπk/2n)``. One FFT serves up to three axes.

On a CPU, FFTs are vectorised only across lines. So one long line is first split into several by a step of
Cooley and Tukey's recursion, which halves its time.
"""

from functools import partial

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import materialise
from palmjax.core.checks import as_axes, as_shape
from palmjax.core.compiling import traced_once
from palmjax.core.dtypes import HIGHEST, by_parts, complex_dtype
from palmjax.core.pytree import static
from palmjax.core.types import Shape, ShapeLike
from palmjax.ops.algebra.unitary import Unitary
from palmjax.ops.transforms.axis import along, multiply

_LONGEST_DENSE = 64  # Up to this length, an axis is transformed by a dense matrix rather than an FFT.
_SHORTEST_SPLIT = 2048  # From this length on, a single line is split by a radix into several shorter FFTs.
_RADICES = (16, 20, 18, 14, 24, 12, 10, 8)  # even, and best first


def _scales(n: int, count: int) -> np.ndarray:
    return np.sqrt(np.where(np.arange(count) == 0, 1, 2) / n)


def _matrix(n: int) -> np.ndarray:
    return _scales(n, n)[:, None] * np.cos(np.pi / n * np.outer(np.arange(n), np.arange(n) + 0.5))


def _phases(n: int, spectrum: Array, axis: int) -> np.ndarray:
    """``w`` with the orthonormal scales, shaped to multiply the spectrum of ``n`` samples along ``axis``."""
    count = spectrum.shape[axis]
    w = _scales(n, count) * np.exp(-0.5j * np.pi / n * np.arange(count))
    return w.astype(spectrum.dtype).reshape([-1 if each == axis else 1 for each in range(spectrum.ndim)])


def _take(x: Array, indices: Array, axis: int) -> Array:
    return x.at[(*(slice(None),) * axis, indices)].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _fold(x: Array, axis: int) -> Array:
    n, k = x.shape[axis], 2 * jnp.arange(x.shape[axis])
    return _take(x, jnp.minimum(k, 2 * n - 1 - k), axis)


def _unfold(x: Array, axis: int) -> Array:
    n, k = x.shape[axis], jnp.arange(x.shape[axis])
    return _take(x, jnp.where(k & 1, n - 1 - (k >> 1), k >> 1), axis)


def _mirror(x: Array, axis: int) -> Array:
    n, k = x.shape[axis], jnp.arange(x.shape[axis])
    return _take(x, jnp.where(k == 0, 0, n - k), axis)


def _forward(x: Array, axes: Shape) -> Array:
    *leading, last = axes
    n = x.shape[last]
    for axis in reversed(axes):
        x = _fold(x, axis)
    V = jnp.fft.rfftn(x, axes=axes)
    for axis in leading:
        w = _phases(V.shape[axis], V, axis) / 2
        V = w * V + w.conj() * _mirror(V, axis)
    V *= _phases(n, V, last)
    upper = -jnp.flip(lax.slice_in_dim(V.imag, 1, (n + 1) // 2, axis=last), last)
    return jnp.concatenate([V.real, upper], last)


def _inverse(y: Array, axes: Shape) -> Array:
    *leading, last = axes
    n = y.shape[last]
    upper = jnp.flip(lax.slice_in_dim(y, (n + 1) // 2, n, axis=last), last)
    upper = jnp.pad(upper, [(int(axis == last), 0) for axis in range(y.ndim)])
    V = lax.complex(lax.slice_in_dim(y, 0, n // 2 + 1, axis=last), -upper)
    V *= 1 / _phases(n, V, last)
    for axis in leading:
        w = 1 / _phases(V.shape[axis], V, axis)
        beyond = 1j * w
        beyond.flat[0] = 0  # the mirror image of the first coefficient is the n-th, which vanishes
        V = w * V - beyond * _mirror(V, axis)
    x = jnp.fft.irfftn(V, [y.shape[axis] for axis in axes], axes)
    for axis in axes:
        x = _unfold(x, axis)
    return x


def _split_factors(x: Array, radix: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The short DFT as real rows above imaginary ones, the twiddles after it, and ``w``.

    Line ``i`` holds the frequencies ``i + radix·j``. Those beyond the middle line are mirror images.
    """
    n, lines, columns = x.size, np.arange(radix // 2 + 1)[:, None], np.arange(x.size // radix)
    short, k = np.exp(-2j * np.pi / radix * lines * np.arange(radix)), lines + radix * columns
    twiddles, w = np.exp(-2j * np.pi / n * lines * columns), _scales(n, n)[k] * np.exp(-0.5j * np.pi / n * k)
    dtype = complex_dtype(x.dtype)
    return np.vstack([short.real, short.imag]).astype(x.dtype), twiddles.astype(dtype), w.astype(dtype)


def _forward_split(x: Array, radix: int) -> Array:
    short, twiddles, w = _split_factors(x, radix)
    parts = jnp.matmul(short, _fold(x, 0).reshape(radix, -1), precision=HIGHEST)
    V = w * jnp.fft.fft(twiddles * lax.complex(*jnp.split(parts, 2)))
    lines, k = materialise(jnp.concatenate([V.real, -jnp.flip(V.imag[1:-1])]).ravel()), jnp.arange(x.size)
    return _take(lines, k % radix * V.shape[1] + k // radix, 0)  # Unlike a transpose, it fuses with a Select.


def _inverse_split(y: Array, radix: int) -> Array:
    short, twiddles, w = _split_factors(y, radix)
    lower, upper = jnp.split(materialise(y.reshape(-1, radix).T), [len(w)])
    V = twiddles * jnp.fft.fft(w * lax.complex(lower, jnp.pad(jnp.flip(upper), ((1, 1), (0, 0)))))
    return _unfold(jnp.matmul(short.T, jnp.concatenate([V.real, -V.imag]), precision=HIGHEST).ravel(), 0)


class DCT(Unitary):
    """The orthonormal discrete cosine transform (type II) over ``axes``, all by default."""

    axes: Shape = static()

    def __init__(self, shape: ShapeLike, axes: ShapeLike | None = None) -> None:
        shape = as_shape(shape)
        self._set(in_shape=shape, out_shape=shape, axes=as_axes(axes, shape))

    def _transform(self, x: Array, *, inverse: bool) -> Array:
        long = tuple(axis for axis in self.axes if x.shape[axis] > _LONGEST_DENSE)
        radix = next((radix for radix in _RADICES if x.size % radix == 0), None)
        if radix and long and x.size == x.shape[long[0]] >= _SHORTEST_SPLIT:
            return (_inverse_split if inverse else _forward_split)(x.ravel(), radix).reshape(x.shape)
        for axis in (axis for axis in self.axes if axis not in long):
            matrix = _matrix(x.shape[axis])
            x = along(partial(multiply, matrix.T if inverse else matrix), x, axis)
        for start in range(0, len(long), 3):
            x = (_inverse if inverse else _forward)(x, long[start : start + 3])
        return x

    @traced_once
    def apply(self, x: Array) -> Array:
        return by_parts(partial(self._transform, inverse=False), x)

    @traced_once
    def adjoint(self, y: Array) -> Array:
        return by_parts(partial(self._transform, inverse=True), y)
