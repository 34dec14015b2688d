"""BART's commands on arrays, and its reconstructions at each of five weights."""

import subprocess
import tempfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

import palmjax as pj


def bart(command: str, **arrays: np.ndarray) -> np.ndarray:
    """Run a command whose inputs are named by the keywords, and return its output."""
    with tempfile.TemporaryDirectory() as name:
        for key, array in arrays.items():
            pj.files.write_array(Path(name, f"{key}.cfl"), array)
        subprocess.run(["bart", *command.split(), "out"], cwd=name, check=True, capture_output=True)
        return np.asarray(pj.files.read_array(Path(name, "out.cfl")))


def as_trajectory(points: np.ndarray) -> np.ndarray:
    """From ``(readouts, samples, 2)``."""
    return np.pad(points.T, ((0, 1), (0, 0), (0, 0)))


def gridded_maps(samples: np.ndarray, trajectory: np.ndarray, size: int) -> np.ndarray:
    """ESPIRiT on the k-space of an inverse NUFFT."""
    images = bart(f"nufft -i -t -l 0.001 -d {size}:{size}:1 t k", t=trajectory, k=samples)
    return bart("ecalib -m1 k", k=bart("fft -u 7 x", x=images))


def pics(options: str, weights: Sequence[float], **arrays: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    """``options`` holds ``{}`` for the weight; ``k`` is the data, ``m`` the maps and ``t`` a trajectory."""
    for weight in weights:
        yield (
            options.format(weight),
            bart(f"pics -S {'-e -t t' * ('t' in arrays)} {options.format(weight)} k m", **arrays),
        )
