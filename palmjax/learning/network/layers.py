"""The forward pass: one guarded PALM step for each layer."""

import math
from functools import partial
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import Blocks, norm, safe_divide, safe_sqrt, select, squared, zeros_like
from palmjax.core.compiling import compiled
from palmjax.core.dtypes import with_precision, working_dtype
from palmjax.core.pytree import Pytree
from palmjax.core.types import PyTree, Scalar
from palmjax.fits.constraints import Exact
from palmjax.fits.squares import Squares
from palmjax.learning.network.acceleration import FOR_EACH_LAYER, Smoothed, extrapolate, partly_whitened
from palmjax.learning.network.conditioning import normalise_for_network, whiten_for_metric
from palmjax.learning.network.guards import Carry, shorten, undo
from palmjax.learning.network.metric import RIDGES, Metric
from palmjax.learning.network.proxes import Context, LearnedProx
from palmjax.learning.network.starts import best_constant
from palmjax.ops.algebra.pointwise import Real
from palmjax.ops.analysis import domain_dtype
from palmjax.ops.base import Operator
from palmjax.priors.base import Prior
from palmjax.prox.terms import Term
from palmjax.solver.iteration.form import Stack, StandardForm
from palmjax.solver.iteration.step import Iterate, step
from palmjax.solver.problem import Problem
from palmjax.solver.scaling.assembly import PENALTY_SHARE, assemble, harmonise

CLASSICAL = {"beta": 2.0, "tau": 0.8, "gamma": 1.199}
"""Constants that converge, in a network's units."""

Bounds = tuple[Array, Array]


class _LearnedTerm(Term):
    """One layer's learned map, as the step takes it. It returns the memory beside the iterate."""

    function: LearnedProx
    weights: PyTree
    context: Context
    bounds: Bounds | None

    def prox(self, v: Array, t: Scalar) -> Blocks:
        x, memory = self.function(self.weights, v, jnp.asarray(t), self.context)
        return Blocks(x if self.bounds is None else jnp.clip(x, *self.bounds), memory)


class _IgnoringMemory(Pytree):
    """``A``, applied to the iterate alone of the pair that a `_LearnedTerm` returns."""

    A: Stack

    def apply(self, x: Blocks) -> Blocks:
        return self.A.apply(x[0])

    def adjoint(self, y: Blocks) -> Array:
        return self.A.adjoint(y)


class _InMetric(Pytree):
    """``A``, with the ridge regression of a `Metric` in the place of its adjoint."""

    metric: Metric
    gain: Array

    def apply(self, x: Array) -> Blocks:
        return Blocks(self.metric.A.apply(x))

    def adjoint(self, y: Blocks) -> Array:
        return self.gain * self.metric.solve(y[0])


def _layer(
    form: StandardForm,
    prox: LearnedProx | None,
    metric: Metric | None,
    bounds: Bounds | None,
    unit: Array,
    carry: Carry,
    own: PyTree,
) -> tuple[Carry, Array]:
    """One step, with a layer's ``own`` schedule entries and weights; and the size of ``Ax + r − b``."""
    (values, weights), (iterate, memory, tripped, _, variance) = own, carry
    b = form.b
    tau, gamma = (
        jnp.where(tripped, jnp.minimum(values[name], CLASSICAL[name]), values[name])
        for name in ("tau", "gamma")
    )
    if "mu" in values:
        form = form.with_misfit(Squares().misfit(b[0]).over(values["mu"] * unit))
    response = None
    if prox is not None and metric is not None:
        metric = metric.replace(ridge=jnp.clip(prox.ridge(weights, iterate.x, memory, variance), *RIDGES))
        response = metric.response()
        form = form.replace(A=cast(Stack, _InMetric(metric, response.gain)))
    if prox is not None:
        residual = norm(iterate.Ax[0] - b[0]) / math.sqrt(b[0].size)
        term = _LearnedTerm(prox, weights, Context(iterate.x, residual, unit, memory, response), bounds)
        form = form.replace(A=cast(Stack, _IgnoringMemory(form.A)), prior=term)

    squared_norm = 1 + PENALTY_SHARE * (len(b.parts) > 1)
    beta = values["beta"] / unit
    new, (r, g, *_) = step(form, iterate, beta, tau / squared_norm, gamma)
    if metric is not None and response is not None:
        corrected = (iterate.Ax + r - b - iterate.y / beta)[0]  # what the step applied the adjoint to
        variance = metric.noise_variance(corrected, g / response.gain, response)
    if prox is not None:
        new, memory = new._replace(x=new.x[0]), new.x[1]
    violation = lax.stop_gradient(norm(new.Ax + r - b))
    return carry._replace(iterate=new, memory=memory, noise_variance=variance), violation


