"""Simulating the measurement of an image."""

import numbers

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.checks import as_finite, is_concrete
from palmjax.core.types import Numbers
from palmjax.ops.physics.schemes import Sensing
from palmjax.solver.measurements import Measurements, check_image_shape


def sense(
    image: Numbers, ratio: float = 0.25, *, seed: int | Array = 0, scheme: str = "scrambled"
) -> Measurements:
    """Take compressive measurements of an image.

    Beside ``b``, the result records the range from black to the brightest pixel, as a camera's exposure
    would. So the image may have any scale, and comes back on that scale.

    Args:
        image: Of shape ``(height, width)`` or ``(height, width, 3)``, usually in [0, 1].
        ratio: Measurements per pixel, in (0, 1]. It fixes a shape, so it is static under ``jit``.
        seed: An integer or a JAX key.
        scheme: One of

            - ``"scrambled"``: random signs, a Hartley transform, and a random subset; matrix-free.
            - ``"hadamard"``: the shuffled ±1 patterns of a single-pixel camera.
            - ``"fourier"``: complex Fourier samples, denser at low frequencies.
            - ``"block"``: one Gaussian matrix with orthonormal rows, for every 32 × 32 block.
            - ``"pixels"``: a random subset of the pixels.
            - ``"learned"``: 8 × 8 patterns that were learned for ``model="natural"``, scrambled across the
              blocks. It is the best for photographs.

    >>> import numpy as np, palmjax as pj
    >>> pj.sense(np.ones((8, 10)), ratio=0.25).b.shape
    (20,)
    """
    image = as_finite(image, "image")
    check_image_shape(image.shape, "image", "; drop any alpha channel, and use jax.vmap for a batch")
    if jnp.iscomplexobj(image):
        raise TypeError("image must be real; for a complex signal, use palmjax.solve")
    if not is_concrete(ratio):
        raise TypeError("ratio fixes the shape of the measurements; under jax.jit, mark it as static")
    is_number = isinstance(ratio, numbers.Real | Array) and jnp.ndim(ratio) == 0
    if not (is_number and 0 < ratio <= 1):
        raise ValueError(f"ratio must be a number in (0, 1], such as 0.25 for 25 %, but got {ratio!r}")
    A = Sensing.draw(scheme, image.shape, float(ratio), seed)
    return Measurements(A, A @ image, bounds=lax.stop_gradient((image.min(initial=0), image.max(initial=0))))
