"""The first call of a new process, with nothing compiled, beside that of another version of palmjax.

    git archive a83f2d1 palmjax | tar -x -C OTHER
    python -m experiments.first_call --beside OTHER

OTHER is a folder that holds that version's package. The problems use only what every release has.
"""

import multiprocessing
import statistics
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np

from experiments import report

PROBLEMS = ("dense lasso", "partial DCT", "wavelets", "one-coil TV", "reconstruct")


def _solve(name: str) -> Callable[[], object]:
    from skimage import data

    import palmjax as pj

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


def _seconds(name: str, folder: Path) -> float:
    """Runs in a process of its own, which has not imported palmjax yet."""
    sys.path.insert(0, str(folder))
    solve, start = _solve(name), time.perf_counter()
    np.asarray(solve())
    seconds = time.perf_counter() - start
    if not Path(str(sys.modules["palmjax"].__file__)).is_relative_to(folder):
        raise RuntimeError(f"palmjax was not imported from {folder}")
    return seconds


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--beside", type=Path, required=True, metavar="OTHER")
    arguments, rows = parser.parse_args(), []
    folders = Path(__file__).resolve().parents[1], arguments.beside.resolve()
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        for name in PROBLEMS:
            turns = [[pool.submit(_seconds, name, folder).result() for folder in folders] for _ in range(3)]
            ours, other = map(statistics.median, zip(*turns, strict=True))
            cells = {"this, s": f"{ours:.2f}", "other, s": f"{other:.2f}", "ratio": f"{ours / other:.2f}"}
            rows.append({"problem": name} | cells)
    report.table(arguments.output / "first_call.md", rows)


if __name__ == "__main__":
    main()
