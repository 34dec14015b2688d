"""From each series of a scan to a problem and its method."""

from functools import lru_cache
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import array_namespace, is_concrete
from palmjax.core.compiling import interpreted, is_eager
from palmjax.core.types import Shape
from palmjax.fits.constraints import Exact
from palmjax.fits.squares import Squares
from palmjax.learning.network.network import Unrolled
from palmjax.learning.network.scope import Scope
from palmjax.mri.equations import Equations, image_shape, readout_axes
from palmjax.mri.maps import slice_maps, stack_maps
from palmjax.mri.methods import Direct, DirectIfComplete, FromParts, KspaceNetwork, inverse_fft, is_complete
from palmjax.mri.mixing import as_covariance, estimate_covariance, mixed
from palmjax.mri.noise import choose_mu
from palmjax.mri.phase import smooth_phase
from palmjax.mri.priors import named_prior
from palmjax.mri.scan import Scan
from palmjax.mri.series import Series, part_of
from palmjax.ops.algebra.pointwise import Diagonal, Identity, Select
from palmjax.ops.algebra.tight import Tight
from palmjax.ops.algebra.unitary import Reshape
from palmjax.ops.base import Operator
from palmjax.priors.base import Prior
from palmjax.priors.constraints import Domain
from palmjax.priors.own import with_closures_captured
from palmjax.priors.sparsity import L1
from palmjax.solver.problem import Problem
from palmjax.solver.report import Doubt
from palmjax.solver.run import Method, Solver
from palmjax.solver.stacks import Pose


class Options(NamedTuple):
    """The checked arguments of `palmjax.mri.reconstruct` that say how to reconstruct, rather than what."""

    prior: str | Prior
    mu: Array | None
    nonneg: bool
    net: Unrolled | None
    solver: Solver
    virtual_coils: int | None


