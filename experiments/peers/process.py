"""Whole processes on the 8-coil scan: `palmjax mri` against `bart ecalib` and `bart pics`.

Both get the scan less the samples that `mri_holdout` hides, and must predict those equally well.
"""

import os
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import numpy as np

import palmjax as pj
from experiments.mri_holdout import hide, predict
from experiments.peers import bart, ours
from experiments.peers.entrants import OURS, Array, Entrant, Reported, Row, Rows, Setup, distance, iterations

QUALITY = 0.26  # 1 % above BART's error at its best weight and 100 iterations
NOT_CONVERGED = 3


def _clocked(commands: Callable[[], object], predicted: Callable[[], Array]) -> Reported:
    wall, cpu = time.perf_counter(), bart.children_cpu()
    commands()
    wall, cpu = time.perf_counter() - wall, bart.children_cpu() - cpu
    return Reported(predicted(), wall, cpu)


def _by_palmjax(folder: Path, kspace: Array) -> Entrant:
    compiled, maps = folder / "compiled", cache(lambda: np.asarray(pj.mri.coil_maps(kspace)))

    def command(tol: float) -> None:
        line = [sys.executable, "-m", "palmjax", "mri", "kspace.npy", "-o", "image.npy", "--tol", str(tol)]
        (folder / "image.npy").unlink(missing_ok=True)
        # An installed package has its bytecode, so a checkout may keep its own too.
        environment = os.environ | {
            "JAX_COMPILATION_CACHE_DIR": str(compiled),
            "PYTHONDONTWRITEBYTECODE": "",
        }
        done = subprocess.run(line, cwd=folder, env=environment, capture_output=True, text=True)
        if done.returncode not in (0, NOT_CONVERGED):
            raise RuntimeError(f"palmjax mri failed: {done.stderr}")

    def run(tol: float) -> Reported:
        return _clocked(partial(command, tol), lambda: predict(maps(), np.load(folder / "image.npy")))

    reset = partial(shutil.rmtree, compiled, ignore_errors=True)
    return Entrant(
        OURS, "`mri --tol`", ours.version(), ours.TOLERANCES, run, reset=reset, default=1e-2, is_process=True
    )


def _by_bart(folder: Path, kspace: Array, weight: float) -> Entrant:
    def commands(count: int) -> None:
        bart.call(folder, "ecalib -m1 kspace maps")
        bart.call(folder, f"pics -S -i {count} -R W:3:0:{weight} kspace maps image")

    def predicted() -> Array:
        maps, image = (pj.files.read_array(folder / f"{name}.cfl").squeeze() for name in ("maps", "image"))
        guess = predict(maps.transpose(2, 0, 1), image)
        return guess * np.sign(np.vdot(guess, kspace).real)  # at this size, pics negates the image

    def run(count: int) -> Reported:
        return _clocked(partial(commands, count), predicted)

    return Entrant(
        "BART",
        f"`ecalib -m1`, `pics -S -R W:3:0:{weight}`",
        bart.version(),
        iterations(5),
        run,
        is_process=True,
    )


def row(setup: Setup) -> Row:
    kspace = pj.files.read_array(setup.data / "mri" / "head8_kspace.npy")
    hidden = hide((kspace != 0).any(0), seed=0)
    given, folder = kspace * ~hidden, (setup.cache.folder / "process").absolute()
    folder.mkdir(parents=True, exist_ok=True)
    np.save(folder / "kspace.npy", given)
    bart.write(folder / "kspace.cfl", given)

    def error(predicted: Array) -> float:
        return distance(predicted[:, hidden], kspace[:, hidden])

    entrants = [_by_palmjax(folder, given), *(_by_bart(folder, given, weight) for weight in (0.005, 0.007))]
    return Row(given, "error on hidden samples", QUALITY, error, entrants, cap=10)


def rows(setup: Setup) -> Rows:
    return {"8 coils, from file to file": partial(row, setup)}
