"""From measurements back to the image."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import length, ratio
from palmjax.core.checks import as_scalar, is_concrete
from palmjax.core.dtypes import working_dtype
from palmjax.imaging.noise import Clues, best_mu, gather_clues, held_out, is_spiky
from palmjax.imaging.priors import Blend, Range, total_variation
from palmjax.imaging.schemes import Sensing, to_planes
from palmjax.imaging.sensing import Measurements
from palmjax.ops.analysis import row_length
from palmjax.ops.base import Operator
from palmjax.prox.fits import Squares
from palmjax.prox.priors import L1, TV, Prior
from palmjax.solver.driver import Settings
from palmjax.solver.refine import origin
from palmjax.solver.solution import ConvergenceWarning, Point, Solution
from palmjax.solver.solve import check_settings, minimise

if TYPE_CHECKING:
    from palmjax.unrolled.network import Unrolled

TOLERANCE = 0.03
"""A picture stops changing long before its duality gap closes: a smaller one gains under 0.05 dB."""

PILOT_TOLERANCE, PILOT_STEPS = 0.05, 140
_LEAST_MU = 1e-4  # of the white level; the fit is then as good as exact
_IDLE_MU = 2e-3  # of the white level; this much smoothing removes no visible noise, but harms a clean image
_SPIKE_ROUNDS = 3


class Recovery(NamedTuple):
    """An image, and how it was reached. ``spiky`` suggests ``impulses=True``."""

    image: Array
    mu: Array
    iterations: Array
    converged: Array
    spiky: Array


class Scene(NamedTuple):
    """Measurements of an image's planes, with the scales that the rules for μ need."""

    A: Operator
    b: Array
    range: Range
    gain: Array
    """The typical length of a row of ``A``."""
    white: Array
    """The level of the brightest pixels, if known, or else a guess."""

    @classmethod
    def of(cls, m: Measurements) -> "Scene":
        planes, real = to_planes(m.shape), working_dtype((m.operator, m.b))
        bounds = [jnp.asarray(end, real) for end in m.bounds or (-jnp.inf, jnp.inf)]
        lower, upper = (planes.apply(jnp.broadcast_to(end, m.shape)) if end.ndim else end for end in bounds)
        known = isinstance(m.operator, Sensing) or m.operator.orthonormal_rows
        gain = jnp.ones((), real) if known else row_length(m.operator, m.b.dtype)
        guess = 2 * ratio(length(m.b), gain * m.b.size**0.5)
        span = jnp.max(upper - lower)
        white = jnp.where(jnp.isfinite(span), span, guess)
        return cls(m.operator @ planes.H, m.b, Range(lower, upper), *lax.stop_gradient((gain, white)))

    @property
    def least_mu(self) -> Array:
        return _LEAST_MU * self.white * self.gain**2

    @property
    def prior(self) -> Prior:
        return total_variation(self.A.in_shape) + self.range

    def pilot_fit(self) -> Squares:
        """An exact fit, except that a huge μ lets go of the held-out measurements."""
        mus = jnp.full(self.b.size, self.least_mu).at[held_out(self.b.size)].multiply(1e8)
        return Squares(mus.reshape(self.b.shape))

    def clues(self, pilot: Array) -> Clues:
        errors = (self.b - self.A.apply(pilot)).ravel()[held_out(self.b.size)]
        return gather_clues(pilot, ratio(errors, self.gain), self.A.shape[0] / self.A.shape[1])


def _in_rounds(
    solve: Callable[[Any, Point | None], Solution], revise: Callable[[Array], Any], first: Any, rounds: int
) -> tuple[Solution, Any]:
    """Solve, revise the parameters from the result, and go on. A scan compiles the solver only once."""

    def advance(carry: tuple[Any, Point], _: None) -> tuple[tuple[Any, Point], tuple[Solution, Any]]:
        solution = solve(*carry)
        return (revise(solution.x), solution.point), (solution.replace(multipliers=None), carry[0])

    return lax.scan(advance, (first, origin(jax.eval_shape(solve, first, None))), length=rounds)[1]


def _with_mu(scene: Scene, settings: Settings, mu: Array) -> Recovery:
    solution = minimise(scene.A, scene.b, Squares(mu), scene.prior, settings)
    return Recovery(
        solution.x, mu, solution.iterations, solution.converged, is_spiky(solution.x, scene.white)
    )


def _with_chosen_mu(scene: Scene, settings: Settings) -> Recovery:
    def solve(parameters: tuple[Squares, Settings], start: Point | None) -> Solution:
        fit, limits = parameters
        return minimise(scene.A, scene.b, fit, scene.prior, limits, start)

    def revise(pilot: Array) -> tuple[Squares, Settings]:
        mu = jnp.maximum(
            (best_mu(scene.clues(pilot)) - _IDLE_MU * scene.white) * scene.gain**2, scene.least_mu
        )
        return Squares(jnp.broadcast_to(mu, scene.b.shape)), settings

    tol, max_iter = jnp.full_like(settings.tol, PILOT_TOLERANCE), jnp.minimum(settings.max_iter, PILOT_STEPS)
    first = scene.pilot_fit(), settings.replace(tol=tol, max_iter=max_iter)
    solutions, (fits, _) = _in_rounds(solve, revise, first, 2)
    (pilot, x), iterations = solutions.x, solutions.iterations.sum()
    return Recovery(
        x, fits.mu[1].ravel()[0], iterations, solutions.converged[1], is_spiky(pilot, scene.white)
    )


