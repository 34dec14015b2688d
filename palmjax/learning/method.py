"""A network as a `Method`: in the place of the solver, behind the same call."""

from collections.abc import Hashable
from typing import cast

from jax import Array, lax

from palmjax.core.compiling import interpreted
from palmjax.learning.network.estimate import estimate, white_equations
from palmjax.learning.network.layers import Bounds
from palmjax.learning.network.network import Unrolled, code_key
from palmjax.learning.storage.models import shipped_model
from palmjax.solver.problem import Problem
from palmjax.solver.report import Doubt
from palmjax.solver.run import Method, run
from palmjax.solver.scaling.assembly import harmonise
from palmjax.solver.solution import Solution, uncertified
from palmjax.solver.tuning.holdout import HeldOut, assessment, pooled

_CLEARLY_WORSE = 1.03
_WORSE_THAN_SOLVER = (
    "the network predicts measurements that it did not see worse than total variation does (to {:.3g} of "
    "their spread, against {:.3g}); here, leave out the model"
)


def as_network(model: str | Unrolled, **solver_options: bool) -> Unrolled:
    """The network that ``model`` means. It refuses any option of the solver that was given beside it."""
    net = shipped_model(model) if isinstance(model, str) else model
    if not isinstance(net, Unrolled):
        raise TypeError(f"model must be 'natural' or an Unrolled network, not {type(model).__name__}")
    if given := [f"{name}=" for name, is_given in solver_options.items() if is_given]:
        raise ValueError(f"a model chooses its own parameters; leave out {' and '.join(given)}, or model=")
    return net


class Network(Method):
    """The layers of ``net``, whose scope the field has checked. It ignores the problem's prior and μ."""

    net: Unrolled
    bounds: Bounds | None = None
    rival: tuple[Problem, Method] | None = None
    """Total variation on the same measurements, with whose held-out error a report compares its own."""

    def solve(self, problem: Problem) -> Solution:
        code = code_key(self.net, problem.A, problem.b)
        return _solve(self.replace(rival=None), problem.bare(), code=code)

    def validated(self, problem: Problem, solution: Solution) -> Solution:
        code = code_key(self.net, problem.A, problem.b)
        found = _held_out_error(self.replace(rival=None), problem.bare(), code=code)
        if self.rival is None:
            return solution.replace(**found)
        solved = run(*self.rival, report=True)
        own, rival = found["holdout"], cast(Array, solved.holdout)
        doubt = Doubt(_is_worse(own, rival), _WORSE_THAN_SOLVER, (own, rival))
        return solution.replace(**found, doubts=(*solved.doubts, doubt))

    def estimate(self, problem: Problem, used: Array | None = None) -> Array:
        """The unknown, from the ``used`` measurements. It is always traced, and a field may override it."""
        A, b = white_equations(self.net, problem.A, problem.b, problem.fit, used)
        return estimate(self.net, A, b, self.bounds)


@interpreted("code")
def _solve(method: Network, problem: Problem, *, code: Hashable) -> Solution:
    return uncertified(method.estimate(problem), "network", method.net.layers)


@interpreted("code")
def _held_out_error(method: Network, problem: Problem, *, code: Hashable) -> dict[str, Array]:
    method, problem = lax.stop_gradient((method, problem))
    held_out, misfit = HeldOut.of(harmonise(problem)), problem.fit.misfit(problem.b)

    def errors(part: Array, shift: Array | None) -> Array:
        x = method.estimate(problem if shift is None else problem.replace(b=problem.b + shift), ~part)
        return held_out.errors(misfit, problem.b - problem.A.apply(x), part, shift)

    found = lax.map(lambda each: errors(*each), (held_out.parts, held_out.shifts))
    return assessment(*pooled(found), held_out.baseline)


@interpreted()
def _is_worse(holdout: Array, rival: Array) -> Array:
    return holdout > _CLEARLY_WORSE * rival
