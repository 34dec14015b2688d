"""Checking the arguments of a solve."""

import math

from jax import Array

from palmjax.core.checks import as_finite, as_scalar
from palmjax.core.types import Numbers, Shape
from palmjax.fits.base import Fit
from palmjax.fits.constraints import Ball, Exact
from palmjax.fits.robust import Absolute
from palmjax.fits.squares import Squares
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.base import Columns, Operator
from palmjax.priors.base import Prior
from palmjax.priors.own import PriorLike, as_prior, with_closures_captured
from palmjax.solver.problem import Problem


def check_data(A: OperatorLike, b: Numbers, prior: Prior | None = None) -> tuple[Operator, Array]:
    """``A`` as an operator and ``b`` as finite data of its output shape.

    A column or a row stands for the vector. One more axis at the end holds several right-hand sides.
    """
    A, b = as_operator(A), as_finite(b, "b")
    if b.shape == A.out_shape:
        return A, b
    # Groups that run across the columns are still meant so when there is only one.
    if prior is not None and b.shape == (*A.out_shape, 1) and prior.couples_columns(b.ndim):
        return Columns(A, 1), b
    if b.size == A.shape[0] and (b.size in b.shape or b.shape == (*A.out_shape, 1) or b.ndim == 0):
        return A, b.reshape(A.out_shape)
    if b.shape[:-1] == A.out_shape and b.size:
        return Columns(A, b.shape[-1]), b
    raise ValueError(f"b has shape {b.shape}, but A gives shape {A.out_shape}{A._output_axes}")


def as_start(start: Numbers | None, shape: Shape, name: str) -> Array | None:
    """An optional starting point of the given shape, or its flattening."""
    if start is None:
        return None
    start = as_finite(start, name)
    if start.shape != shape and not (start.size == math.prod(shape) and start.size in start.shape):
        raise ValueError(f"{name} has shape {start.shape}, but must have shape {shape}")
    return start.reshape(shape)


def as_fit(fit: object, b: Array) -> Fit:
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be an instance such as fits.Squares() or fits.Poisson(), not {fit!r}")
    return fit.checked(b)


def as_mu(mu: Numbers, fit: Fit) -> Array | None:
    """None for ``"auto"``, and for a constraint, which has no use for one."""
    if isinstance(mu, str):
        if mu != "auto":
            raise ValueError(f"mu must be a number or 'auto', not {mu!r}")
        return None
    if fit.is_constraint:
        raise ValueError(f"the fit {type(fit).__name__} is a constraint, and takes no mu")
    return as_scalar(mu, "mu", allow_zero=fit.allows_zero_mu)


def _choose_fit(
    b: Array, mu: Numbers | None, delta: Numbers | None, nu: Numbers | None, fit: Fit | None
) -> tuple[Fit, Array | None]:
    """The fit and the μ that the keywords ask for."""
    keywords = {"mu": mu, "delta": delta, "nu": nu, "fit": fit}
    given = [name for name, value in keywords.items() if value is not None]
    if len(given) > 1 and given != ["mu", "fit"]:
        raise ValueError(f"{' and '.join(given)} choose different models; give at most one of them")
    if delta is not None:
        return Ball(delta), None
    if nu is not None:
        return Absolute(), as_scalar(nu, "nu", allow_zero=False)
    fit = (Exact() if mu is None else Squares()) if fit is None else as_fit(fit, b)
    if mu is None and not fit.is_constraint:
        raise ValueError(f"the fit {type(fit).__name__} needs a weight: give mu= as a number, or as 'auto'")
    return fit, None if mu is None else as_mu(mu, fit)


def pose(
    A: OperatorLike,
    b: Numbers,
    prior: PriorLike,
    *,
    mu: Numbers | None = None,
    delta: Numbers | None = None,
    nu: Numbers | None = None,
    fit: Fit | None = None,
) -> Problem:
    """Check the arguments that all the entry points share."""
    given, prior = prior, as_prior(prior)
    A, b = check_data(A, b, prior)
    prior = prior if given is None else with_closures_captured(prior, A.in_shape)
    return Problem(A, b, *_choose_fit(b, mu, delta, nu, fit), prior, may_be_free=not prior._is_coercive)
