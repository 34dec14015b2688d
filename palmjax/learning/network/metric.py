"""The data step in the metric ``(A Aᴴ + c)⁻¹``, which makes every instrument look alike to a learned prox.

The step ``Aᴴ(A Aᴴ + c)⁻¹ d`` corrects, all at the same rate, the directions that the instrument measures
better than its noise, and leaves the rest alone. The ridge ``c`` is the variance of the noise over that of
the error in the image. White noise is put through the same step, to tell what it passes.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg
from jax.typing import DTypeLike

from palmjax.core.blocks import dot, safe_divide
from palmjax.core.pytree import Pytree
from palmjax.ops.algebra.whitening import Whitening
from palmjax.ops.analysis import white_noise
from palmjax.ops.base import Operator

RIDGES = (1e-4, 100.0)
"""The range of ``c``, for an operator of norm 1."""
_TOLERANCE = 0.01
_MOST_STEPS = 30
_MOST_GAIN = 1.5
"""The step already corrects in full the directions that ``W`` shrinks, so at a gain of 2 they diverge."""


class Response(NamedTuple):
    """What the step makes of white noise."""

    gain: Array
    """The factor that makes it a projection, if the singular values that it passes are equal."""
    share: Array
    """The number of directions that it corrects, over the number of unknowns."""
    sample: Array
    """The step itself, whose spectrum is that of the noise that it lets into the image."""
    leftover: Array
    """The energy that it leaves unexplained."""


class Metric(Pytree):
    """For a conditioned ``A = W A₀``. The noise is white before ``W``, so the ridge is ``c·WWᴴ``."""

    A: Operator
    W: Whitening | None
    probe: Array
    ridge: Array

    @classmethod
    def of(cls, A: Operator, W: Whitening | None, dtype: DTypeLike) -> "Metric":
        # Rows of zeros, as in masked k-space, hold no noise.
        seen = A.apply(white_noise(A.in_shape, jnp.finfo(dtype).dtype, 1))
        probe = 3**0.5 * white_noise(A.out_shape, dtype, 2) * (seen != 0)  # of variance 1
        return cls(A, W, probe, jnp.ones((), probe.real.dtype))

    def _multiplier(self, d: Array) -> Array:
        """``(A Aᴴ + c·WWᴴ)⁻¹ d``."""
        if (energies := self.A._row_energies) is not None:
            return d / (energies + self.ridge)

        def gram(z: Array) -> Array:
            noise = z if self.W is None else self.W.apply(self.W.adjoint(z))
            return self.A.apply(self.A.adjoint(z)) + self.ridge * noise

        def parts(z: tuple[Array, Array]) -> tuple[Array, Array]:
            whole = gram(lax.complex(*z))
            return whole.real, whole.imag

        if not jnp.iscomplexobj(d):
            return cg(gram, d, tol=_TOLERANCE, maxiter=_MOST_STEPS)[0]
        # For a real unknown, A Aᴴ is linear only over the real numbers.
        return lax.complex(*cg(parts, (d.real, d.imag), tol=_TOLERANCE, maxiter=_MOST_STEPS)[0])

    def solve(self, d: Array) -> Array:
        """``Aᴴ(A Aᴴ + c·WWᴴ)⁻¹ d``."""
        return self.A.adjoint(self._multiplier(d))

    def response(self) -> Response:
        """Nothing here undoes ``W``, which would magnify the error of conjugate gradients."""
        seen = self.probe if self.W is None else self.W.apply(self.probe)
        z = self._multiplier(seen)
        sample = self.A.adjoint(z)
        passed = self.probe - self.ridge * (z if self.W is None else self.W.adjoint(z))
        # With P the step as seen in the measurements, these are the traces of P and of P².
        first, second = dot(self.probe, passed), dot(passed, passed)
        gain, left = safe_divide(first, second, 1), seen - self.A.apply(sample)
        gain = gain if self.W is None else jnp.minimum(gain, _MOST_GAIN)
        return Response(gain, jnp.clip(gain * first / self.A.shape[1], 1e-3, 1), sample, dot(left, left))

    def noise_variance(self, d: Array, step: Array, response: Response) -> Array:
        """From what the ``step`` leaves of ``d``: mostly the directions in which there is only noise."""
        left = d - self.A.apply(step)
        return safe_divide(dot(left, left), response.leftover)
