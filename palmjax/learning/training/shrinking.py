"""Fine-tuning with no clean images, on shrunken and turned copies of the network's own estimates.

An estimate is worst in its finest detail, and in whatever the instrument never measures. Shrinking it
replaces that detail with coarser and surer detail, and turning it moves what was measured to where nothing
is. The result is nearly a clean image of the user's kind, which can be measured anew. This is the idea of
equivariant imaging (Chen, Tachella and Davies, ICCV 2021).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.ndimage import map_coordinates

from palmjax.core.compiling import compiled
from palmjax.learning.network.network import Unrolled
from palmjax.learning.training.loop import Batch
from palmjax.learning.training.splitting import split
from palmjax.ops.base import Operator

ZOOMS = (0.6, 0.9)
_DRIFT = 0.15  # of the side

Teach = Callable[[Operator, Array, Array], Batch]
"""From an operator, a batch of its measurements and a random key to something to learn from."""


@compiled()
def shrunk(image: Array, key: Array) -> Array:
    """At a random zoom, angle and place, and mirrored to fill its frame."""
    zoom, turn, *drift = jax.random.uniform(key, (4,), image.dtype, -1, 1)
    zoom = (ZOOMS[0] * (1 - zoom) + ZOOMS[1] * (1 + zoom)) / 2
    sides, cos, sin = image.shape[:2], jnp.cos(jnp.pi * turn) / zoom, jnp.sin(jnp.pi * turn) / zoom
    down, across = (
        grid - side / 2 for grid, side in zip(jnp.indices(sides, image.dtype), sides, strict=True)
    )
    turned = cos * down - sin * across, sin * down + cos * across
    places = [grid + side * (0.5 + _DRIFT * by) for grid, side, by in zip(turned, sides, drift, strict=True)]
    planes = jax.vmap(lambda plane: map_coordinates(plane, places, 1, "reflect"), 2, 2)(jnp.atleast_3d(image))
    return planes.reshape(image.shape)


def teaching_for(net: Unrolled) -> Teach:
    """`split`, unless the network already gives good images for any instrument."""
    if not net.is_general or net.scope is None:
        return split
    teacher = net.replace(scope=None)

    def example(A: Operator, b: Array, key: Array) -> tuple[Array, Array]:
        estimate = teacher(A, b)
        # What the estimate leaves unexplained stands for the noise.
        noise = jax.random.rademacher(jax.random.fold_in(key, 1), b.shape, b.real.dtype) * (b - A @ estimate)
        image = shrunk(estimate, key)
        return A @ image + noise, image

    def teach(A: Operator, b: Array, key: Array) -> Batch:
        examples = [example(A, *each) for each in zip(b, jax.random.split(key, len(b)), strict=True)]
        measured, images = map(jnp.stack, zip(*examples, strict=True))
        return Batch(A, measured, images)

    return teach
