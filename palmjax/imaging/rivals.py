"""The usual mistakes in a point spread function, undone."""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import is_concrete
from palmjax.core.compiling import interpreted
from palmjax.core.dtypes import HIGHEST
from palmjax.ops.base import Operator
from palmjax.solver.problem import Rival

_FEWEST = 1000  # measurements; among fewer, a rival could win by chance
_NARROWED = 0.75
_SYMMETRIC = 0.05  # of the kernel's length; a turn that changes it less does not matter
_TURNED = (
    "the psf turned by 180° fits the data better, as when it was meant for a correlation and not a "
    "convolution; reverse each of its axes"
)
_NARROWER = (
    "a narrower psf fits the data better, so this one may be too wide, on another scale, or of another blur"
)


def rivals_of(A: Operator) -> tuple[Rival, ...]:
    """If ``A`` is a convolution. A psf that is too narrow gives no sign, as the scene could be blurred."""
    if (recipe := A.recipe()) is None or recipe.kind not in ("convolution", "channel_convolution"):
        return ()
    if A.shape[0] < _FEWEST:
        return ()
    kernel = cast(Array, recipe.arrays["kernel"])
    turned, narrowed = _variants(kernel, axes=np.ndim(kernel) - (recipe.kind != "convolution"))
    narrower = Rival(A.replace(kernel=narrowed), _NARROWER, margin=0.05, is_as_hard=False)
    if is_concrete(turned) and np.linalg.norm(np.subtract(turned, kernel)) <= _SYMMETRIC * np.linalg.norm(
        kernel
    ):
        return (narrower,)
    return Rival(A.replace(kernel=turned), _TURNED, margin=0.02, is_as_hard=True), narrower


@interpreted("axes")
def _variants(kernel: Array, *, axes: int) -> tuple[Array, Array]:
    """The kernel turned; and shrunk towards its centre, each entry going to those that it then overlaps."""
    narrowed = kernel
    for axis, size in enumerate(kernel.shape[:axes]):
        edges = np.arange(size + 1) - size // 2 - 0.5
        ends = np.clip(_NARROWED * edges, edges[:-1, None], edges[1:, None])
        overlaps = jnp.asarray(np.diff(ends) / _NARROWED, kernel.dtype)
        narrowed = jnp.moveaxis(jnp.tensordot(overlaps, narrowed, (1, axis), precision=HIGHEST), 0, axis)
    return jnp.flip(kernel, tuple(range(axes))), narrowed
