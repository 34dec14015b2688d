"""SCICO for TV between bounds, with a blur or ASTRA's projector: by PDHG, or by ADMM with inner CG."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scico import functional, linop, loss
from scico.optimize import PDHG, admm

from experiments.peers.foreign.projector import astra_projector


class _Bounds(functional.Functional):
    has_eval, has_prox = False, True

    def prox(self, v: Array, lam: float = 1.0, **options: Any) -> Array:
        return jnp.clip(v, 0, 1)


def _operator(side: int, b: Any, norm: float, angles: Any = None, kernel: Any = None) -> Any:
    """Scaled to norm 1."""

    def on_host(function: Callable[..., Any], shape: tuple[int, ...]) -> Callable[[Array], Array]:
        result = jax.ShapeDtypeStruct(shape, jnp.float32)
        return lambda x: jax.pure_callback(lambda x: function(np.array(x)), result, x) / norm

    def by_fft(x: Array, mode: Any) -> Array:
        return jax.scipy.signal.fftconvolve(x, kernel / norm, mode)

    if kernel is None:
        apply, adjoint = map(on_host, astra_projector(side, angles, b.shape[1]), (b.shape, (side, side)))
    else:  # The kernel is symmetric.
        apply, adjoint = (lambda x: by_fft(x, "valid")), (lambda y: by_fft(y, "full"))
    return linop.LinearOperator((side, side), b.shape, apply, adjoint, jit=True)


def prepare(
    side: int, b: Any, mu: float, norm: float, method: str, step: float, **instrument: Any
) -> Callable[..., Array]:
    A, y, start = _operator(side, b, norm, **instrument), jnp.asarray(b / norm), jnp.zeros((side, side))
    slopes = linop.FiniteDifference((side, side), append=0, jit=True) / 8**0.5
    variation, bounds = 8**0.5 * mu / norm**2 * functional.L21Norm(), _Bounds()

    if method == "PDHG":
        terms = functional.SeparableFunctional([loss.SquaredL2Loss(y), variation])
        stack = linop.VerticalStack([A, slopes], collapse_output=False, jit=True)
        solver = PDHG(bounds, terms, stack, tau=0.9 / step, sigma=step, x0=start)
    else:
        solver = admm.ADMM(
            f=loss.SquaredL2Loss(y, A),
            g_list=[variation, bounds],
            C_list=[slopes, linop.Identity((side, side))],
            rho_list=[step, step / 10],
            alpha=1.8,
            x0=start,
            subproblem_solver=admm.LinearSubproblemSolver(cg_kwargs={"tol": 1e-6, "maxiter": 5}),
        )
    first = dict(vars(solver))

    def advance(count: int, resume: bool) -> Array:
        if not resume:
            vars(solver).update({k: list(v) if isinstance(v, list) else v for k, v in first.items()})
        for _ in range(count):
            solver.step()
        return solver.x

    return advance
