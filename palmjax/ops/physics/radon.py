"""Line integrals through an image: the forward model of computed tomography.

It is Joseph's method. A ray crosses the image row by row, or column by column if it is nearer to horizontal,
and at each crossing takes the two nearest pixels in proportion. For the line ``x·cos θ + y·sin θ = t`` that
gives a pixel at distance ``d`` from it the weight ``max(0, 1 − |d|/c)/c``, where ``c`` is the larger of
``|cos θ|`` and ``|sin θ|``. The adjoint of a parallel beam gathers those same weights for each pixel, since a
CPU scatters slowly.

Each turn of the loops stores its indices, and then reads one line or view. XLA vectorises that on a CPU, but
not a longer turn, nor one that computes an index where it reads: those are two to four times slower.
"""

import math
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import materialise
from palmjax.core.checks import as_count, as_finite, as_scalar, as_shape, is_concrete
from palmjax.core.compiling import compiled
from palmjax.core.dtypes import by_parts, with_precision
from palmjax.core.machine import unrolled_turns
from palmjax.core.pytree import static
from palmjax.core.types import Numbers, PyTree, ShapeLike
from palmjax.ops.algebra.pointwise import gather
from palmjax.ops.base import Learnable, Operator, Recipe
from palmjax.ops.transforms.dct import DCT

_FINEST_GATHERED = 0.25  # with detectors closer than this, a pixel has too many to gather from
_GOLDEN_ANGLES = np.pi * (5**0.5 - 1) / 2 * np.array([1, 2, (5**0.5 - 1) / 2, 5**0.5 - 1])


def looks_like_degrees(angles: np.ndarray) -> bool:
    """Beyond two turns, only a golden-angle sequence is taken for radians."""
    steps = np.abs(np.diff(angles))
    is_golden = steps.size > 0 and np.isclose(steps[:, None], _GOLDEN_ANGLES, atol=2e-3).all(0).any()
    return bool(np.abs(angles).max() > 4.001 * np.pi and not is_golden)


