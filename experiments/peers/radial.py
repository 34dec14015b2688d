"""The real radial scan with every eighth spoke hidden: who predicts those soonest, with the same maps."""

import warnings
from functools import partial
from typing import Any

import numpy as np

import palmjax as pj
from experiments.peers import bart, ours
from experiments.peers.entrants import OURS, Array, Entrant, Row, Rows, See, Setup, installed, iterations
from experiments.scanner.real import along, prediction_error

QUALITY = 0.197  # 1 % above BART's error at its best weight and 100 iterations


def _by_sigpy(samples: Array, points: Array, maps: Array, weight: float) -> Entrant:
    """`L1WaveletRecon`, with the samples weighted by a ramp, without which it needs far more steps."""
    ramp = np.float32(np.maximum(np.linalg.norm(points, axis=-1), 1) / maps.shape[-1])

    def run(count: int, see: See | None = None) -> Array:
        import sigpy.mri

        options = {"weights": ramp, "coord": points, "max_iter": count, "max_power_iter": 5}
        app = sigpy.mri.app.L1WaveletRecon(samples, maps, weight, show_pbar=False, **options)
        while not app.alg.done():
            app.alg.update()
            if see:
                see(app.alg.iter, lambda: app.x)
        return app.x

    efforts = iterations()
    return Entrant(
        "SigPy", f"FISTA, λ = {weight:.1e}", installed("sigpy"), efforts, run, partial(run, efforts[-1])
    )


def row(setup: Setup) -> Row:
    data: Any = pj.files.read_array(setup.data / "mri" / "radial.cfl")[0].T
    points = pj.files.read_array(setup.data / "mri" / "radial_trajectory.cfl").real.T[..., :2]
    kept = np.arange(len(points)) % 8 != 3
    samples, seen = np.ascontiguousarray(data[:, kept]), np.ascontiguousarray(points[kept])
    warnings.filterwarnings("ignore", ".*trajectory", UserWarning)  # that the size is inferred
    maps = np.asarray(pj.mri.coil_maps(samples, trajectory=seen, calibrate=False))

    def error(image: Array) -> float:
        hidden = np.broadcast_to(~kept[:, None], data.shape[1:])
        return prediction_error(along(points, maps * np.asarray(image)), data, hidden, rescale=True)

    def run(tol: float) -> Any:
        return pj.mri.reconstruct(samples, maps, trajectory=seen, noise="white", calibrate=False, tol=tol)

    def by_bart(weight: float) -> Entrant:
        pics = bart.pics(samples, maps, f"-e -R W:3:0:{weight}", seen)
        return Entrant("BART", f"`pics -e -R W:3:0:{weight}`", bart.version(), iterations(5), pics)

    scale = float(np.abs(samples).max())
    entrants = [
        Entrant(
            OURS, "`mri.reconstruct`", ours.version(), ours.TOLERANCES, run, reset=ours.forget, default=1e-2
        ),
        *map(by_bart, (0.001, 0.0003)),
        *(_by_sigpy(samples, seen, maps, weight * scale) for weight in (1e-5, 1e-4)),
    ]
    return Row(samples, "error on hidden spokes", QUALITY, error, entrants, cap=10)


def rows(setup: Setup) -> Rows:
    return {"16 coils, 60 spokes, 192²": partial(row, setup)}
