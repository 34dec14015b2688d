"""What every field poses, and every method solves."""

from abc import abstractmethod
from collections.abc import Hashable
from dataclasses import KW_ONLY
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from palmjax.core.blocks import safe_divide
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import PyTree
from palmjax.fits.base import Fit
from palmjax.fits.misfit import Misfit
from palmjax.ops.base import Operator
from palmjax.priors.base import Prior
from palmjax.prox.split import Split
from palmjax.solver.report import Doubt
from palmjax.solver.settings import Settings
from palmjax.solver.solution import Solution

_SUSPECTS = "that the operator is the one that took them, with the same geometry, gain and offset"


class Rival(Pytree):
    """The operator that would be right after a common mistake, and what to say if it does better."""

    A: Operator
    text: str = static()
    margin: float = static()
    """The share by which it must win."""
    is_as_hard: bool = static()
    """Whether it has the same singular values, so that the objective can judge. Else held-out error does."""


class Problem(Pytree):
    """``min prior(x) + fit(Ax; b) / mu``, in the user's units, with what its field adds to that."""

    A: Operator
    b: Array
    fit: Fit
    mu: Array | None
    """None for a constraint, and while it is still to be chosen."""
    prior: Prior
    _: KW_ONLY
    rule: "Rule | None" = None
    """The field's own way to μ or to the prior's weights. Without one, held-out error chooses μ."""
    to_image: Operator | None = None
    """From ``x`` to what the user gets."""
    doubts: tuple[Doubt, ...] = ()
    """Those that posing it raised."""
    inspect: Partial | None = None
    """``inspect(x)`` gives the doubts that the solution raises."""
    rivals: tuple[Rival, ...] = ()
    suspects: str = static(default=_SUSPECTS)
    """What to check if the model does not explain the data."""
    may_be_free: bool = static(default=True)
    """False if the prior is known to charge for every direction of ``x``, so that no proof is compiled."""
    code: Hashable = static(default=None)
    """Changes with the user's own code, so that every program is compiled again; see `with_code_key`."""
    x_dtype: Any = static(default=None)
    """The type of the unknown, once `harmonise` has found it."""

    @property
    def chooses_mu(self) -> bool:
        return self.mu is None and not self.fit.is_constraint

    def bare(self) -> "Problem":
        """Only the mathematics, so that problems which share that also share their programs."""
        return self.replace(rule=None, to_image=None, doubts=(), inspect=None, rivals=(), suspects=_SUSPECTS)

    @property
    def split(self) -> Split:
        return self.prior.split(self.A.in_shape)

    @property
    def misfit(self) -> Misfit:
        """The fit over μ, as a term on the residual."""
        misfit = self.fit.misfit(self.b)
        return misfit if self.mu is None else misfit.over(self.mu)

    def objective(self, x: Array, Ax: Array) -> Array:
        """The sum of the parts whose value is known."""
        if self.mu is None or not self.fit.knows("value"):
            return self.split.value(x)
        return self.split.value(x) + safe_divide(jnp.real(self.fit.value(Ax, self.b)), self.mu)


class Revision(NamedTuple):
    """The fields of the `Problem` and of the `Settings` to replace for one round."""

    problem: dict[str, PyTree]
    settings: dict[str, PyTree]


class Rule(Pytree):
    """Solves in rounds, each posed from the result of the last. All revise the same fields."""

    rounds: int = static()

    @abstractmethod
    def first(self, problem: Problem, settings: Settings) -> Revision: ...

    @abstractmethod
    def revise(self, problem: Problem, settings: Settings, x: Array) -> tuple[Revision, PyTree]:
        """The round that follows the result ``x``, and whatever else ``x`` shows."""

    def conclude(self, problem: Problem, last: Solution, findings: PyTree) -> Solution:
        """The last round's solution, with what the first round showed."""
        return last
