"""Reconstructing a stack of slices, which share one μ and are spread over devices."""

from collections.abc import Callable, Mapping
from functools import partial

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from palmjax.core.mapping import spread
from palmjax.core.placement import Devices, fetch, replicate
from palmjax.core.processes import from_all
from palmjax.core.types import Numbers, PyTree
from palmjax.ct.correction import Sinograms
from palmjax.fits.squares import Squares
from palmjax.imaging.learned import network_for
from palmjax.imaging.reconstruct import Recovery, recover, recover_with
from palmjax.learning.network.network import Unrolled
from palmjax.ops.base import Operator
from palmjax.solver.measurements import Measurements


def _one(
    A: Operator, options: Mapping[str, PyTree], method: Numbers | Unrolled, sinogram: Array, sound: Array
) -> Recovery:
    """By a network, or by total variation at a μ. Attenuation is never negative."""
    m = Measurements(A, sinogram, bounds=(0, None), fit=Squares(sound))
    if isinstance(method, Unrolled):
        return recover_with(method, m, validate=options.get("validate", False))
    return recover(m, mu=method, **options)


def reconstruct_slices(
    A: Operator,
    sinograms: Sinograms,
    mu: float | None,
    devices: Devices,
    advance: Callable[[int], None],
    model: str | Unrolled | None = None,
    **limits: float,
) -> tuple[np.ndarray, Recovery]:
    """The slices; and how the one that attenuates most fared, which chooses μ for all.

    Its report counts as converged only if every slice is. With the devices of a cluster, every process must
    make the same call, and gets the whole result.
    """
    first = int(np.argmax(sinograms.values.sum((1, 2))))
    net = None if model is None else network_for(model, Measurements(A, sinograms.values[first]))
    leading = fetch(
        _one(A, limits | {"validate": True}, net or mu or "auto", *(each[first] for each in sinograms))
    )
    slices = np.empty((len(sinograms.values), *A.in_shape), leading.image.dtype)
    slices[first], converged = leading.image, bool(leading.report.converged)
    advance(1)
    agreed = leading.report.mu
    # Processes on unlike processors may round differently, and must not go on with different values.
    if net is None and len(devices) > jax.local_device_count():
        agreed = from_all(float(agreed))[0]
    others = np.delete(np.arange(len(slices)), first)
    solve = replicate(Partial(partial(_with_limits, limits), A, net or np.float32(agreed)), devices)
    for start in range(0, len(others), len(devices)):
        chosen = np.resize(others[start : start + len(devices)], len(devices))
        slices[chosen], done = fetch(spread(solve, tuple(each[chosen] for each in sinograms), devices))
        converged &= bool(done.all())
        advance(len(set(chosen)))
    return slices, leading._replace(report=leading.report._replace(converged=np.asarray(converged)))


def _with_limits(limits: Mapping[str, float], A: Operator, *arguments: Array) -> tuple[Array, Array]:
    result = _one(A, limits, *arguments)
    return result.image, result.report.converged
