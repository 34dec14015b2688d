"""A change of unknowns: under a prior in an orthonormal basis, the solver works on the coefficients ``z``.

A step costs the same, but the certificate needs no further transform.
"""

from collections.abc import Callable
from typing import NamedTuple

from jax import Array

from palmjax.iteration.problem import Problem
from palmjax.ops.pointwise import Identity
from palmjax.prox.split import as_penalty


class Substitution(NamedTuple):
    """The problem in ``z``, and the maps from ``x`` to ``z`` and back."""

    problem: Problem
    inward: Callable[[Array], Array]
    outward: Callable[[Array], Array]


def substitute(problem: Problem) -> Substitution:
    """A normalised problem, in the unknowns that suit it."""
    stack = problem.A
    if stack.penalties:
        return Substitution(problem, lambda x: x, lambda z: z)
    lifted = as_penalty(problem.prior, Identity(stack.data.in_shape))
    W = lifted.operator
    changed = problem._replace(A=stack.replace(data=stack.data @ W.H), prior=lifted.f)
    return Substitution(changed, W.apply, W.adjoint)