def _accelerated_layer(
    form: StandardForm, unit: Array, balance: Array, first: Iterate, carry: Carry, own: PyTree
) -> tuple[Carry, Array]:
    """A `_layer` from the extrapolated point, which is the memory. The iterate keeps to the prior's bounds.

    Once the guard has tripped, the steps are plain ones.
    """
    (values, weights), tripped = own, carry.tripped
    start = select(tripped, carry.iterate, carry.memory)
    if form.A.penalties:
        safe = CLASSICAL["tau"] * (1 + PENALTY_SHARE) / (1 + PENALTY_SHARE * balance)
        values = values | {"tau": jnp.where(tripped, jnp.minimum(values["tau"], safe), values["tau"])}
        form = form.replace(A=Smoothed(form.A, jnp.where(tripped, 0, values["smoothing"]), balance))
    new, violation = _layer(form, None, None, None, unit, carry._replace(iterate=start), (values, weights))
    return new._replace(memory=extrapolate(start, new.iterate, first, values)), violation


def _conditioned(A: Operator, b: Array, prox: LearnedProx | None) -> tuple[Operator, Array, Metric | None]:
    """The same equations in a network's units, for a real unknown if the prox needs one."""

    def restricted(A: Operator) -> Operator:
        is_complex = jnp.issubdtype(domain_dtype(A, b.dtype), jnp.complexfloating)
        return A @ Real(A.in_shape) if prox is not None and prox.needs_real and is_complex else A

    if prox is None or not prox.for_any_instrument:
        A, normalising = normalise_for_network(A, b.dtype)
        return restricted(A), normalising.apply(b), None
    measured = jax.eval_shape(A.apply, jax.ShapeDtypeStruct(A.in_shape, b.real.dtype))
    b = b.astype(jnp.result_type(b, domain_dtype(A, b.dtype), measured))
    A, W, size = whiten_for_metric(restricted(A), b)
    return A, safe_divide(b if W is None else W.apply(b), size), Metric.of(A, W, b.dtype)


def forward(
    schedules: dict[str, Array],
    acceleration: dict[str, Array],
    prox: LearnedProx | None,
    prior: Prior,
    A: Operator,
    b: Array,
    x0: Array | None,
    bounds: Bounds | None = None,
    *,
    remat: bool,
) -> Array:
    """The last iterate. Each schedule has one entry for each layer."""
    A, b = with_precision((A, b), working_dtype((A, b)))
    A, b, metric = _conditioned(A, b, prox)
    balance, layers = None, len(schedules["beta"])
    if acceleration := with_precision(acceleration, b.dtype):
        measured = jax.eval_shape(A.apply, jax.ShapeDtypeStruct(A.in_shape, b.dtype))
        A, b = partly_whitened(A, b.astype(jnp.result_type(b, measured)), acceleration["whitening"])
        balance = jnp.exp(acceleration["balance"])
        schedules = schedules | {
            name: jnp.broadcast_to(acceleration[name], layers) for name in FOR_EACH_LAYER
        }
    problem = harmonise(Problem(A, b, Exact(), None, prior))
    A, b, split, dtype = problem.A, problem.b, problem.split, problem.x_dtype
    form = assemble(problem, problem.misfit, PENALTY_SHARE * (1 if balance is None else balance))
    schedules, prox, bounds = with_precision((schedules, prox, bounds), dtype)

    x, memory = (x0, None) if prox is None else prox.start(A, b, x0, dtype)
    detail = b
    if any(penalty.differences is not None for penalty in split.penalties):
        # Total variation is blind to the mean: it would find it slowly, and should not be scaled by it.
        flat = best_constant(A, b, dtype)
        x, detail = flat if x is None else x, b - A.apply(flat)
    unit = safe_sqrt(squared(detail)).mean()
    unit = jnp.where(unit == 0, 1, unit)

    (x, Ax), y = form.start_at(x), zeros_like(form.b)

    first_residual = lax.stop_gradient(norm(Ax - form.b))
    limit = None if prox is None else prox.limit(x, first_residual)
    if limit is None:
        guard, limit = partial(undo, 2 * jnp.maximum(first_residual, norm(detail))), 2 * norm(b)
    else:
        guard = partial(shorten, form.b)

    take_step = partial(_layer, form, prox, metric, bounds, unit)
    if balance is not None:
        memory = Iterate(x, Ax, y)
        take_step = partial(_accelerated_layer, form, unit, balance, memory)

    def advance(carry: Carry, own: PyTree) -> tuple[Carry, None]:
        return guard(carry, *take_step(carry, own)), None

    weights = jax.tree.map(lambda w: jnp.broadcast_to(w, (layers, *w.shape[1:])), prox and prox.weights)
    variance = squared(Ax[0] - b).mean()
    first = Carry(Iterate(x, Ax, y), memory, jnp.asarray(False), lax.stop_gradient(limit), variance)

    @compiled()
    def all_layers(first: Carry) -> Array:
        layer, unroll = jax.checkpoint(advance) if remat else advance, prox is not None and prox.unroll
        return lax.scan(layer, first, (schedules, weights), unroll=unroll)[0].iterate.x

    return jnp.where(
        jnp.isfinite(unit), all_layers(first), jnp.nan
    )  # the guard must not hide bad traced data
