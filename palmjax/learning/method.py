"""A network as a `Method`: in the place of the solver, behind the same call."""

from collections.abc import Hashable

import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.closures import user_code_key
from palmjax.core.compiling import compiled
from palmjax.fits.base import Fit
from palmjax.fits.poisson import Poisson
from palmjax.fits.squares import Squares
from palmjax.learning.network.layers import Bounds
from palmjax.learning.network.network import Unrolled
from palmjax.learning.network.refit import refit
from palmjax.learning.network.starts import best_constant
from palmjax.learning.storage.models import shipped_model
from palmjax.ops.algebra.pointwise import Real
from palmjax.ops.algebra.rows import Centring, WeightedRows
from palmjax.ops.base import Operator
from palmjax.ops.transforms.enlarging import Enlarge
from palmjax.solver.problem import Problem
from palmjax.solver.report import Doubt
from palmjax.solver.run import Method, run
from palmjax.solver.scaling.assembly import harmonise
from palmjax.solver.solution import Solution, uncertified
from palmjax.solver.tuning.holdout import HeldOut, assessment, pooled

SPARSEST = 0.035
"""With fewer measurements for each pixel, a general network works on a coarser grid, where it has the share
that it was trained on and reaches twice as far."""
SMALLEST = 32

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
    if given := [name for name, is_given in solver_options.items() if is_given]:
        raise ValueError(f"a model chooses its own parameters; leave out {' and '.join(given)}, or the model")
    return net


class Network(Method):
    """The layers of ``net``, whose scope the field has checked. It ignores the problem's prior and μ."""

    net: Unrolled
    bounds: Bounds | None = None
    rival: tuple[Problem, Method] | None = None
    """Total variation on the same measurements, with whose held-out error a report compares its own."""

    def solve(self, problem: Problem) -> Solution:
        return uncertified(self.estimate(problem), "network", self.net.layers)

    def validated(self, problem: Problem, solution: Solution) -> Solution:
        alone = self.replace(rival=None)
        found = _held_out_error(alone, problem, code=user_code_key(type(self).estimate, alone, problem))
        if self.rival is None:
            return solution.replace(**found)
        own, rival = found["holdout"], run(*self.rival, report=True).holdout
        return solution.replace(
            **found, doubts=(Doubt(_is_worse(own, rival), _WORSE_THAN_SOLVER, (own, rival)),)
        )

    def estimate(self, problem: Problem, used: Array | None = None) -> Array:
        """The unknown, from the ``used`` measurements."""
        net, shape = self.net.replace(scope=None), problem.A.in_shape
        A, b = equations_for(net, problem.A, problem.b, problem.fit, used)
        bounds = self.bounds and (
            jnp.broadcast_to(self.bounds[0], shape),
            jnp.broadcast_to(self.bounds[1], shape),
        )
        image = _by_general(net, A, b, bounds) if net.is_general else net(A, b)
        return image if bounds is None else jnp.clip(image, *(end.astype(image.dtype) for end in bounds))


@compiled()
def _is_worse(holdout: Array, rival: Array) -> Array:
    return holdout > _CLEARLY_WORSE * rival


@compiled("code")
def _held_out_error(method: Network, problem: Problem, *, code: Hashable) -> dict[str, Array]:
    method, problem = lax.stop_gradient((method, problem))
    held_out, misfit = HeldOut.of(harmonise(problem)), problem.fit.misfit(problem.b)

    def errors(part: Array) -> Array:
        return held_out.errors(misfit, problem.b - problem.A.apply(method.estimate(problem, ~part)), part)

    return assessment(*pooled(lax.map(errors, held_out.parts)), held_out.baseline)


def equations_for(
    net: Unrolled, A: Operator, b: Array, fit: Fit | None, used: Array | None = None
) -> tuple[Operator, Array]:
    """``A`` and ``b`` for the ``used`` rows, with white noise as far as the fit tells how.

    Only a network for any instrument has met the operators that result; another sees the data as it is.
    """
    A, weights = A @ Real(A.in_shape) if jnp.iscomplexobj(b) else A, used
    fit = fit if net.is_general else None
    if isinstance(fit, Poisson):  # Weights from the counts themselves would bias low ones.
        b = b - fit.background
    elif isinstance(fit, Squares):
        if fit.weights is not None:
            weights = jnp.sqrt(fit.weights / fit.weights.max()) * (1 if used is None else used)
    elif fit is not None and not fit.is_constraint:
        raise ValueError(
            f"a network takes Gaussian or Poisson noise, not {type(fit).__name__}; leave out the model"
        )
    if weights is not None:
        A = WeightedRows(A, weights.astype(b.real.dtype))
        b = jnp.where(A.weights > 0, A.weights * b, 0)
    if isinstance(fit, Squares) and fit.offset:
        centring = Centring(b.shape, b.shape, None if weights is None else jnp.broadcast_to(weights, b.shape))
        A, b = centring @ A, centring.apply(b)
    return A, b


def _by_general(net: Unrolled, A: Operator, b: Array, bounds: Bounds | None) -> Array:
    """Bounds tell much where there are few measurements, so every layer keeps to them."""
    if A.shape[0] < SPARSEST * A.shape[1] and min(A.in_shape[:2]) >= 2 * SMALLEST:
        enlarge = Enlarge(A.in_shape)
        coarse = _by_general(net, A @ enlarge, b, bounds and (bounds[0].min(), bounds[1].max()))
        return refit(A, b, enlarge.apply(coarse), bounds)
    image = net._within(bounds, A, b)
    # Its prox is blind to the mean, which many instruments measure best of all.
    return image + best_constant(A, b - A @ image, image.dtype)
