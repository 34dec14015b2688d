"""The real 8-coil scan, by ℓ1 on four levels of db2, with the same maps for all."""

from functools import cache, partial

import jax.numpy as jnp
import numpy as np

import palmjax as pj
from experiments.peers import bart, matrix_free, operators, ours, references
from experiments.peers.cache import fingerprint
from experiments.peers.entrants import Array, Entrant, Row, Rows, Setup, distance, iterations

MU = 0.005  # BART's best weight at predicting hidden samples
BART_LIMIT = 200  # iterations; after thousands, its image grows without bound where the maps are zero


def load(setup: Setup) -> tuple[Array, Array]:
    """Centred k-space and maps, coils first. The image's 90th percentile is about 1, as in BART."""
    kspace = pj.files.read_array(setup.data / "mri" / "head8_kspace.npy")
    maps = pj.files.read_array(setup.data / "mri" / "head8_maps.cfl").squeeze().transpose(2, 0, 1)
    scale = np.percentile(np.linalg.norm(operators.FFT.adjoint(kspace), axis=0), 90)
    return (kspace / scale).astype(np.complex64), np.ascontiguousarray(maps, np.complex64)


def row(setup: Setup, by_objective: bool) -> Row:
    kspace, maps = load(setup)
    shape, axes, inside = maps.shape[1:], (1, 2), (maps != 0).any(0)
    # The plain FFT of the same coil images, so that no iteration has to shift.
    mask = np.fft.ifftshift(kspace != 0, axes)
    b = operators.FFT.apply(np.fft.fftshift(operators.FFT.adjoint(np.fft.ifftshift(kspace, axes)), axes))[
        mask
    ]

    W, sample = operators.wavelet(shape, "db2", 4), operators.select(np.flatnonzero(mask), mask.shape)
    lasso = references.Lasso(sample.after(operators.FFT).after(operators.coil_maps(maps)).after(W.H), b, MU)
    A = pj.ops.Select(mask) @ pj.ops.FFT(maps.shape, axes) @ pj.ops.Diagonal(maps, shape=shape)
    solve = partial(pj.solve, A, mu=MU, prior=pj.L1(basis=pj.ops.Wavelet(shape, "db2", 4)))

    def minimiser() -> Array:
        x, y = references.long_run(solve, b, references.GAP)
        return lasso.verified(W.apply(x), y)

    reference = setup.cache.array(("coils", fingerprint(b), MU), minimiser)
    entrants = [
        ours.entrant(partial(solve, jnp.asarray(b))),
        *matrix_free.sigpy_l1(lasso.A, b, shape, MU, W.adjoint),
    ]
    if by_objective:
        optimum = lasso.objective(reference)
        return Row(
            b, "relative objective", 1e-4, lambda x: lasso.objective(W.apply(x)) / optimum - 1, entrants
        )

    pics, limit = bart.pics(kspace, maps, f"-n -s 1 -R W:3:0:{MU}"), W.adjoint(reference)

    @cache
    def barts_limit() -> Array:
        key = "BART's limit", fingerprint(b), MU, BART_LIMIT, bart.version()
        return setup.cache.array(key, lambda: pics(BART_LIMIT).x)

    def barts_error(x: Array) -> float:
        return distance(x[inside], barts_limit()[inside])

    entrants.append(Entrant("BART", "`pics -n -s 1`", bart.version(), iterations(), pics, error=barts_error))
    return Row(b, "distance from own limit", 1e-2, lambda x: distance(x[inside], limit[inside]), entrants)


def rows(setup: Setup) -> Rows:
    return {"to 1 % of the limit": partial(row, setup, False), "same objective": partial(row, setup, True)}
