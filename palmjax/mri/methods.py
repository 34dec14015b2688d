"""The ways from one slice of k-space to its image: inverse_fft, by the solver, or by a network."""

import math
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import safe_divide, squared
from palmjax.core.checks import array_namespace, is_concrete
from palmjax.core.compiling import compiled
from palmjax.core.types import AnyArray, Flag, Numbers
from palmjax.mri.phase import smooth_phase
from palmjax.mri.priors import named_prior
from palmjax.mri.scan import Scan
from palmjax.ops.algebra.pointwise import Select
from palmjax.ops.algebra.tight import Tight
from palmjax.ops.base import Operator
from palmjax.ops.physics.coils import encoding, frequencies, uncentre
from palmjax.priors.base import Prior
from palmjax.priors.constraints import Domain
from palmjax.recovery.solve import solve
from palmjax.tuning.kspace import choose_mu
from palmjax.unrolled.network import Unrolled


class Result(NamedTuple):
    """An image, and how the solver fared, if it ran."""

    image: Any
    mu: Numbers = math.nan
    iterations: Any = 0
    gap: Any = math.nan
    status: Any = 0


def is_complete(mask: AnyArray) -> Flag:
    """Whether k-space is fully sampled, apart from even padding with zeros to at most twice its size."""
    xp = array_namespace(mask)
    volume, even = 1, True
    for k, n in zip(frequencies(mask.shape), mask.shape, strict=True):
        lowest, highest = xp.where(mask, k, n).min(), xp.where(mask, k, -n).max()
        width = highest - lowest + 1
        volume, even = volume * width, even & (abs(lowest + highest) <= 2) & (2 * width >= n)
    return even & (mask.sum() == volume)


def _maps(scan: Scan) -> Array:
    return jnp.ones_like(scan.kspace) if scan.maps is None else scan.maps


def _equations(scan: Scan, phase: Array | None = None) -> tuple[Operator, Array]:
    """``A`` and ``b``, for the image without ``phase``."""
    maps = _maps(scan) if phase is None else _maps(scan) * phase[None]
    # The bound is all but met whenever the centre of k-space is sampled.
    return Tight(encoding(jnp.fft.ifftshift(scan.mask), maps)), uncentre(scan.kspace)


def _phase(scan: Scan) -> Array:
    return smooth_phase(scan.kspace, scan.mask, _maps(scan))


@compiled("nonneg")
def inverse_fft(scan: Scan, *, nonneg: bool) -> Array:
    """The inverse FFT, with the coils combined by least squares."""
    A, b = _equations(scan, _phase(scan) if nonneg else None)
    image = safe_divide(A.adjoint(b), squared(_maps(scan)).sum(0))
    return jnp.maximum(image.real, 0) if nonneg else image


@compiled("name", "nonneg", "max_iter", "code")
def by_solver(
    scan: Scan,
    own: Prior | None,
    mu: Array | None,
    tol: Array,
    *,
    name: str | None,
    nonneg: bool,
    max_iter: int,
    code: Hashable,
) -> Result:
    """Minimise the named prior of the image less its smooth phase, or one's ``own`` of the image itself."""
    phase = _phase(scan) if own is None or nonneg else None
    A, b = _equations(scan, phase)
    prior = own if own is not None else named_prior(str(name), A.in_shape)
    seen = (_maps(scan) != 0).any(0)
    if nonneg or (own is None and scan.maps is not None):
        prior = Domain(seen, nonneg) + prior
    mu = choose_mu(scan.kspace, scan.mask, A.adjoint(b)) if mu is None else mu
    solution = solve(A, b, mu=mu, prior=prior, tol=tol, max_iter=max_iter)
    image = solution.x if phase is None or nonneg else solution.x * phase
    return Result(jnp.where(seen, image, 0), mu, solution.iterations, solution.gap, solution.status)


@compiled("real")
def _network_equations(scan: Scan, *, real: bool) -> tuple[Operator, Array, Array | None]:
    phase = _phase(scan) if real else None
    return *_equations(scan, phase), phase


def by_network(scan: Scan, net: Unrolled, *, nonneg: bool) -> Array:
    """Run a `palmjax.Unrolled`. One that works on real images gets the image less its smooth phase."""
    real = nonneg or net.prior.needs_real or (net.prox is not None and net.prox.needs_real)
    A, b, phase = _network_equations(scan, real=real)
    if net.scope is not None and (net.scope.kinds or net.scope.highest < 1):
        # It was trained on the samples alone, not on a grid with zeros, and sizes its steps by their mean.
        if not is_concrete(scan.mask):
            raise TypeError("this network takes the samples alone, which needs a concrete mask=")
        mask = np.fft.ifftshift(scan.mask)
        net.scope.check(mask.mean(), "fourier")
        samples = Select(np.broadcast_to(mask, b.shape))
        A, b = Tight(samples @ A), samples @ b
    image = net.replace(scope=None)(A, b)
    if scan.maps is not None:
        image = jnp.where((scan.maps != 0).any(0), image, 0)
    if nonneg:
        return jnp.maximum(image.real, 0)
    return image if phase is None else image * phase
