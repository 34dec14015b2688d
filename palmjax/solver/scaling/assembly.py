"""From an operator, data, a fit and a prior to the one form that the step solves."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import Blocks, safe_divide
from palmjax.core.closures import user_code_key
from palmjax.core.dtypes import complex_dtype, real_dtype, with_precision, working_dtype
from palmjax.core.types import PyTree, Scalar
from palmjax.fits.misfit import Misfit
from palmjax.ops.algebra.pointwise import Real
from palmjax.ops.analysis import domain_dtype, safe_norm
from palmjax.ops.base import Operator
from palmjax.priors.own import AlreadySplit
from palmjax.prox.calculus import Rescaled, Separable
from palmjax.prox.split import Split, as_penalty
from palmjax.prox.terms import CLOSED_FORM, Zero
from palmjax.solver.iteration.form import Stack, StandardForm
from palmjax.solver.problem import Problem

PENALTY_SHARE = 2.0
"""The squared norm of the rows that a prior such as TV adds under an ``A`` of norm 1.

Saved networks were trained with this value.
"""


def harmonise(problem: Problem) -> Problem:
    """Give every part one precision, that of ``A`` and ``b``, and find the type of the unknown.

    The unknown is complex if the data, the operator or the prior's basis is, unless it is declared real.
    The result is `bare`, and its prior is `AlreadySplit`.
    """
    if problem.x_dtype is not None:
        return problem
    A, b, fit, mu, prior = problem.A, problem.b, problem.fit, problem.mu, problem.prior
    precision = working_dtype((A, b))
    A, b, fit, mu, split = with_precision((A, b, fit, mu, prior.split(A.in_shape)), precision)
    if prior.needs_real:
        A = A @ Real(A.in_shape) if jnp.issubdtype(domain_dtype(A, b.dtype), jnp.complexfloating) else A
    x = jax.ShapeDtypeStruct(A.in_shape, domain_dtype(A, b.dtype))

    def round_trips(x: Array) -> list[Array]:
        direct = [] if split.direct is None else [split.direct.prox(x, 1.0)]
        return direct + [D.adjoint(D.apply(x)) for D in split.penalties]

    if not jnp.iscomplexobj(x) and any(map(jnp.iscomplexobj, jax.eval_shape(round_trips, x))):
        if prior.needs_real or not jnp.issubdtype(
            domain_dtype(A, complex_dtype(precision)), jnp.complexfloating
        ):
            split = _on_real_unknown(split, Real(A.in_shape), keep_direct=prior.needs_real)
        else:
            x = jax.ShapeDtypeStruct(x.shape, complex_dtype(precision))
    b = b.astype(jnp.result_type(b, jax.eval_shape(lambda x: A.apply(x), x).dtype))
    prior = AlreadySplit(split, prior.needs_real)
    return Problem(A, b, fit, mu, prior, may_be_free=problem.may_be_free, code=problem.code, x_dtype=x.dtype)


def _on_real_unknown(split: Split, real: Operator, *, keep_direct: bool) -> Split:
    """A prior with a complex basis, for a real unknown: that basis is no longer unitary."""
    penalties = tuple(D.replace(operator=D.operator @ real) for D in split.penalties)
    if keep_direct or split.direct is None:
        return Split(split.direct, penalties)
    return Split(None, (as_penalty(split.direct, real), *penalties))


def _size(D: Operator, dtype: DTypeLike) -> Array:
    bound = D.norm_bound()
    return safe_norm(D, dtype) if bound is None else jnp.asarray(bound, real_dtype(dtype))


def assemble(problem: Problem, misfit: Misfit, share: Scalar = 1.0) -> StandardForm:
    """Stack the prior's penalties under ``A``, scaled so that their squared norms add up to ``share``."""
    A, split, x_dtype = problem.A, problem.split, problem.x_dtype
    each = (share / max(len(split.penalties), 1)) ** 0.5
    scales = tuple(safe_divide(each, lax.stop_gradient(_size(D.D, x_dtype)), 1) for D in split.penalties)
    terms = (Rescaled(D.f, unit=1 / c) for D, c in zip(split.penalties, scales, strict=True))
    stack = Stack(A, tuple(D.replace(f=Zero()) for D in split.penalties), scales)
    x = jax.ShapeDtypeStruct(A.in_shape, x_dtype)
    rows, structure = jax.tree.flatten(jax.eval_shape(lambda x: [D.apply(x) for D in split.penalties], x))
    shapes = structure, tuple(jax.ShapeDtypeStruct(row.shape, row.dtype) for row in rows)
    fit: Separable[Blocks] = Separable((misfit, *terms))
    return StandardForm(stack, problem.b, fit, split.direct or Zero(), x_dtype, shapes, problem.code)


def _run_every_part(problem: Problem) -> list[PyTree]:
    problem = harmonise(problem)
    (direct, penalties), x = problem.split, jnp.zeros(problem.A.in_shape, problem.x_dtype)
    results: list[PyTree] = [problem.A.adjoint(problem.A.apply(x))]
    for f, v in [(problem.misfit, problem.b), (direct or Zero(), x), *((D.f, D.apply(x)) for D in penalties)]:
        results += [f.prox(v, 1.0), *(getattr(f, name)(v) for name in CLOSED_FORM if f.knows(name))]
    return results


def with_code_key(problem: Problem) -> Problem:
    """With the `user_code_key` of its own subclasses of operators, fits, priors and terms as its ``code``."""
    return problem.replace(code=user_code_key(_run_every_part, problem))
