"""An instrument's operator and then its adjoint: Radon beside ASTRA, and the NUFFT beside FINUFFT."""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import palmjax as pj
from experiments.peers import ours
from experiments.peers.clock import allowed_threads
from experiments.peers.entrants import OURS, Array, Entrant, Row, Rows, Setup, distance, installed
from experiments.peers.foreign.projector import astra_projector
from experiments.photographs import photograph

SIDE, VIEWS, DETECTORS, COILS = 256, 90, 364, 8
TOLERANCES = (1e-2, 3e-3, 1e-3, 3e-4)


@jax.jit
def _there_and_back(A: pj.ops.Operator, x: jax.Array) -> jax.Array:
    return A.adjoint(A.apply(x))


_for_each_coil = jax.jit(jax.vmap(_there_and_back, (None, 0)))


def radon_row() -> Row:
    """ASTRA is the reference too."""
    image, angles = photograph("camera", SIDE), np.linspace(0, np.pi, VIEWS, endpoint=False)
    forward, back = astra_projector(SIDE, angles, DETECTORS)
    A, x = pj.ops.Radon(image.shape, angles, DETECTORS), jnp.asarray(image)
    entrants = [
        Entrant(
            OURS, "float32", ours.version(), [1], lambda _: _there_and_back(A, x), reset=jax.clear_caches
        ),
        Entrant("ASTRA", "linear, float32", installed("astra-toolbox"), [1], lambda _: back(forward(image))),
    ]
    return Row(image, "relative error", 1e-4, partial(distance, reference=back(forward(image))), entrants)


def nufft_row(side: int) -> Row:
    """The coils go under ``vmap``. Both sides make their plans before the clock starts."""
    import finufft

    rng, angles = np.random.default_rng(0), np.pi * np.arange(side // 4) / (side // 4)
    images = (rng.standard_normal((COILS, side, side, 2)) @ [1, 1j]).astype(np.complex64)
    radii = (np.arange(2 * side) - side + 0.5) / 2
    points = (radii[:, None, None] * np.stack([np.cos(angles), np.sin(angles)], -1)).reshape(-1, 2, order="F")

    @cache
    def plans(tol: float, threads: int, dtype: Any, **options: Any) -> list[Any]:
        made = [
            finufft.Plan(kind, (side, side), COILS, tol, dtype=dtype, nthreads=threads, **options)
            for kind in (2, 1)
        ]
        for plan in made:
            plan.setpts(*np.ascontiguousarray(2 * np.pi / side * points.T, np.finfo(dtype).dtype))
        return made

    def theirs(tol: float, dtype: Any = np.complex64, **options: float) -> Array:
        forward, adjoint = plans(tol, allowed_threads(), dtype, **options)
        return adjoint.execute(forward.execute(images.astype(dtype, copy=False)) / side**2)

    operators = {tol: pj.ops.NUFFT(np.float32(points), (side, side), tol=tol) for tol in TOLERANCES}
    x = jnp.asarray(images)
    entrants = [
        Entrant(
            OURS,
            "complex64",
            ours.version(),
            TOLERANCES,
            lambda tol: _for_each_coil(operators[tol], x),
            reset=jax.clear_caches,
        ),
        *(
            Entrant(
                "FINUFFT",
                f"grid {size:g}×",
                installed("finufft"),
                TOLERANCES,
                partial(theirs, upsampfac=size),
            )
            for size in (1.25, 2.0)
        ),
    ]
    return Row(
        images, "relative error", 1e-3, partial(distance, reference=theirs(1e-9, np.complex128)), entrants
    )


def rows(_: Setup) -> Rows:
    nufft = {
        f"NUFFT, {side}², 8 coils, {side // 4} spokes": partial(nufft_row, side)
        for side in (128, 192, 256, 320)
    }
    return {"Radon, 256², 90 views": radon_row} | nufft
