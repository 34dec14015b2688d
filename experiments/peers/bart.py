"""BART's command line, in a folder of its own."""

import re
import resource
import shutil
import subprocess
from collections.abc import Callable
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import palmjax as pj
from experiments.peers.entrants import Array, Reported
from experiments.scanner.bart import as_trajectory


@cache
def version() -> str | None:
    if not shutil.which("bart"):
        return None
    return subprocess.run(["bart", "version"], check=True, capture_output=True, text=True).stdout.strip()


def children_cpu() -> float:
    usage = resource.getrusage(resource.RUSAGE_CHILDREN)
    return usage.ru_utime + usage.ru_stime


def call(folder: Path, command: str) -> str:
    done = subprocess.run(["bart", *command.split()], cwd=folder, check=True, capture_output=True, text=True)
    return done.stdout + done.stderr


def write(path: Path, coils: Array) -> None:
    """From ``(coils, height, width)`` to BART's order."""
    pj.files.write_array(path, coils.transpose(1, 2, 0)[:, :, None].astype(np.complex64))


def pics(kspace: Array, maps: Array, options: str, points: Array | None = None) -> Callable[[int], Reported]:
    """``bart pics`` for a count of iterations, by its own clock.

    It takes centred k-space, which it does not rescale, or ``(coils, readouts, samples)`` at ``points``.
    """

    def run(count: int) -> Reported:
        with TemporaryDirectory() as name:
            folder = Path(name)
            if points is None:
                write(folder / "kspace.cfl", kspace)
            else:
                pj.files.write_array(folder / "kspace.cfl", kspace.T[None])
                pj.files.write_array(folder / "points.cfl", as_trajectory(points))
            write(folder / "maps.cfl", maps)
            before = children_cpu()
            log = call(
                folder,
                f"pics {'-w 1' if points is None else '-S -t points'} {options} -i {count} kspace maps image",
            )
            (seconds,) = re.findall(r"Total Time: ([\d.]+)", log)
            image = np.array(pj.files.read_array(folder / "image.cfl")).reshape(maps.shape[1:])
            return Reported(image, float(seconds), children_cpu() - before)

    return run
