"""A photograph from 25 % of its measurements, by ℓ1 on four levels of db4."""

import tempfile
from functools import partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import palmjax as pj
from experiments.peers import matrix_free, operators, ours, references
from experiments.peers.cache import fingerprint
from experiments.peers.entrants import Array, Row, Rows, Setup
from experiments.photographs import photograph


def picture(side: int) -> Array:
    """No sample photograph has detail at 1024², so that size is a mosaic of four."""
    if side <= 512:
        return photograph("camera", side)
    names = [("camera", "astronaut"), ("immunohistochemistry", "brick")]
    return np.block([[photograph(name, side // 2) for name in pair] for pair in names])


def sensing(m: pj.Measurements) -> operators.Linear:
    """The same operator in NumPy, from the arrays that a measurement file holds."""
    with tempfile.TemporaryDirectory() as folder:
        pj.files.write_measurements(path := Path(folder) / "m.npz", m)
        with np.load(path) as file:
            return operators.scrambled(file["signs"], file["indices"])


def row(setup: Setup, side: int, mu: float) -> Row:
    m, shape = pj.sense(picture(side), ratio=0.25, seed=0), (side, side)
    W, b = operators.wavelet(shape, "db4", 4), np.asarray(m.b)
    lasso = references.Lasso(A := sensing(m).after(W.H), b, mu)
    solve = partial(pj.solve, m.operator, mu=mu, prior=pj.L1(basis=pj.ops.Wavelet(shape, "db4", 4)))

    def minimiser() -> Array:
        x, y = references.long_run(solve, b, references.GAP)
        return lasso.verified(W.apply(x), y)

    reference = setup.cache.array(("wavelet", fingerprint(b), mu), minimiser)
    optimum, radius = lasso.objective(reference), float(np.abs(reference).sum())
    entrants = [
        ours.entrant(partial(solve, jnp.asarray(b))),
        matrix_free.pylops_fista(A, b, side**2, mu, W.adjoint),
        *matrix_free.sigpy_l1(A, b, shape, mu, W.adjoint),
        *(matrix_free.spgl1(A, b.astype(dtype), side**2, W.adjoint, tau=radius) for dtype in (float, "f4")),
    ]

    def error(x: Array) -> float:
        return lasso.objective(W.apply(references.double(x))) / optimum - 1

    return Row(b, "relative objective", 1e-4, error, entrants, cap=30)


def rows(setup: Setup) -> Rows:
    cases = (256, 1e-2), (256, 1e-3), (1024, 1e-2)
    return {f"{side}², μ = {mu:g}": partial(row, setup, side, mu) for side, mu in cases}
