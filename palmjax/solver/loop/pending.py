"""A step that is taken but not yet complete, which is what the solver's loop carries.

Each turn of the loop completes the step before, and begins the next. What it leaves behind is then all that a
check needs. So a check takes no step of its own, and the operator is compiled only once.
"""

from typing import NamedTuple

from jax import Array

from palmjax.core.blocks import Blocks
from palmjax.core.types import Scalar
from palmjax.solver.iteration.form import StandardForm
from palmjax.solver.iteration.step import Iterate, Move, complete, move
from palmjax.solver.loop.acceleration import Carried
from palmjax.solver.loop.certificate import Evidence, dual_point, gather_evidence


def unpack(form: StandardForm, z: Carried) -> tuple[StandardForm, Iterate]:
    """The arguments of the step."""
    form = form if z.r is None else form.with_misfit(form.misfit.after(z.r))
    return form, Iterate(z.x, form.A.recall(z.x, z.Ax), z.y)


def pack(form: StandardForm, iterate: Iterate, r: Array) -> Carried:
    return Carried(iterate.x, form.A.forget(iterate.Ax), iterate.y, r if form.misfit.lags else None)


class Pending(NamedTuple):
    """Where a step began, and its move with this ``β``, less the finite differences."""

    z: Carried
    moved: Move
    beta: Array

    @classmethod
    def taken(cls, form: StandardForm, z: Carried, beta: Array, tau: Array) -> "Pending":
        moved = move(*unpack(form, z), beta, tau, form.A.stride)
        return cls(z, moved._replace(Ax=form.A.forget(moved.Ax)), beta)

    def recalled(self, form: StandardForm) -> Move:
        return self.moved._replace(Ax=form.A.recall(self.moved.x, self.moved.Ax))

    def end(self, form: StandardForm, data_gamma: Scalar = 1.0) -> Carried:
        gamma = Blocks(data_gamma, *(1.0 for _ in form.A.penalties))
        new = complete(form, self.z.y, self.recalled(form), self.beta, gamma)
        return pack(form, new, self.moved.r[0])

    def multipliers(self, form: StandardForm) -> Blocks:
        return dual_point(*unpack(form, self.z), self.moved, self.beta)

    def evidence(self, form: StandardForm, tau: Array) -> tuple[StandardForm, Evidence]:
        """The form as this step saw it, which differs if the misfit lags, and what the step shows."""
        (seen, old), new = unpack(form, self.z), self.recalled(form)
        return seen, gather_evidence(seen, old, new, self.beta, tau)
