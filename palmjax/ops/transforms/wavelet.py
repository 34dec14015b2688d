"""The multilevel periodic wavelet transform."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pywt
from jax import Array, lax
from numpy.typing import NDArray

from palmjax.core.checks import as_axes, as_count, as_shape
from palmjax.core.compiling import traced_once
from palmjax.core.dtypes import by_parts
from palmjax.core.pytree import static
from palmjax.core.types import Shape, ShapeLike
from palmjax.ops.base import Operator
from palmjax.ops.transforms.axis import along
from palmjax.ops.transforms.filterbank import Filters, analyse, synthesise

_ORTHOGONAL_FAMILIES = ("haar", "db", "sym", "coif")


def _with_corner(y: Array, corner: Array, axis: int = 0) -> Array:
    """``y`` with its first corner replaced.

    An update would be wrong: XLA's CPU backend may do it in place while ``corner`` still reads other entries
    of ``y``, as an odd last sample does (openxla/xla#49176).
    """
    if axis == y.ndim:
        return corner
    head, tail = lax.split(y, [corner.shape[axis], y.shape[axis] - corner.shape[axis]], axis)
    return lax.concatenate([_with_corner(head, corner, axis + 1), tail], axis)


class Wavelet(Operator):
    """The periodic wavelet transform, orthonormal for Haar, Daubechies, symlet and coiflet filters.

    The coefficients have the shape of the input, with the coarsest band in the first corner. Where every
    length is divisible by ``2**levels``, they equal ``pywt.coeffs_to_array`` of ``pywt.wavedecn`` in
    ``"periodization"`` mode. Any other size works too: at each level an odd last sample joins the low band
    unfiltered, which keeps the transform square and orthonormal. For biorthogonal filters, ``.H`` is the
    true adjoint, which is not the inverse.

    Args:
        shape: The shape of the input.
        wavelet: A PyWavelets name, such as ``"haar"``, ``"db4"`` or ``"sym8"``.
        levels: How often the low band is split. An axis that is down to one sample is left alone.
        axes: The axes to transform; all by default.
    """

    wavelet: str = static()
    levels: int = static()
    axes: Shape = static()

    def __init__(
        self, shape: ShapeLike, wavelet: str = "db4", levels: int = 4, axes: ShapeLike | None = None
    ) -> None:
        if wavelet not in pywt.wavelist(kind="discrete"):
            raise ValueError(f"unknown wavelet {wavelet!r}; use a PyWavelets name such as 'haar' or 'db4'")
        shape, levels = as_shape(shape), as_count(levels, "levels")
        self._set(in_shape=shape, out_shape=shape, wavelet=wavelet, levels=levels, axes=as_axes(axes, shape))

    def bands(self) -> NDArray[np.int_]:
        """The scale of each coefficient: 0 for the approximation, up to ``levels`` for the finest details.

        ``L1(weights=per_band[W.bands()], basis=W)`` gives each scale its own weight.
        """
        labels = np.empty(self.in_shape, int)
        for depth, corner in enumerate(self._corners(self.levels + 1)):
            labels[tuple(map(slice, corner))] = self.levels - depth
        return labels

    def weights(self) -> NDArray[np.float32]:
        """For ``L1(W.weights(), basis=W)``: 1 at the finest scale, and halved at each coarser one.

        The approximation is free. It holds the signal's level and trend, which are not sparse.

        >>> import palmjax as pj
        >>> pj.ops.Wavelet(8, "haar", levels=2).weights().tolist()
        [0.0, 0.0, 0.5, 0.5, 1.0, 1.0, 1.0, 1.0]
        """
        bands = self.bands()
        return ((bands > 0) * 2.0 ** (bands - self.levels)).astype(np.float32)

    def _corners(self, count: int) -> Iterator[Shape]:
        """The shape of the low band before each split."""
        for depth in range(count):
            yield tuple(-(-n // 2**depth) if axis in self.axes else n for axis, n in enumerate(self.in_shape))

    @property
    def _filters(self) -> Filters:
        return np.array(pywt.Wavelet(self.wavelet).filter_bank[:2])[:, ::-1]

    def _split(self, x: Array, *, adjoint: bool) -> Array:
        bank = partial(synthesise if adjoint else analyse, self._filters)
        for axis in self.axes:
            if x.shape[axis] > 1:
                x = along(bank, x, axis)
        return x

    def _analyse(self, corners: list[Shape], x: Array) -> Array:
        y = self._split(x, adjoint=False)
        if not corners:
            return y
        coarse = self._analyse(corners[1:], y[tuple(map(slice, corners[0]))])
        return _with_corner(y, coarse)

    def _synthesise(self, corners: list[Shape], y: Array) -> Array:
        if corners:
            coarse = self._synthesise(corners[1:], y[tuple(map(slice, corners[0]))])
            y = _with_corner(y, coarse)
        return self._split(y, adjoint=True)

    @traced_once
    def apply(self, x: Array) -> Array:
        return by_parts(partial(self._analyse, list(self._corners(self.levels))[1:]), x)

    @traced_once
    def adjoint(self, y: Array) -> Array:
        return by_parts(partial(self._synthesise, list(self._corners(self.levels))[1:]), y)

    @property
    def orthonormal_rows(self) -> bool:
        return self.wavelet.startswith(_ORTHOGONAL_FAMILIES)

    @property
    def orthonormal_columns(self) -> bool:
        return self.orthonormal_rows
