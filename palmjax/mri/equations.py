"""The linear equations of a series of frames, whose unknown has shape ``(frames, sets, *grid)``."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import is_concrete
from palmjax.core.types import Shape
from palmjax.mri.series import Series
from palmjax.ops.algebra.pointwise import Diagonal
from palmjax.ops.algebra.tight import Tight
from palmjax.ops.algebra.unitary import Reshape
from palmjax.ops.base import Operator
from palmjax.ops.physics.coils import Readouts, Sensitivities, uncentre
from palmjax.ops.transforms.fourier import FFT, fft


def image_shape(series: Series) -> Shape:
    """That of the unknown as a prior sees it: with axes of frames and of sets only if it has several."""
    counts = len(series.kspace), 1 if series.maps is None else series.maps.shape[1]
    return (*(n for n in counts if n > 1), *series.grid)


def readout_axes(series: Series) -> Shape:
    """The axes, counted from the last, along which a concrete Cartesian mask takes whole lines."""
    if series.points is not None or not is_concrete(series.mask):
        return ()
    mask = np.asarray(series.mask)
    return tuple(axis for axis in range(-len(series.grid), 0) if (mask == mask.take([0], axis)).all())


class Equations(NamedTuple):
    """``sampling(maps · x) = b``. Cartesian samples are kept uncentred, which spares each step two shifts."""

    sampling: Operator
    maps: Array
    b: Array
    density: Array | None

    @classmethod
    def of(cls, series: Series, readout: Shape = ()) -> "Equations":
        """Along the `readout_axes`, the samples are transformed back to the image.

        No residual changes its length, and every step is spared the FFTs along those axes.
        """
        maps = jnp.ones((1, 1, 1, *series.grid), series.kspace.dtype) if series.maps is None else series.maps
        if series.points is not None:
            readouts = Readouts(series.points, series.mask, series.kspace.shape[1], series.grid)
            return cls(readouts, maps, series.kspace, readouts.density)
        shape, axes = series.kspace.shape, tuple(range(-len(series.grid), 0))
        sampling: Operator = Diagonal(jnp.fft.ifftshift(series.mask, axes)[:, None], shape)
        if encoded := tuple(axis for axis in axes if axis not in readout):
            sampling = sampling @ FFT(shape, encoded)
        b = uncentre(series.kspace.reshape(-1, *series.grid)).reshape(shape)
        return cls(sampling, maps, fft(b, readout, inverse=True), None)

    def operator(self, shape: Shape, phase: Array | None = None) -> Operator:
        """``A``, for an unknown of this shape that lacks the given ``phase``."""
        coils = Sensitivities(self.maps if phase is None else self.maps * phase[:, :, None], len(self.b))
        A = self.sampling @ (coils @ Reshape(shape, coils.in_shape))
        # On a grid, the bound on its norm is all but met whenever the centre of k-space is sampled.
        return Tight(A) if self.density is None else A

    def zero_filled(self, window: Array | None = None) -> Array:
        """The adjoint of the samples over their density, under a window in the shape of the mask."""
        b = self.b if self.density is None else self.b / self.density[:, None]
        if window is not None:
            b *= (jnp.fft.ifftshift(window, range(1, window.ndim)) if self.density is None else window)[
                :, None
            ]
        return Sensitivities(self.maps, len(b)).adjoint(self.sampling.adjoint(b))
