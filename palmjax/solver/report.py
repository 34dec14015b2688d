"""How a solve went, and every reason to doubt its result, in words."""

import enum
import warnings
from dataclasses import KW_ONLY, field
from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import is_concrete
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import AnyArray, PyTree, Scalar


class ConvergenceWarning(UserWarning):
    """A solve on concrete values ended without its certificate."""


class ModelWarning(UserWarning):
    """The result may be wrong although it converged: the model seems not to suit the data."""


class Status(enum.IntEnum):
    """Why a solve ended. ``Solution.status`` holds these values in an array, so that it can be batched."""

    CONVERGED = 0
    ITERATION_LIMIT = 1
    NON_FINITE = 2
    INFEASIBLE = 3
    STALLED = 4
    WRONG_ADJOINT = 5
    UNDETERMINED = 6


_ADVICE = {
    Status.CONVERGED: "converged",
    Status.ITERATION_LIMIT: "reached the iteration limit; raise max_iter, or loosen tol",
    Status.NON_FINITE: (
        "met NaN or infinity; check that the data, the operator and the prior are finite and within the "
        "range of {dtype}, and that no weight or radius is negative"
    ),
    Status.INFEASIBLE: (
        "found the problem infeasible: no x meets the constraints; "
        "for noisy data use mu=, or a large enough delta="
    ),
    Status.STALLED: "stalled at the precision of {dtype}; loosen tol",
    Status.WRONG_ADJOINT: "found that A fails the dot test; check its adjoint with palmjax.ops.dot_test",
    Status.UNDETERMINED: (
        "cannot tell in {dtype} whether A sees a direction that the prior leaves free, "
        "such as a constant under TV; give the prior bounds, or positive weights"
    ),
}
_WITHOUT_CERTIFICATE = {
    "solver": (
        "converged by its residuals, without a certificate; "
        "that needs the value, conjugate and gauge of each term"
    ),
    "network": "ran a network, which gives no certificate",
    "direct": "needed no iteration",
}
_USE_FLOAT64 = (
    ", or use float64: call jax.config.update('jax_enable_x64', True) at start-up and pass float64 data"
)

POOR = 0.9
"""From this held-out error on, a solution explains under a fifth of the variance of unseen measurements."""

_MOST_NOISE = 0.9  # of the variance; a field may take scrambled data for nothing but noise

_MISMATCH = (
    "the model predicts little of measurements that it did not see (its error is {:.2f} of their spread), so "
    "the result may mean nothing; check that the operator is the one that took them, with its rows and its "
    "pixels (row or column order) in the same order, and that they are not too few or mostly noise"
)

MISSING = -1.0
"""Stands for NaN in a result, where a NaN would set off ``jax_debug_nans``."""


class Doubt(Pytree):
    """A reason to distrust a result, if it ``holds``. The ``figures`` fill the braces of the ``text``."""

    holds: AnyArray | bool
    text: str = static()
    figures: tuple[Scalar, ...] = ()

    def words(self) -> str | None:
        """For a batch, with the figures of the first item for which it holds."""
        if not (items := np.flatnonzero(self.holds)).size:
            return None
        figures = (np.broadcast_to(each, np.shape(self.holds)).flat[items[0]] for each in self.figures)
        return self.text.format(*figures) if self.figures else self.text


def _nan_if_missing(name: str) -> property:
    """A field that reads as NaN where it holds `MISSING`."""

    def read(report: Pytree) -> object:
        value = vars(report)[name]
        if not isinstance(value, Array | np.ndarray | np.generic):
            return value
        is_here = not isinstance(value, jax.core.Tracer) and getattr(value, "is_fully_addressable", True)
        if is_here and MISSING not in np.asarray(value):
            return value
        with jax.debug_nans(False):
            return (jnp if isinstance(value, Array) else np).where(value == MISSING, np.nan, value)

    return property(read, lambda report, value: report._set(**{name: value}))


