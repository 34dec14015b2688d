"""Reconstructing a stack of slices, which share one μ and are spread over devices."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from palmjax.core.types import Numbers, PyTree
from palmjax.ct.correction import Sinograms
from palmjax.fits.squares import Squares
from palmjax.imaging.reconstruct import Recovery, recover
from palmjax.ops.base import Operator
from palmjax.parallel.mapping import spread
from palmjax.parallel.placement import Devices, fetch, replicate
from palmjax.parallel.processes import from_all
from palmjax.problem.measurements import Measurements


def _one(A: Operator, options: Mapping[str, PyTree], mu: Numbers, sinogram: Array, sound: Array) -> Recovery:
    """Attenuation is never negative."""
    m = Measurements(A, sinogram, bounds=(0, None), fit=Squares(sound))
    return recover(m, mu=mu, **options)


def reconstruct_slices(
    A: Operator,
    sinograms: Sinograms,
    mu: float | None,
    devices: Devices,
    advance: Callable[[int], None],
    **limits: float,
) -> tuple[np.ndarray, Recovery]:
    """The slices; and how the one that attenuates most fared, which chooses μ for all.

    Its report counts as converged only if every slice is. With the devices of a cluster, every process must
    make the same call, and gets the whole result.
    """
    first = int(np.argmax(sinograms.values.sum((1, 2))))
    leading = fetch(_one(A, limits | {"validate": True}, mu or "auto", *(each[first] for each in sinograms)))
    slices = np.empty((len(sinograms.values), *A.in_shape), leading.image.dtype)
    slices[first], converged = leading.image, bool(leading.report.converged)
    advance(1)
    # Processes on unlike processors may round differently, and must not go on with different values.
    agreed = (
        from_all(float(leading.report.mu))[0]
        if len(devices) > jax.local_device_count()
        else leading.report.mu
    )
    others = np.delete(np.arange(len(slices)), first)
    solve = replicate(Partial(partial(_with_limits, limits), A, np.float32(agreed)), devices)
    for start in range(0, len(others), len(devices)):
        chosen = np.resize(others[start : start + len(devices)], len(devices))
        slices[chosen], done = fetch(spread(solve, tuple(each[chosen] for each in sinograms), devices))
        converged &= bool(done.all())
        advance(len(set(chosen)))
    return slices, leading._replace(report=leading.report._replace(converged=np.asarray(converged)))


def _with_limits(limits: Mapping[str, float], A: Operator, *arguments: Array) -> tuple[Array, Array]:
    result = _one(A, limits, *arguments)
    return result.image, result.report.converged
