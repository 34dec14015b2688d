"""The first call of a new process, with nothing compiled: ``python -m experiments.first_call``."""

import multiprocessing
import statistics
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
from skimage import data

import palmjax as pj
from experiments import report

PROBLEMS = ("dense lasso", "partial DCT", "wavelets", "one-coil TV", "reconstruct")


def _solve(name: str) -> Callable[[], object]:
    rng, image = np.random.default_rng(0), (data.camera()[::2, ::2] / 255).astype(np.float32)
    if name == "dense lasso":
        matrix = rng.standard_normal((1000, 4000), np.float32)
        return lambda: pj.solve(matrix, matrix[:, :50].sum(1), mu=100.0).x
    if name == "partial DCT":
        A = pj.ops.Select(rng.random(8192) < 0.25) @ pj.ops.DCT(8192)
        b = A @ np.float32(rng.random(8192) < 0.03)
        return lambda: pj.solve(A, b).x
    if name == "one-coil TV":
        frequency = np.hypot(*np.meshgrid(*[np.fft.fftfreq(256)] * 2))
        A = pj.ops.Select(rng.exponential(size=image.shape) * frequency**2 < 0.02) @ pj.ops.FFT(image.shape)
        b = A @ image
        return lambda: pj.solve(A, b, mu=0.005, prior=pj.TV(), tol=0.1).x
    m = pj.sense(image, 0.25)
    if name == "wavelets":
        return lambda: (
            pj.solve(m.operator, m.b, mu=0.01, prior=pj.L1(basis=pj.ops.Wavelet(m.shape)), tol=0.03).x
        )
    return lambda: pj.reconstruct(m)


def _seconds(name: str) -> float:
    """Runs in a process of its own."""
    jax.config.update("jax_enable_compilation_cache", False)
    return report.seconds(_solve(name))


def main() -> None:
    arguments, rows = report.parser(__doc__).parse_args(), []
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in PROBLEMS:
            seconds = statistics.median(pool.submit(_seconds, name).result() for _ in range(3))
            rows.append({"problem": name, "seconds": f"{seconds:.2f}"})
    report.table(arguments.output / "first_call.md", rows)


if __name__ == "__main__":
    main()