class Radon(Operator):
    """Line integrals, in pixels, along ``x·cos θ + y·sin θ = t``, of shape ``(angles, detectors)``.

    ``x`` runs to the right and ``y`` upward, from the centre of the image. No matrix is stored, the adjoint
    is exact, and the geometry is differentiable.

    Args:
        shape: ``(height, width)``; or ``(slices, height, width)``, which puts an axis of slices first.
        angles: θ for each view, in radians.
        detectors: How many there are; by default enough to see the corners.
        centre: The detector position of ``t = 0``, which is where the rotation axis is seen. By default the
            middle, ``(detectors − 1)/2``. It may also hold one for each view, or for each slice and view.
        spacing: The distance between detectors, in pixels.
        source_distance: For a fan beam, that from the source to the axis, in pixels. At θ = 0 the source is
            below the image.
        detector_distance: For a fan beam, that from the axis to the flat row of detectors.

    >>> import numpy as np, palmjax as pj
    >>> (pj.ops.Radon((2, 2), [0, np.pi / 2], detectors=2) @ [[1, 2], [3, 4]]).round().tolist()
    [[4.0, 6.0], [7.0, 3.0]]
    """

    angles: Array
    centre: Array
    fan: tuple[Array, Array] | None
    spacing: float = static()

    def __init__(
        self,
        shape: ShapeLike,
        angles: Numbers,
        detectors: int | None = None,
        centre: Numbers | None = None,
        *,
        spacing: float = 1.0,
        source_distance: Numbers | None = None,
        detector_distance: Numbers | None = None,
    ) -> None:
        shape, angles = as_shape(shape), as_finite(angles, "angles")
        if len(shape) not in (2, 3):
            raise ValueError(f"shape must be (height, width) or (slices, height, width), not {shape}")
        if angles.ndim != 1 or angles.size == 0 or jnp.iscomplexobj(angles):
            raise ValueError(f"angles must be a list of real numbers, but has shape {angles.shape}")
        if is_concrete(angles) and looks_like_degrees(given := np.asarray(angles)):
            raise ValueError(
                f"angles must be in radians, but run from {given.min():g} to {given.max():g}, which looks "
                "like degrees; convert them with numpy.deg2rad, or if they are radians, take them modulo 2π"
            )
        if not is_concrete(spacing):
            raise TypeError("spacing fixes how many detectors a pixel reaches, so it cannot be traced")
        as_scalar(spacing, "spacing", allow_zero=False)
        spacing = float(spacing)
        radius = math.hypot(*shape[-2:]) / 2
        fan = _as_fan(source_distance, detector_distance, radius)
        if detectors is None:
            if fan is not None and not all(map(is_concrete, fan)):
                raise TypeError("a traced distance leaves the number of detectors unknown; give detectors=")
            reach = (
                radius
                if fan is None
                else radius * (float(fan[0]) + float(fan[1])) / math.sqrt(float(fan[0]) ** 2 - radius**2)
            )
            detectors = math.ceil(2 * reach / spacing)
            detectors += (detectors - shape[-1]) % 2  # at θ = 0, the rays then meet the centres of pixels
        detectors = as_count(detectors, "detectors")
        centre = as_finite((detectors - 1) / 2 if centre is None else centre, "centre")
        out_shape = (*shape[:-2], len(angles), detectors)
        if centre.shape not in ((), angles.shape, out_shape[:-1]) or jnp.iscomplexobj(centre):
            raise ValueError(
                f"centre must be one real number, or one for each view, but has shape {centre.shape}"
            )
        self._set(in_shape=shape, out_shape=out_shape, angles=angles, centre=centre, fan=fan, spacing=spacing)

    def _rays(self, real: DTypeLike) -> tuple[Array, Array]:
        """θ and t of each ray, as arrays that broadcast to ``(angles, detectors)``."""
        angles, centre, fan = with_precision(
            (self.angles[:, None], self.centre.reshape(-1, 1), self.fan), real
        )
        places = (jnp.arange(self.out_shape[-1], dtype=real)[None] - centre) * self.spacing
        if fan is None:
            return angles, places
        tilt = jnp.arctan2(places, fan[0] + fan[1])
        return angles - tilt, fan[0] * jnp.sin(tilt)

    def _project(self, image: Array) -> Array:
        (height, width), side, real = image.shape, max(image.shape), image.dtype
        theta, t = self._rays(real)
        cos, sin = jnp.cos(theta), jnp.sin(theta)
        by_rows = jnp.abs(cos) >= jnp.abs(sin)
        # With the indices of pixels for coordinates, a ray is the line column·cos − row·sin = t.
        t = t + cos * ((width - 1) / 2) - sin * ((height - 1) / 2)
        steep, shallow = jnp.where(by_rows, cos, -sin), jnp.where(by_rows, -sin, cos)
        start, slope, offset = (
            t / steep + 1,
            shallow / steep,
            jnp.where(by_rows, 0, side + 3).astype(jnp.int32),
        )

        def add_line(sinogram: Array, line: tuple[Array, ...]) -> tuple[Array, None]:
            """Every ray crosses the same row or column at once, which keeps that line in the cache."""
            number, values, rises = line
            place = jnp.clip(start - slope * number, 0, side + 1)
            index = materialise(place.astype(jnp.int32) + offset)
            fraction = place - (index - offset).astype(real)
            return sinogram + gather(values, index) + fraction * gather(rises, index), None

        # Line i holds row i and then column i, each between zeros for the rays that pass beside the image.
        lines = jnp.hstack(
            [jnp.pad(x, [(0, side - len(x)), (1, side + 2 - x.shape[1])]) for x in (image, image.T)]
        )
        each = jnp.arange(side, dtype=real), lines, jnp.roll(lines, -1, 1) - lines
        add, empty = jax.checkpoint(add_line, prevent_cse=False), jnp.zeros(self.out_shape[-2:], real)
        return lax.scan(add, empty, each, unroll=unrolled_turns())[0] / jnp.abs(steep)

    def _back_project(self, sinogram: Array) -> Array:
        (height, width), count, real = self.in_shape[-2:], self.out_shape[-1], sinogram.dtype
        if self.fan is not None or self.spacing < _FINEST_GATHERED:
            return jax.vjp(self._project, jnp.zeros((height, width), real))[1](sinogram)[0]
        x = (jnp.arange(width, dtype=real) - (width - 1) / 2) / self.spacing
        y = ((height - 1) / 2 - jnp.arange(height, dtype=real)) / self.spacing
        reach = math.ceil(1 / self.spacing)  # detectors on each side of a pixel
        angles = self.angles.astype(real)[:, None]
        cos, sin = jnp.cos(angles), jnp.sin(angles)
        steep = jnp.maximum(jnp.abs(cos), jnp.abs(sin))

        def add_view(image: Array, view: PyTree) -> tuple[Array, None]:
            across, down, decay, rows = view
            place = jnp.clip(across[None] + down[:, None], 0, count + 2 * reach)
            left = materialise(place.astype(jnp.int32))
            fraction = place - left.astype(real)
            for shift, row in enumerate(rows, 1 - reach):
                image += jnp.maximum(1 - jnp.abs(shift - fraction) * decay[0], 0) * gather(row, left)
            return image, None

        # One copy of the views for each shift, between zeros for the pixels that pass beside the detector.
        rows = [jnp.pad(sinogram / steep, [(0, 0), (2 * reach - i, i + 1)]) for i in range(2 * reach)]
        across = x[None] * cos + (self.centre.astype(real).reshape(-1, 1) + reach + 1)
        views = across, y[None] * sin, self.spacing / steep, rows
        return lax.scan(add_view, jnp.zeros((height, width), real), views, unroll=unrolled_turns())[0]

    def _each_slice(self, function: Callable[["Radon", Array], Array], x: Array) -> Array:
        def stacked(x: Array) -> Array:
            centres = jnp.broadcast_to(self.centre, (len(x), *self.centre.shape[-1:]))
            return lax.map(lambda one: function(self.replace(centre=one[0]), one[1]), (centres, x))

        return by_parts(partial(function, self) if x.ndim == 2 else stacked, x)

    @compiled()
    def apply(self, x: Array) -> Array:
        return self._each_slice(Radon._project, x)

    @compiled()
    def adjoint(self, y: Array) -> Array:
        return self._each_slice(Radon._back_project, y)

    def whitening(self) -> tuple[Operator, Numbers]:
        """The root of the ramp filter, up to about the frequency from which the views no longer overlap."""
        views, detectors = self.out_shape[-2:]
        corner = min(views / 2, detectors)
        return DCT(self.out_shape, -1), np.sqrt(np.minimum((np.arange(detectors) + 0.7) / corner, 1))

    def learnable(self) -> list[Learnable]:
        return [Learnable("angles", self.angles, lambda angles: self.replace(angles=angles))]

    def recipe(self) -> Recipe | None:
        if self.centre.ndim:
            return None
        fan = dict(zip(("source_distance", "detector_distance"), self.fan or (), strict=False))
        return Recipe("radon", {"angles": self.angles, "centre": self.centre, "spacing": self.spacing, **fan})

    @property
    def _output_axes(self) -> str:
        return f": one view for each of its {self.out_shape[-2]} angles, of {self.out_shape[-1]} detectors"


def _as_fan(source: Numbers | None, detector: Numbers | None, radius: float) -> tuple[Array, Array] | None:
    if source is None:
        if detector is not None:
            raise ValueError("detector_distance is for a fan beam; give source_distance too")
        return None
    source = as_scalar(source, "source_distance")
    if is_concrete(source) and float(source) <= radius:
        raise ValueError(
            f"source_distance is {float(source):g} pixels, inside the image; it must exceed {radius:g}"
        )
    return source, as_scalar(0.0 if detector is None else detector, "detector_distance")
