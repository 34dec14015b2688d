"""Two ways to make a batch from measurements alone, with no clean signals.

`hide_rows` follows SSDU (Yaman et al., Magnetic Resonance in Medicine 84, 2020): the network sees some of the
measurements, and must predict the others. Their noise is independent of its input, so it adds only a constant
to the squared error.

`remeasure` follows equivariant imaging (Chen, Tachella and Davies, ICCV 2021). An estimate is worst in its
finest detail, and in whatever the instrument never measures. Shrinking it replaces that detail with coarser
and surer detail, and turning it moves what was measured to where nothing is. The result is nearly a clean
image of the user's kind, which can be measured anew.
"""

from collections.abc import Callable, Hashable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.ndimage import map_coordinates
from jax.tree_util import Partial

from palmjax.core.blocks import squared
from palmjax.core.compiling import compiled
from palmjax.core.mapping import spread
from palmjax.core.placement import Devices, all_devices, fetch
from palmjax.core.types import AnyArray
from palmjax.learning.datasets.batch import Batch
from palmjax.learning.network.network import Unrolled, code_key
from palmjax.ops.algebra.rows import WeightedRows
from palmjax.ops.base import Operator

HIDDEN = 0.15
"""The share of rows to hide. A larger one would train the network for a lower ratio than it will meet."""
ZOOMS = (0.6, 0.9)
_MOST_SHIFT = 0.15  # of the side
_MOST_POWER = 30.0  # times the median, for a row that may be hidden

SelfSupervision = Callable[[Operator, AnyArray, Array], Batch]
"""From an operator, a batch of its measurements and a random key to something to learn from."""


def self_supervision_for(net: Unrolled) -> SelfSupervision:
    """`hide_rows`, unless the network already gives good images for any instrument."""
    if not net.for_any_instrument or net.scope is None:
        return hide_rows
    return partial(remeasure, net.replace(scope=None))


@compiled()
def hide_rows(A: Operator, b: AnyArray, key: Array) -> Batch:
    """A batch in which the same random rows of every example are hidden.

    The few that dwarf the rest, such as the centre of k-space, always stay: they would rule the loss.
    """
    b = jnp.asarray(b)
    power = squared(b - b.mean()).mean(0)
    ordinary = power <= _MOST_POWER * jnp.nanmedian(jnp.where((b != 0).any(0), power, jnp.nan))
    hidden = (jax.random.bernoulli(key, HIDDEN, A.out_shape) & ordinary).astype(b.real.dtype)
    shown = 1 - hidden
    return Batch(WeightedRows(A, shown), b * shown[None], b * hidden[None], scored=WeightedRows(A, hidden))


def remeasure(teacher: Unrolled, A: Operator, b: AnyArray, key: Array) -> Batch:
    """A batch whose signals are the teacher's estimates, shrunk and turned."""
    code = code_key(teacher, A, jax.ShapeDtypeStruct(b.shape[1:], b.dtype))
    return Batch(A, *fetch(_remeasure(teacher, A, fetch(b), key, devices=all_devices(), code=code)))


@compiled("devices", "code")
def _remeasure(
    teacher: Unrolled, A: Operator, b: Array, key: Array, *, devices: Devices, code: Hashable
) -> tuple[Array, Array]:
    def example(teacher: Unrolled, A: Operator, b: Array, key: Array) -> tuple[Array, Array]:
        estimate = teacher(A, b)
        # What the estimate leaves unexplained stands for the noise.
        signs = jax.random.rademacher(jax.random.fold_in(key, 1), b.shape, b.real.dtype)
        image = shrunk(estimate, key)
        return A.apply(image) + signs * (b - A.apply(estimate)), image

    return spread(Partial(example, teacher, A), (b, jax.random.split(key, len(b))), devices, batch_size=1)


def shrunk(image: Array, key: Array) -> Array:
    """At a random zoom, angle and place, and mirrored to fill its frame."""
    zoom, turn, *shift = jax.random.uniform(key, (4,), image.dtype, -1, 1)
    zoom = (ZOOMS[0] * (1 - zoom) + ZOOMS[1] * (1 + zoom)) / 2
    sides, cos, sin = image.shape[:2], jnp.cos(jnp.pi * turn) / zoom, jnp.sin(jnp.pi * turn) / zoom
    down, across = (
        grid - side / 2 for grid, side in zip(jnp.indices(sides, image.dtype), sides, strict=True)
    )
    turned = cos * down - sin * across, sin * down + cos * across
    places = [
        grid + side * (0.5 + _MOST_SHIFT * by) for grid, side, by in zip(turned, sides, shift, strict=True)
    ]
    planes = jax.vmap(lambda plane: map_coordinates(plane, places, 1, "reflect"), 2, 2)(jnp.atleast_3d(image))
    return planes.reshape(image.shape)