def _with_spikes(scene: Scene, settings: Settings, mu: Array) -> Recovery:
    """The unknowns are the image, and the image with its spikes, which is what was measured.

    Both keep to the bounds, where salt and pepper lie. Later rounds charge less for the spikes already found.
    """
    shape = scene.A.in_shape
    clean, measured, spikes = (Blend(weights, shape) for weights in ((1.0, 0.0), (0.0, 1.0), (-1.0, 1.0)))
    limits = jax.tree.map(lambda end: end[None] if end.ndim else end, scene.range)

    def solve(weights: Array, start: Point | None) -> Solution:
        prior = total_variation(shape) @ clean + L1(weights) @ spikes + limits
        return minimise(scene.A @ measured, scene.b, Squares(mu), prior, settings, start)

    def revise(x: Array) -> Array:
        return 3 / (1 + ratio(jnp.abs(spikes.apply(x)), 0.1 * scene.white))

    solutions, _ = _in_rounds(solve, revise, jnp.full(shape, 1.7, scene.white.dtype), _SPIKE_ROUNDS)
    return Recovery(
        solutions.x[-1, 0], mu, solutions.iterations.sum(), solutions.converged[-1], jnp.asarray(False)
    )


@partial(jax.jit, static_argnames="impulses")
def _recover(m: Measurements, mu: Array | None, settings: Settings, impulses: bool) -> Recovery:
    scene = Scene.of(m)
    if impulses:
        result = _with_spikes(scene, settings, scene.least_mu if mu is None else mu)
    else:
        result = _with_chosen_mu(scene, settings) if mu is None else _with_mu(scene, settings, mu)
    return result._replace(image=to_planes(m.shape).adjoint(result.image))


def _check(m: Any) -> None:
    if not isinstance(m, Measurements):
        raise TypeError(
            f"m must be Measurements, from sense(image) or Measurements(A, b), not {type(m).__name__}"
        )
    if m.b.shape != m.operator.out_shape:
        raise ValueError(f"m holds a batch, with b of shape {m.b.shape}; use jax.vmap(reconstruct)")


def recover(
    m: Measurements, *, mu: Any = "auto", impulses: bool = False, tol: Any = TOLERANCE, max_iter: int = 2000
) -> Recovery:
    """`reconstruct` by total variation, with a report in place of the warning."""
    _check(m)
    if isinstance(mu, str) and mu != "auto":
        raise ValueError(f"mu must be a number or 'auto', not {mu!r}")
    every = 20 if m.operator.shape[1] >= 2**15 else 10  # on a large image, a check costs two steps
    settings = check_settings(m.operator, m.b, TV(), tol, max_iter, every=every)
    return _recover(m, None if isinstance(mu, str) else as_scalar(mu, "mu"), settings, bool(impulses))


def reconstruct(
    m: Measurements,
    *,
    mu: Any = "auto",
    impulses: bool = False,
    model: "str | Unrolled | None" = None,
    tol: Any = TOLERANCE,
    max_iter: int = 2000,
) -> Array:
    """The image that the measurements came from, by default the one of least total variation.

    It minimises ``TV(x) + ‖Ax − b‖² / (2μ)`` within ``m.bounds``, under ``jit``, ``vmap`` and ``grad`` too.
    For another prior or fit, call `solve` on ``m.operator`` and ``m.b``.

    Args:
        m: From `sense`, or built from your own operator and data.
        mu: Larger values smooth more. ``"auto"`` judges the noise from a pilot reconstruction.
        impulses: Solve for the image plus sparse spikes, and return the image: for salt-and-pepper noise.
            ``"auto"`` then assumes that there is no other noise.
        model: ``"natural"`` for the network that ships with the package, or your own `Unrolled`.
        tol: The bound on the relative duality gap. Tighten it for accurate derivatives.
        max_iter: The most steps in each solve.

    >>> import numpy as np, palmjax as pj
    >>> image = np.kron([[0.2, 0.9], [0.6, 0.1]], np.ones((8, 8)))
    >>> bool(pj.psnr(pj.reconstruct(pj.sense(image, ratio=0.5)), image) > 50)
    True
    """
    if model is not None:
        from palmjax.imaging.learned import reconstruct_with

        _check(m)
        if impulses or not (isinstance(mu, str) and mu == "auto"):
            raise ValueError("a model chooses its own parameters; give it neither mu nor impulses")
        return reconstruct_with(model, m)
    result = recover(m, mu=mu, impulses=impulses, tol=tol, max_iter=max_iter)
    if is_concrete(result.converged) and not result.converged:
        message = f"Not converged after {result.iterations} iterations: raise max_iter, or loosen tol"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result.image
