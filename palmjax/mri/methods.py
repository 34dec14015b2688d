"""The ways from one series of k-space to its images: the inverse FFT, the solver, or a network.

Each gives images of shape ``(frames, sets, *grid)``.
"""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import safe_divide, squared
from palmjax.core.checks import array_namespace, is_concrete
from palmjax.core.compiling import compiled
from palmjax.core.types import AnyArray, Flag, Shape
from palmjax.learning.network.network import Unrolled
from palmjax.mri.equations import Equations, image_shape
from palmjax.mri.noise import choose_mu
from palmjax.mri.phase import smooth_phase
from palmjax.mri.priors import named_prior
from palmjax.mri.scan import Scan
from palmjax.ops.algebra.pointwise import Select
from palmjax.ops.algebra.tight import Tight
from palmjax.ops.base import Operator
from palmjax.ops.physics.coils import encoding, frequencies
from palmjax.priors.base import Prior
from palmjax.priors.constraints import Domain
from palmjax.solver.solve import solve


class Result(NamedTuple):
    """An image, and how the solver fared, if it ran."""

    image: Any
    mu: Any = math.nan
    iterations: Any = 0
    gap: Any = math.nan
    status: Any = 0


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
def inverse_fft(scan: Scan, *, nonneg: bool) -> Array:
    """The inverse FFT, with the coils combined by least squares."""
    equations = Equations.of(scan)
    maps, image = equations.maps, equations.zero_filled()
    if maps.shape[1] == 1:
        image = safe_divide(image, squared(maps).sum(2))
    else:
        gram = jnp.moveaxis((maps[:, :, None].conj() * maps[:, None]).sum(3), (1, 2), (-2, -1))
        image = (jnp.moveaxis(jnp.linalg.pinv(gram, hermitian=True), (-2, -1), (1, 2)) * image[:, None]).sum(
            2
        )
    return (
        jnp.maximum((image * smooth_phase(scan, equations, apart=True).conj()).real, 0) if nonneg else image
    )


@compiled("name", "nonneg", "max_iter", "readout", "code")
def by_solver(
    scan: Scan,
    own: Prior | None,
    mu: Array | None,
    tol: Array,
    *,
    name: str,
    nonneg: bool,
    max_iter: int,
    readout: Shape,
    code: Hashable,
) -> Result:
    """Minimise the named prior of the image less its smooth phase, or one's ``own`` of the image itself."""
    equations, shape = Equations.of(scan), image_shape(scan)
    phase = smooth_phase(scan, equations, apart=nonneg) if own is None or nonneg else None
    prior = own if own is not None else named_prior(name, shape, len(scan.grid))
    zero_filled = equations.zero_filled()
    seen = jnp.broadcast_to((equations.maps != 0).any(2), zero_filled.shape)
    if nonneg or (own is None and scan.maps is not None):
        prior = Domain(seen.reshape(shape), nonneg) + prior
    if mu is None:
        mu = choose_mu(scan.kspace, scan.mask, scan.radius(), zero_filled, equations.density)
    equations = Equations.of(scan, readout)
    solution = solve(
        equations.operator(shape, phase), equations.b, mu=mu, prior=prior, tol=tol, max_iter=max_iter
    )
    image = solution.x.reshape(seen.shape) * (1 if phase is None or nonneg else phase)
    return Result(jnp.where(seen, image, 0), mu, solution.iterations, solution.gap, solution.status)


@compiled("real")
def _network_equations(scan: Scan, *, real: bool) -> tuple[Operator, Array, Array | None]:
    equations = Equations.of(scan)
    phase = smooth_phase(scan, equations) if real else jnp.ones_like(equations.maps[:, :, 0])
    maps = equations.maps[0, 0] * phase[0]
    return Tight(encoding(jnp.fft.ifftshift(scan.mask[0]), maps)), equations.b[0], phase if real else None


class _FromParts(Operator):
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


@compiled("nonneg")
def _by_general_network(scan: Scan, net: Unrolled, *, nonneg: bool) -> Array:
    """It sees the image less its smooth phase, and the imaginary part that remains as a second plane."""
    equations = Equations.of(scan)
    phase = smooth_phase(scan, equations)
    A, parts = equations.operator(scan.grid, phase), _FromParts((*scan.grid, 2), scan.grid)
    image = (
        jnp.maximum(net(A, equations.b), 0)
        if nonneg
        else parts.apply(net(A @ parts, equations.b)) * phase[0, 0]
    )
    return jnp.where((equations.maps != 0).any(2), image[None, None], 0)


def by_network(scan: Scan, net: Unrolled, *, nonneg: bool) -> Array:
    """Run a `palmjax.Unrolled` on one frame. One for real images gets the image less its smooth phase."""
    if image_shape(scan) != scan.grid:
        raise ValueError("a model takes one set of coil maps; use a prior instead")
    if net.is_general:
        return _by_general_network(scan, net.replace(scope=None), nonneg=nonneg)
    if scan.points is not None:
        raise ValueError("this model takes Cartesian k-space; use 'natural', or a prior")
    real = nonneg or net.prior.needs_real or (net.prox is not None and net.prox.needs_real)
    A, b, phase = _network_equations(scan, real=real)
    if net.scope is not None and (net.scope.kinds or net.scope.highest < 1):
        # It was trained on the samples alone, not on a grid with zeros, and sizes its steps by their mean.
        if not is_concrete(scan.mask):
            raise TypeError("this network takes the samples alone, which needs a concrete mask=")
        mask = np.fft.ifftshift(scan.mask[0])
        net.scope.check(mask.mean(), "fourier")
        samples = Select(np.broadcast_to(mask, b.shape))
        A, b = Tight(samples @ A), samples @ b
    image = net.replace(scope=None)(A, b)[None, None]
    if scan.maps is not None:
        image = jnp.where((scan.maps != 0).any(2), image, 0)
    if nonneg:
        return jnp.maximum(image.real, 0)
    return image if phase is None else image * phase
