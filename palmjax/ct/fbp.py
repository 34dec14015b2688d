"""Filtered back-projection, for a quick look: parallel or fan beams, any arc, and an offset detector."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import safe_divide
from palmjax.core.compiling import compiled
from palmjax.core.machine import unrolled_turns
from palmjax.core.types import AnyArray
from palmjax.ct.geometry import along_arc
from palmjax.ops.physics.radon import Radon
from palmjax.solver.problem import Problem
from palmjax.solver.run import Method
from palmjax.solver.solution import Solution, uncertified

_FADE = 0.3  # radians at each end of an arc


def _shares(A: Radon, places: Array, centre: Array, tilts: Array) -> Array:
    """The angle that each ray stands for. Two rays along one line share it, and fade at the scan's edges."""
    along, length = along_arc(A.angles)
    order, count = jnp.argsort(along), A.out_shape[-1]
    outside = jnp.where(length < 2 * np.pi, length - along.max() + along.min(), 2 * np.pi - jnp.ptp(along))
    steps = jnp.diff(along[order], prepend=along.min() - outside, append=along.max() + outside)
    overlap = jnp.maximum(2 * jnp.minimum(centre, count - 1 - centre), 1)

    def presence(along: AnyArray, detector: Array) -> Array:
        inside = jnp.where(length < 2 * np.pi, jnp.minimum(along, length - along) / _FADE, 1)
        ends = jnp.minimum(detector + 0.5, count - 0.5 - detector) / overlap
        return (jnp.sin(np.pi / 2 * inside.clip(0, 1)) * jnp.sin(np.pi / 2 * ends.clip(0, 1))) ** 2

    own = presence(along[:, None], centre + places)
    opposite = presence((along[:, None] + np.pi - 2 * tilts) % (2 * np.pi), centre - places)
    return safe_divide(own, own + opposite, 1) * ((steps[1:] + steps[:-1]) / 2)[jnp.argsort(order), None]


@compiled()
def _filtered_back_projection(A: Radon, sinogram: Array) -> Array:
    """On a detector through the axis, in pixels, as in chapter 3 of Kak and Slaney."""
    (views, count), size, real = sinogram.shape, A.in_shape[-1], sinogram.dtype
    centre = jnp.broadcast_to(A.centre, views)[:, None]
    places, bend = jnp.arange(count, dtype=real)[None] - centre, 0.0 if A.fan is None else 1 / A.fan[0]
    tilts = jnp.arctan(places * bend)
    weighted = sinogram * jnp.cos(tilts) * _shares(A, places, centre, tilts)
    lags = np.abs(np.fft.fftfreq(4 * count, 1 / (4 * count))).round()
    ramp = np.fft.rfft(np.where(lags == 0, 0.25, -(lags % 2) / (np.pi * np.maximum(lags, 1)) ** 2)).real
    spectra = jnp.fft.rfft(jnp.pad(weighted, [(0, 0), (3 * count // 2, 0)]), 4 * count)
    filtered = jnp.fft.irfft(spectra * ramp.astype(real)[None])
    x = jnp.arange(size, dtype=real)[None] - (size - 1) / 2

    def add_view(image: Array, view: tuple[Array, ...]) -> tuple[Array, None]:
        row, cos, sin, middle = view
        nearness = 1 / (1 + bend * (-x.T * cos - x * sin))
        place = (x * cos - x.T * sin) * nearness + middle
        left = jnp.floor(place).astype(jnp.int32).clip(0, len(row) - 2)
        return image + nearness**2 * (row[left] + (place - left) * (row[left + 1] - row[left])), None

    each = filtered, jnp.cos(A.angles), jnp.sin(A.angles), centre[:, 0] + 3 * count // 2
    return lax.scan(add_view, jnp.zeros((size, size), real), each, unroll=unrolled_turns())[0]


class BackProjection(Method):
    def solve(self, problem: Problem) -> Solution:
        assert isinstance(problem.A, Radon)
        return uncertified(_filtered_back_projection(problem.A, problem.b), "direct")