class Report(Pytree):
    """How a reconstruction went. Under ``vmap``, every field has one entry for each item.

    Attributes:
        status: A value of `Status`; `message` puts it in words.
        iterations: The steps of all solves, the search for μ included; or the layers of a network.
        gap: The relative duality gap, which bounds how far the objective is above its minimum.
        violation: How far ``Ax`` is outside its constraint, relative to ``‖b‖``, or to ``δ``.
        mu: The weight of the prior, as given or as chosen; None for a constraint, and without the solver.
        holdout: The error in predicting unseen measurements, over their spread: from 0 to about 1. It is
            measured for ``mu="auto"`` and for ``report=True``.
        noise: With it, an estimate of the standard deviation of the noise, in the units of the measurements.
        history: On request, the rows ``(iterations, gap, violation)`` of each check, and NaN after the last.
        calibration: What was found out about the instrument, by name, such as the ``"centre"`` of a CT scan.
        slices: For a stack, a report with one entry for each slice. The other fields then hold the worst of
            those, and the median μ.
        method: ``"solver"``, ``"network"``, or ``"direct"`` for data that needed no more than a transform.
        has_certificate: False without the solver, or if a prior or fit of your own defines too little for a
            duality gap. The solve then stops on its residuals, and ``gap`` is their estimate, or NaN.
    """

    _: KW_ONLY
    status: Array
    iterations: Array
    gap: Array
    violation: Array
    mu: Array | None = None
    holdout: Array | None = None
    noise: Array | None = None
    history: Array | None = None
    calibration: dict[str, Array] = field(default_factory=dict)
    slices: "Report | None" = None
    doubts: tuple[Doubt, ...] = field(default=(), repr=False)
    method: Literal["solver", "network", "direct"] = static(default="solver")
    has_certificate: bool = static(default=True)

    @property
    def converged(self) -> Array:
        """Whether the solve met ``tol``, in its gap or its residuals, and in its violation."""
        return self.status == Status.CONVERGED.value

    @property
    def message(self) -> PyTree:
        """The status in words, with advice; a list of them for a batch."""
        dtype = self.violation.dtype
        advice = {status: text.format(dtype=dtype) for status, text in _ADVICE.items()}
        if dtype == np.float32:
            advice[Status.STALLED] += _USE_FLOAT64
            advice[Status.UNDETERMINED] += _USE_FLOAT64
        if not self.has_certificate:
            advice[Status.CONVERGED] = _WITHOUT_CERTIFICATE[self.method]
        return jax.tree.map(lambda code: advice[Status(code)], np.asarray(self.status).tolist())

    @property
    def warnings(self) -> list[str]:
        """Every reason to doubt the result, as Python warns of it; empty if there is none."""
        return [*filter(None, [_not_converged(self)]), *_doubts(self)]


for _name in ("gap", "history", "mu"):
    setattr(Report, _name, _nan_if_missing(_name))


def _not_converged(report: Report) -> str | None:
    """For a batch or a stack, it tells of the first item that failed."""
    report, noun = (report, "item") if report.slices is None else (report.slices, "slice")
    if not (failed := np.flatnonzero(report.status)).size:
        return None
    fields = report.message, report.iterations, report.gap, report.violation
    message, iterations, gap, violation = (np.ravel(each)[failed[0]] for each in fields)
    count = np.size(report.status)
    which = f" in {failed.size} of {count} {noun}s; {noun} {failed[0]} ended" if count > 1 else ""
    figures = "" if np.isnan(gap) else f", with gap {gap:.1e} and violation {violation:.1e}"
    return f"Not converged{which} after {iterations} iterations{figures}: the {report.method} {message}"


def _predicts_little(report: Report) -> np.ndarray:
    """No model predicts noise. Where the field has measured it, only the rest of the variance counts."""
    holdout, limit = np.asarray(report.holdout), POOR**2
    if (noise := report.calibration.get("noise")) is not None:
        with np.errstate(all="ignore"):
            share = (holdout * np.asarray(noise) / np.asarray(report.noise)) ** 2
        limit += (1 - limit) * np.fmin(share, _MOST_NOISE)
    return holdout**2 > limit


def _doubts(report: Report) -> list[str]:
    doubts = report.doubts
    if report.holdout is not None:
        doubts = (Doubt(_predicts_little(report), _MISMATCH, (report.holdout,)), *doubts)
    return list({doubt.text: words for doubt in doubts if (words := doubt.words())}.values())


def warn(report: Report) -> None:
    """Turn the doubts of a concrete result into warnings, for the caller of the function that calls this."""
    if not is_concrete(report):
        return
    if message := _not_converged(report):
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    for message in _doubts(report):
        warnings.warn(message, ModelWarning, stacklevel=3)


def warn_of(doubts: tuple[Doubt, ...]) -> None:
    """`warn`, for a function that finds something out without a solve, and so has no report."""
    for doubt in filter(is_concrete, doubts):
        if message := doubt.words():
            warnings.warn(message, ModelWarning, stacklevel=3)
