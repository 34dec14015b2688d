"""Telling a residual that is noise from one that is data which the model does not explain.

Noise is independent from one measurement to the next. What a wrong model leaves over is not.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import root_mean_square, safe_divide, safe_sqrt, squared, weighted_mean
from palmjax.solver.problem import Problem
from palmjax.solver.tuning.estimate import gradient

_LARGE_DATUM = 5.0  # times the geometric mean of their energies
_STANDARD_ERRORS = 4.0


class Pattern(NamedTuple):
    """The part of a residual that neighbouring measurements share, along the axis where it is largest."""

    size: Array
    """Over the spread of the data; zero if chance could explain it."""
    correlation: Array
    """Its share of the residual's energy."""


def pattern(
    problem: Problem, x: Array, rows: Array | bool = True, reach: float = 0.1
) -> tuple[Pattern, Array]:
    """That of the residual at ``x`` in these ``rows``, and the fit's `gradient` there, within ``reach``.

    Where it is the smaller, the gradient stands for the residual: it lacks what the fit expects, such as an
    offset or an outlier.
    """
    b, misfit = problem.b, problem.fit.misfit(problem.b)
    r, used = b - problem.A.apply(x), misfit.used_rows()
    rows = ((b != 0) | (r != 0)) & rows & (True if used is None else used)
    pull = jnp.where(rows, gradient(misfit, jnp.where(rows, r, 0), reach), 0)
    data = b - weighted_mean(b, rows)
    spread = root_mean_square(data, rows)
    scaled = safe_divide(pull, root_mean_square(pull, rows)) * misfit.typical_error(r, rows)
    r = safe_divide(jnp.where(jnp.abs(scaled) < jnp.abs(r), scaled, r), spread)
    # Shorter axes count coils or colours, whose noise may be correlated.
    axes = [int(axis) for axis in np.argsort(b.shape, stable=True)[-2:] if b.shape[axis] > 4]
    found = Pattern(*jnp.zeros(2, spread.dtype))
    for axis in axes:
        other = _along(axis, r, squared(safe_divide(data, spread)), rows)
        found = Pattern(*jnp.where(other.size > found.size, jnp.stack(other), jnp.stack(found)))
    return found, pull


def _along(axis: int, r: Array, energy: Array, rows: Array) -> Pattern:
    """Large data get less weight, or the few samples at the centre of k-space would decide alone."""

    def neighbours(array: Array) -> tuple[Array, Array]:
        return lax.slice_in_dim(array, 1, None, axis=axis), lax.slice_in_dim(array, 0, -1, axis=axis)

    pairs, (first, second) = jnp.logical_and(*neighbours(rows)), neighbours(r)
    data, left = jnp.add(*neighbours(energy)) / 2, (squared(first) + squared(second)) / 2
    usual = jnp.exp(weighted_mean(jnp.log(data + jnp.finfo(data.dtype).eps), pairs))
    weights = jnp.where(pairs, 1 / (data + left + _LARGE_DATUM * usual), 0)
    products = weights * first * second.conj()
    # In k-space, the correlation has the phase of the place that the residual comes from.
    shared = jnp.abs(products.sum()) if jnp.iscomplexobj(r) else products.sum()
    shared = jnp.where(shared > _STANDARD_ERRORS * jnp.sqrt(squared(products).sum()), shared, 0)
    size = safe_sqrt(safe_divide(shared, jnp.sum(weights * data)))
    return Pattern(size, safe_divide(shared, jnp.sum(weights * left)))
