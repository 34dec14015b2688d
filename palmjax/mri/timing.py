"""What a trajectory does not say of its scanner: the gradients' delays, and a phase for each readout.

Both show best in the centre of k-space, so they are found there, on a coarse grid. Unless coil maps were
given, each virtual coil has its own image, because maps would have to be estimated from the faulty samples.
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import array_namespace
from palmjax.core.threads import imap
from palmjax.core.types import AnyArray, PyTree, Shape
from palmjax.fits.squares import Squares
from palmjax.mri.centre import Centre
from palmjax.mri.series import Series, part_of
from palmjax.mri.trajectory import readout_axis
from palmjax.ops.base import Operator
from palmjax.ops.physics.coils import Readouts, Sensitivities
from palmjax.priors.total_variation import TV
from palmjax.solver.calibration.corrections import corrected, entries
from palmjax.solver.calibration.trials import Instrument, Trials
from palmjax.solver.problem import Problem

_VIRTUAL_COILS = 4
_FIRST = 2  # samples
_STILL = 1e-3  # of the speed along the fastest axis


def _delayed(points: AnyArray, rates: AnyArray, delays: AnyArray) -> AnyArray:
    """Where the gradients had got to, to second order. ``rates`` holds two derivatives along the readout."""

    def times(vectors: AnyArray) -> AnyArray:
        return (vectors[..., None, :] * delays[..., None, None, :, :]).sum(-1)

    return points - times(rates[0]) + times(times(rates[1])) / 2


class _Scanner(Instrument):
    """The central samples of one series."""

    A: Readouts
    maps: Sensitivities | None
    kspace: Array
    rates: Array
    readouts: Array
    """That to which each sample belongs, counted through the frames."""

    def at(self, theta: PyTree) -> tuple[Operator, Array]:
        transforms = self.A.transforms
        points = _delayed(transforms.points, self.rates, _symmetric(theta["delays"]))
        turns = jnp.exp(-1j * (theta["phases"] - theta["phases"].mean()))[self.readouts]
        return self.through(
            self.A.replace(transforms=transforms.replace(points=points))
        ), self.kspace * turns[:, None]

    def through(self, A: Readouts) -> Operator:
        return A if self.maps is None else A @ self.maps


def _symmetric(values: AnyArray) -> AnyArray:
    return values[np.array([[0, 2], [2, 1]] if len(values) == 3 else [[0, 3, 4], [3, 1, 5], [4, 5, 2]])]


class Timing:
    """The readouts of a stack whose samples have this ``shape``, and the corrections that they can take."""

    def __init__(self, stack: Series, shape: Shape, axis: int) -> None:
        whole = stack.points.shape
        first = np.gradient(stack.points.reshape(*whole[:3], *shape, -1), axis=3 + axis)
        self._rates = np.stack([first, np.gradient(first, axis=3 + axis)]).reshape(2, *whole)
        across = tuple(1 if a == axis else n for a, n in enumerate(shape))
        self._lines = np.broadcast_to(np.arange(np.prod(across)).reshape(across), shape).ravel()
        # A readout that starts at the centre does not say where it was before, so its first samples are lost.
        is_first = (np.indices(shape)[axis].ravel() < _FIRST) & (np.linalg.norm(stack.points, axis=-1) < 1)
        self._trimmed = stack.replace(
            mask=stack.mask & ~is_first, kspace=stack.kspace * ~is_first[:, :, :, None]
        )
        self._stack, self._count = stack, int(np.prod(across))
        self.shapes = {"delays": (*whole[:2], whole[-1], whole[-1]), "phases": (*whole[:3], self._count)}

    @classmethod
    def of(cls, stack: Series, shape: Shape) -> "Timing | None":
        """None for Cartesian k-space, and for points that are traced or in no order."""
        if not isinstance(stack.points, np.ndarray):
            return None
        axis = readout_axis(stack.points[0, 0, 0].reshape(*shape, -1))
        return None if axis is None else cls(stack, shape, axis)

    def applied(self, found: Mapping[str, AnyArray]) -> Series:
        """The stack as a scanner without these faults would have described it."""
        stack, xp = self._stack, array_namespace(found)
        if "delays" in found:
            points = _delayed(stack.points, self._rates, found["delays"]).astype(stack.points.dtype)
            stack = self._trimmed.replace(points=points)
        if "phases" in found:
            turns = xp.exp(-1j * found["phases"])[:, :, :, None, self._lines]
            stack = stack.replace(kspace=stack.kspace * turns.astype(stack.kspace.dtype))
        return stack

    def find(self, leading: int) -> dict[str, AnyArray]:
        """The other series are looked at only for the faults of the ``leading`` one, from its delays."""
        count, axes = int(np.prod(self._stack.kspace.shape[:2])), len(self._stack.grid)
        names, first = self._fit(leading, ("delays", "phases"), np.zeros(axes * (axes + 1) // 2))
        if not names:
            return {}

        def fit(index: int) -> dict[str, np.ndarray]:
            return first if index == leading else self._fit(index, names, first["delays"])[1]

        each = list(imap(fit, range(count)))
        found = {
            "delays": np.stack([_symmetric(theta["delays"]) for theta in each]),
            "phases": np.stack([theta["phases"] - theta["phases"].mean() for theta in each]),
        }
        return {name: found[name].reshape(self.shapes[name]) for name in names}

    def _fit(self, index: int, names: tuple[str, ...], delays: np.ndarray) -> tuple[tuple[str, ...], Any]:
        where, frames = divmod(int(index), self._stack.kspace.shape[1]), self._stack.kspace.shape[2]
        start = {"delays": delays, "phases": np.zeros(frames * self._count)}
        series = part_of(part_of(self._trimmed, where[0]), where[1])
        if (centre := Centre.of(series)) is None:
            return (), start
        rows, (frame, place) = centre.kspace.swapaxes(1, 2).reshape(-1, centre.kspace.shape[1]), centre.taken
        mixing = np.linalg.eigh(rows.conj().T @ rows)[1][:, -_VIRTUAL_COILS:]
        kspace, maps = np.einsum("fcp,cv->fvp", centre.kspace, mixing), None
        if series.maps is not None:
            virtual = np.einsum("fsc...,cv->fsv...", centre.sampled(series.maps), mixing)
            maps = Sensitivities(jnp.asarray(virtual), frames)
        arrays = kspace, self._rates[:, *where][:, frame, place], self._lines[place] + self._count * frame
        scanner = _Scanner(centre.readouts(kspace.shape[1]), maps, *jax.device_put(arrays))
        prior = TV(axes=tuple(range(2, len(centre.grid) + 2)), channel_axis=1)
        problem = Problem(scanner.through(scanner.A), scanner.kspace, Squares(), None, prior)
        trials = Trials(scanner, problem, start)
        if not trials.can_judge:
            return (), start
        # No readout runs along the axis of a stack of stars, and rounding alone would give that a delay.
        speeds = abs(arrays[1][0]).max((0, 1))
        is_still, free = speeds < _STILL * speeds.max(), np.ones(trials.start.size, bool)
        free[_symmetric(np.flatnonzero(entries(trials, ["delays"])))[is_still]] = False
        trial, kept = corrected(trials, trials.settled(trials.start), names, hidden=["delays"], free=free)
        return kept, trials.tree(trial.theta)
