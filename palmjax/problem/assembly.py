"""From an operator, data, a fit and a prior to the one form that the step solves."""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.blocks import Blocks, safe_divide
from palmjax.core.closures import user_code_key
from palmjax.core.dtypes import complex_dtype, real_dtype, with_precision, working_dtype
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import PyTree, Scalar
from palmjax.fits.base import Fit
from palmjax.fits.misfit import Misfit
from palmjax.iteration.problem import Problem, Stack
from palmjax.ops.algebra.pointwise import Real
from palmjax.ops.analysis import domain_dtype, safe_norm
from palmjax.ops.base import Operator
from palmjax.problem.arguments import InverseProblem
from palmjax.prox.calculus import Rescaled, Separable
from palmjax.prox.split import Split, as_penalty
from palmjax.prox.terms import CLOSED_FORM, Zero

PENALTY_SHARE = 2.0
"""The squared norm of the rows that a prior such as TV adds under an ``A`` of norm 1.

Saved networks were trained with this value.
"""


class Harmonised(Pytree):
    """An `InverseProblem` in one precision, with its prior split into terms; still in the user's units."""

    A: Operator
    b: Array
    fit: Fit
    mu: Array | None
    prior: Split
    x_dtype: np.dtype = static()

    @property
    def misfit(self) -> Misfit:
        """The fit over μ, as a term on the residual."""
        misfit = self.fit.misfit(self.b)
        return misfit if self.mu is None else misfit.over(self.mu)

    def objective(self, x: Array, Ax: Array) -> Array:
        """The sum of the parts whose value is known."""
        if self.mu is None or not self.fit.knows("value"):
            return self.prior.value(x)
        return self.prior.value(x) + safe_divide(jnp.real(self.fit.value(Ax, self.b)), self.mu)


def harmonise(problem: InverseProblem) -> Harmonised:
    """Give every part one precision, that of ``A`` and ``b``, and find the type of the unknown.

    The unknown is complex if the data, the operator or the prior's basis is, unless it is declared real.
    """
    A, b, fit, mu, prior = problem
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
    return Harmonised(A, b, fit, mu, split, x.dtype)


def _on_real_unknown(split: Split, real: Operator, *, keep_direct: bool) -> Split:
    """A prior with a complex basis, for a real unknown: that basis is no longer unitary."""
    penalties = tuple(D.replace(operator=D.operator @ real) for D in split.penalties)
    if keep_direct or split.direct is None:
        return Split(split.direct, penalties)
    return Split(None, (as_penalty(split.direct, real), *penalties))


def _size(D: Operator, dtype: DTypeLike) -> Array:
    bound = D.norm_bound()
    return safe_norm(D, dtype) if bound is None else jnp.asarray(bound, real_dtype(dtype))


def assemble(
    A: Operator, b: Array, fit: Misfit, split: Split, x_dtype: DTypeLike, share: Scalar = 1.0
) -> Problem:
    """Stack the prior's penalties under ``A``, scaled so that their squared norms add up to ``share``."""
    each = (share / max(len(split.penalties), 1)) ** 0.5
    scales = tuple(safe_divide(each, lax.stop_gradient(_size(D.D, x_dtype)), 1) for D in split.penalties)
    terms = (Rescaled(D.f, unit=1 / c) for D, c in zip(split.penalties, scales, strict=True))
    stack = Stack(A, tuple(D.replace(f=Zero()) for D in split.penalties), scales)
    x = jax.ShapeDtypeStruct(A.in_shape, x_dtype)
    rows = jax.eval_shape(lambda x: [D.apply(x) for D in split.penalties], x)
    zeros = jax.tree.map(lambda row: jnp.zeros(row.shape, row.dtype), rows)
    return Problem(stack, Blocks(b, *zeros), Separable((fit, *terms)), split.direct or Zero())


def _run_every_part(problem: InverseProblem) -> list[PyTree]:
    posed = harmonise(problem)
    (direct, penalties), x = posed.prior, jnp.zeros(posed.A.in_shape, posed.x_dtype)
    results: list[PyTree] = [posed.A.adjoint(posed.A.apply(x))]
    for f, v in [(posed.misfit, posed.b), (direct or Zero(), x), *((D.f, D.apply(x)) for D in penalties)]:
        results += [f.prox(v, 1.0), *(getattr(f, name)(v) for name in CLOSED_FORM if f.knows(name))]
    return results


def code_key(problem: InverseProblem) -> Hashable:
    """The `user_code_key` of a problem's own subclasses of operators, fits, priors and terms."""
    return user_code_key(_run_every_part, problem)
