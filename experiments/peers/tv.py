"""Single-coil MRI by total variation: a 256² chest image, from 20 % of its k-space with noise."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

import palmjax as pj
from experiments.peers import bart, matrix_free, operators, ours, total_variation, workers
from experiments.peers.cache import fingerprint
from experiments.peers.entrants import Array, Entrant, Row, Rows, Setup, iterations

NOISE, MU = 0.01, 0.005
BART_OPTIONS = ("-u 0.3 -C 3", "-u 0.1 -C 3", "-u 0.3")


def mirror(x: Array) -> Array:
    """``x[−i, −j]``, of an image or its spectrum. It turns backward differences into forward ones."""
    return np.roll(x[::-1, ::-1], 1, (0, 1))


def _by_bart(kspace: Array, options: str) -> Entrant:
    centred = np.fft.fftshift(mirror(kspace))[None]
    pics = bart.pics(centred, np.ones_like(centred), f"-R T:3:0:{MU} {options}")

    def run(count: int) -> Any:
        answer = pics(count)
        return answer._replace(x=mirror(np.fft.ifftshift(answer.x)))

    return Entrant("BART", f"`pics {options}`", bart.version(), iterations(least=50), run)


def _by_sigpy(mask: Array, kspace: Array, sigma: float) -> Entrant:
    """What `TotalVariationRecon` runs, but isotropic, with a faster FFT and with given steps."""

    def options(sp: Any) -> dict[str, Any]:
        class Isotropic(sp.prox.Prox):
            def _prox(self, step: Array, v: Array) -> Array:
                level = MU * np.ravel(step)[0].item()
                return v * (1 - level / np.maximum(total_variation.lengths(v), level))

        G = sp.linop.FiniteDifference(mask.shape)
        return {"G": G, "proxg": Isotropic(G.oshape), "sigma": sigma, "tau": 1 / (9 * sigma)}

    sampled = np.flatnonzero(mirror(mask))
    A, b = operators.select(sampled, mask.shape).after(operators.FFT), mirror(kspace).take(sampled)
    return matrix_free.sigpy(f"primal–dual, σ = {sigma:g}", A, b, mask.shape, options, mirror)


def row(setup: Setup) -> Row:
    image = pj.files.read_array(setup.data / "mri" / "chest100" / "im-01.mat")
    mask = pj.files.read_array(setup.data / "mri" / "mask_20.mat") != 0
    noise = np.random.default_rng(0).standard_normal((*mask.shape, 2)) @ [1, 1j] * NOISE / 2**0.5
    kspace = (mask * (operators.FFT.apply(image / np.abs(image).max()) + noise)).astype(np.complex64)

    def excess(periodic: bool) -> Any:
        problem = total_variation.Problem(mask, kspace, MU, periodic)
        optimum = float(setup.cache.array(("tv", fingerprint(kspace), MU, periodic), problem.optimum))
        return lambda x: problem.objective(x) / optimum - 1

    def by_scico(rho: float) -> Entrant:
        problem = {"mask": mask, "kspace": kspace, "mu": MU, "rho": rho, "relaxation": 1.8}
        settings = f"ADMM, ρ = {rho:g}, α = 1.8, complex64"
        return workers.entrant("SCICO", settings, setup.pythons["scico"], "scico_admm", problem)

    A, periodic = pj.ops.Select(mask) @ pj.ops.FFT(mask.shape), excess(periodic=True)
    solve = partial(pj.solve, A, jnp.asarray(kspace[mask]), mu=MU, prior=pj.TV())
    entrants = [
        replace(ours.entrant(solve), error=excess(periodic=False)),
        *(by_scico(rho) for rho in (0.3, 0.1, 1)),
        *(_by_sigpy(mask, kspace, sigma) for sigma in (0.1, 0.03, 0.3)),
        *(_by_bart(kspace, options) for options in BART_OPTIONS),
    ]
    return Row(kspace, "relative objective", 1e-4, periodic, entrants, cap=10)


def rows(setup: Setup) -> Rows:
    return {f"256², μ = {MU:g}": partial(row, setup)}