def pose_by_index(scan: Scan, options: Options) -> Pose:
    """The function that poses each series of the scan, which it counts through the echoes of each slice."""
    stack, (_, echoes, frames, coils), sets = scan.stack, scan.stack.kspace.shape[:4], scan.sets or 1
    noise = scan.noise
    if noise is None:  # A stated μ belongs to the problem as it was posed.
        may_whiten = options.net is None or options.net.for_any_instrument
        noise = "auto" if options.mu is None and may_whiten else "white"
    given = None if isinstance(noise, str) else as_covariance(noise, coils)
    if isinstance(options.prior, Prior):
        counts = frames, sets if stack.maps is None else stack.maps.shape[3]
        shape = (*(n for n in counts if n > 1), *stack.grid)
        options = options._replace(prior=with_closures_captured(options.prior, shape))

    doubts, source = scan.doubts, scan.calibration_stack() if stack.maps is None and coils > 1 else None
    if source is not None and not is_eager((stack, options, given)):
        # The index will be traced too, and would hide each slice's own mask and trajectory from calibration.
        maps, folded = stack_maps(source, sets)
        stack, source, doubts = _with_maps(stack, maps), None, (*doubts, folded)

    def calibrate(index: Any) -> tuple[Series, Array | None, tuple[Doubt, ...]]:
        """One slice with its maps, the covariance of its noise, and its doubts."""
        one, covariance, found = part_of(stack, index), given, doubts
        if source is not None:
            maps, folded = slice_maps(source, index, sets)
            one, found = _with_maps(one, maps[None, None]), (*doubts, folded)
        if given is None and noise == "auto" and coils > 1:
            complete = _needs_no_prior(part_of(one, 0), options)
            if not (is_concrete(complete) and complete):
                covariance = estimate_covariance(part_of(one, 0), ~complete)
        return one, covariance, found

    latest = lru_cache(maxsize=2)(calibrate)  # The echoes of a slice share it. Threads overlap at its end.

    def pose(index: Any) -> tuple[Problem, Method]:
        one, covariance, found = (latest if is_concrete(index) else calibrate)(index // echoes)
        series = part_of(one, index % echoes)
        if coils > 1 and (covariance is not None or options.virtual_coils is not None):
            kspace, maps = mixed(series, covariance, count=options.virtual_coils)
            series = series.replace(kspace=kspace, maps=maps)
        problem, method = _pose_series(series, options)
        return problem.replace(doubts=found, suspects="the coil maps, the axes and any trajectory"), method

    return pose


def _with_maps(whole: Series, maps: Any) -> Series:
    """A stack or a slice, whose echoes all get these maps."""
    outer = whole.kspace.shape[: maps.ndim - len(whole.grid) - 3]
    return whole.replace(maps=array_namespace(maps).broadcast_to(maps, outer + maps.shape[len(outer) :]))


def _needs_no_prior(series: Series, options: Options) -> Any:
    """Whether Cartesian k-space is fully sampled, or empty, and no μ asks for it to be smoothed."""
    if options.mu is not None or series.points is not None:
        return np.False_
    return is_complete(series.mask) | ~series.mask.any()


def _pose_series(series: Series, options: Options) -> tuple[Problem, Method]:
    complete = _needs_no_prior(series, options)
    if is_concrete(complete) and complete:
        image = inverse_fft(series, nonneg=options.nonneg)
        return Problem(Identity(image.shape), image, Exact(), None, L1()), Direct()
    method: Method = options.solver
    if options.net is None:
        problem = _for_solver(series, options, readout_axes(series))
    else:
        problem, method = _for_network(series, options, options.net)
    if is_concrete(complete):
        return problem, method
    return problem, DirectIfComplete(complete, inverse_fft(series, nonneg=options.nonneg), method)


@interpreted("less_phase", "nonneg", "readout")
def _data_problem(series: Series, mu: Any, *, less_phase: bool, nonneg: bool, readout: Shape) -> Problem:
    """The array work of posing. Its only prior is the `Domain`; ``x`` may lack the image's smooth phase."""
    equations, shape = Equations.of(series), image_shape(series)
    phase = smooth_phase(series, equations, apart=nonneg) if less_phase else None
    zero_filled = equations.zero_filled()
    seen = jnp.broadcast_to((equations.maps != 0).any(2), zero_filled.shape)
    if mu is None:
        mu = choose_mu(series.kspace, series.mask, series.radius(), zero_filled, equations.density)
    equations = Equations.of(series, readout) if readout else equations
    to_image = Diagonal(seen if phase is None or nonneg else seen * phase) @ Reshape(shape, seen.shape)
    A, domain = equations.operator(shape, phase), Domain(seen.reshape(shape), nonneg)
    return Problem(
        A, equations.b, Squares(), jnp.asarray(mu, equations.b.real.dtype), domain, to_image=to_image
    )


def _for_solver(series: Series, options: Options, readout: Shape) -> Problem:
    """A named prior sees the image less its smooth phase, and the user's own sees the image itself."""
    prior, nonneg, is_named = options.prior, options.nonneg, isinstance(options.prior, str)
    problem = _data_problem(series, options.mu, less_phase=is_named or nonneg, nonneg=nonneg, readout=readout)
    if isinstance(prior, str):
        prior = named_prior(prior, problem.A.in_shape, len(series.grid))
    if nonneg or (is_named and series.maps is not None):
        prior = problem.prior + prior
    return problem.replace(prior=prior, may_be_free=not prior._is_coercive)


def _for_network(series: Series, options: Options, net: Unrolled) -> tuple[Problem, Method]:
    """A network for real images gets the image less its smooth phase."""
    if image_shape(series) != series.grid:
        raise ValueError("a model takes one set of coil maps; use a prior instead")
    nonneg, rival = options.nonneg, None
    if net.for_any_instrument:
        problem = _for_solver(series, options, ())
        rival = problem, options.solver
        if not nonneg:  # The imaginary part that the phase leaves is a second plane.
            planes = FromParts((*series.grid, 2), series.grid)
            problem = problem.replace(
                A=problem.A @ planes, to_image=cast(Operator, problem.to_image) @ planes
            )
    elif series.points is not None:
        raise ValueError("this model takes Cartesian k-space; use 'natural', or a prior")
    else:
        is_real = nonneg or net.prior.needs_real or (net.prox is not None and net.prox.needs_real)
        problem = _data_problem(series, 0.0, less_phase=is_real, nonneg=nonneg, readout=())
        if net.scope is not None and (net.scope.kinds or net.scope.highest < 1):
            problem = _samples_alone(problem, series, net.scope)
    return problem.replace(mu=None, prior=net.prior), KspaceNetwork(net, rival=rival, nonneg=nonneg)


def _samples_alone(problem: Problem, series: Series, scope: Scope) -> Problem:
    """For a network that was trained without the zeros of a grid, and sizes its steps by the mean sample."""
    if not is_concrete(series.mask):
        raise TypeError("this network takes the samples alone, which needs a concrete mask=")
    mask = np.fft.ifftshift(series.mask[0])
    scope.check(mask.mean(), "fourier")
    samples = Select(np.broadcast_to(mask, problem.b.shape))
    return problem.replace(A=Tight(samples @ problem.A), b=samples @ problem.b)
