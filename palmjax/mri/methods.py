"""MRI's own ways to an image, beside the solver: the inverse FFT, and a network on complex k-space."""

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import safe_divide, squared
from palmjax.core.checks import array_namespace
from palmjax.core.compiling import compiled
from palmjax.core.pytree import static
from palmjax.core.types import AnyArray, Flag
from palmjax.learning.method import Network
from palmjax.learning.network.network import apply_layers
from palmjax.mri.equations import Equations
from palmjax.mri.phase import smooth_phase
from palmjax.mri.series import Series
from palmjax.ops.algebra.rows import WeightedRows
from palmjax.ops.base import Operator
from palmjax.ops.physics.coils import frequencies
from palmjax.solver.problem import Problem
from palmjax.solver.run import Method
from palmjax.solver.solution import Solution, uncertified


def is_complete(mask: AnyArray) -> Flag:
    """Whether every frame is fully sampled, apart from even padding with zeros to at most twice its size."""
    xp, alike, mask = array_namespace(mask), (mask == mask[:1]).all(), mask[0]
    volume, even = 1, True
    for k, n in zip(frequencies(mask.shape), mask.shape, strict=True):
        lowest, highest = xp.where(mask, k, n).min(), xp.where(mask, k, -n).max()
        width = highest - lowest + 1
        volume, even = volume * width, even & (abs(lowest + highest) <= 2) & (2 * width >= n)
    return alike & even & (mask.sum() == volume)


@compiled("nonneg")
def inverse_fft(series: Series, *, nonneg: bool) -> Array:
    """Images of shape ``(frames, sets, *grid)``, with the coils combined by least squares."""
    equations = Equations.of(series)
    maps, image = equations.maps, equations.zero_filled()
    if maps.shape[1] == 1:
        image = safe_divide(image, squared(maps).sum(2))
    else:
        gram = jnp.moveaxis((maps[:, :, None].conj() * maps[:, None]).sum(3), (1, 2), (-2, -1))
        inverse = jnp.moveaxis(jnp.linalg.pinv(gram, hermitian=True), (-2, -1), (1, 2))
        image = (inverse * image[:, None]).sum(2)
    if nonneg:
        return jnp.maximum((image * smooth_phase(series, equations, apart=True).conj()).real, 0)
    return image


class Direct(Method):
    """For fully sampled k-space, whose `inverse_fft` is posed as the measurements of the identity."""

    def solve(self, problem: Problem) -> Solution:
        return uncertified(problem.b, "direct")


class DirectIfComplete(Method):
    """For a traced mask, which hides whether k-space is fully sampled: both images are found."""

    complete: Flag
    image: Array
    otherwise: Method

    def solve(self, problem: Problem) -> Solution:
        assert problem.to_image is not None
        solution, x = self.otherwise.solve(problem), problem.to_image.adjoint(self.image)
        status = jnp.where(self.complete, uncertified(x, "direct").status, solution.status)
        return solution.replace(x=jnp.where(self.complete, x, solution.x), status=status)

    def validated(self, problem: Problem, solution: Solution) -> Solution:
        return self.otherwise.validated(problem, solution)


class KspaceNetwork(Network):
    """It takes the equations as they are posed, where a photograph's network would make the unknown real."""

    nonneg: bool = static(default=False)

    def estimate(self, problem: Problem, used: Array | None = None) -> Array:
        A, b = problem.A, problem.b
        if used is not None:
            A, b = WeightedRows(A, used.astype(b.real.dtype)), jnp.where(used, b, 0)
        image = apply_layers(self.net, A, b)
        return jnp.maximum(image.real, 0) if self.nonneg else image


class FromParts(Operator):
    """A complex image from its real and imaginary parts, on a last axis."""

    def apply(self, x: Array) -> Array:
        return lax.complex(x[..., 0].real, x[..., 1].real)

    def adjoint(self, y: Array) -> Array:
        return jnp.stack([y.real, y.imag], -1)

    def norm_bound(self) -> float:
        return 1.0

    @property
    def _is_balanced(self) -> bool:
        return True
