"""Where palmjax's own time goes: transforms, an iteration, a call, batches, choosing μ, and large images.

    python -m experiments.speed [transforms] [iteration] [call] [batches] [auto] [scaling]

Run it on a quiet machine. For other solvers, see ``experiments.peers``.
"""

import multiprocessing
import resource
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pywt
import scipy.fft
from jax import Array, lax
from skimage import data

import palmjax as pj
from experiments import report
from experiments.photographs import LEVELS, NAMES, OTHERS, add_noise, photograph
from experiments.problems import sparse_signal

Rows = list[dict[str, str]]

STEPS = 200


@partial(jax.jit, static_argnames="steps")
def transforms_alone(operators: list[pj.ops.Operator], x: Array, steps: int = STEPS) -> Array:
    """Each operator and its adjoint, in the forms that the iteration uses."""

    def there_and_back(x: Array, _: None) -> tuple[Array, None]:
        for A in operators:
            if isinstance(A, pj.ops.FiniteDifference):
                x = x - A.adjoint_apart(A.apply_apart(x)) / 8
            else:
                x = A.adjoint(A.apply(x))
        return x, None

    return lax.scan(there_and_back, x, length=steps)[0]


def _by_scipy(there: Any, back: Any, workers: int, x: Any) -> Any:
    return back(there(x, norm="ortho", workers=workers), norm="ortho", workers=workers)


def _by_pywavelets(x: Any) -> Any:
    with warnings.catch_warnings(action="ignore"):  # that four levels are many for 64 samples
        return pywt.waverec2(pywt.wavedec2(x, "db4", "periodization", 4), "db4", "periodization")


def _repeat(function: Callable[[Any], Any], x: Any, steps: int) -> Any:
    for _ in range(steps):
        x = function(x)
    return x


def transforms() -> Rows:
    """A transform and its inverse. In brackets, how many times as long SciPy or PyWavelets takes."""
    fft, dct = (scipy.fft.fft2, scipy.fft.ifft2), (scipy.fft.dctn, scipy.fft.idctn)
    cases: dict[str, tuple[Any, Any, list[Any]]] = {
        "FFT": (pj.ops.FFT, np.complex64, [partial(_by_scipy, *fft, workers) for workers in (1, -1)]),
        "DCT": (pj.ops.DCT, np.float32, [partial(_by_scipy, *dct, workers) for workers in (1, -1)]),
        "db4": (pj.ops.Wavelet, np.float32, [_by_pywavelets]),
    }
    rows = []
    for side in (64, 256, 1024, 4096):
        row, steps = {"side": str(side)}, int(np.clip(2**23 // side**2, 3, 100))
        for name, (operator, dtype, peers) in cases.items():
            x = np.random.default_rng(0).standard_normal((side, side)).astype(dtype)
            runs = [partial(transforms_alone, [operator(x.shape)], jnp.asarray(x), steps)]
            runs += [partial(_repeat, peer, x, steps) for peer in peers]
            ours, *theirs = (run.warm for run in report.race(*runs, repeats=7 if side < 4096 else 2))
            row[f"{name}, ms"] = f"{1e3 * ours / steps:.2f} ({', '.join(f'{t / ours:.1f}×' for t in theirs)})"
        rows.append(row)
    return rows


def iteration() -> Rows:
    image = photograph("camera")
    sensing, W = pj.sense(image).operator, pj.ops.Wavelet(image.shape)
    dct = pj.ops.Select(np.random.default_rng(0).random(image.shape) < 0.25) @ pj.ops.DCT(image.shape)
    dense = pj.ops.Gaussian(1024, 4096) / 3
    cases: dict[str, tuple[pj.ops.Operator, Any, pj.Prior, list[pj.ops.Operator]]] = {
        "256², wavelet ℓ1": (sensing, image, pj.L1(basis=W), [W]),
        "256², TV": (sensing, image, pj.TV((0, 1)), [pj.ops.FiniteDifference(image.shape)]),
        "256², partial DCT, ℓ1": (dct, image, pj.L1(), []),
        "dense 1024 × 4096, ℓ1": (dense, image.ravel()[:4096], pj.L1(), []),
    }
    rows = []
    for name, (A, x, prior, more) in cases.items():
        options = {"A": A, "b": A @ x, "mu": 1e-4, "prior": prior}
        solve = partial(jax.jit(partial(pj.solve, tol=0, max_iter=STEPS)), **options)
        palm = partial(pj.palm, **options, beta=10.0, tau=0.4, steps=STEPS)
        runs = report.race(partial(transforms_alone, [A, *more], x), palm, solve, repeats=15)
        alone, plain, certified = (run.warm for run in runs)
        rows.append(
            {
                "problem": name,
                "transforms alone, ms": f"{1e3 * alone / STEPS:.2f}",
                "`palm`, times that": f"{plain / alone:.2f}",
                "`solve`, with set-up and checks": f"{certified / solve().iterations / alone * STEPS:.2f}",
            }
        )
    return rows


def call() -> Rows:
    """A plain call on a 100 × 200 matrix. One that stops after a step shows all that is not the loop."""
    rng = np.random.default_rng(0)
    A = rng.standard_normal((100, 200)).astype(np.float32)
    solve = partial(pj.solve, A, A @ sparse_signal(rng, 200, 15).astype(np.float32))
    ways = {"plain": solve, "with `max_iter=1`": partial(solve, max_iter=1)}
    ways["under `jit`"] = partial(jax.jit(pj.solve), *solve.args)
    runs = report.race(*ways.values(), repeats=500)
    return [
        {"steps": str(solve().iterations)}
        | {f"{name}, ms": f"{1e3 * run.warm:.2f}" for name, run in zip(ways, runs, strict=True)}
    ]


def _in_a_loop(function: Callable[[Array], Array], images: Array) -> list[Array]:
    return [jax.block_until_ready(function(image)) for image in images]


def batches() -> Rows:
    """Milliseconds for each of 32 different images, measured at 25 % and reconstructed."""

    def restore(image: Array) -> Array:
        return pj.reconstruct(pj.sense(image, 0.25))

    rows = []
    for side in (64, 256):
        upright = [photograph(name, side) for name in (NAMES + OTHERS)[:4]]
        images = jnp.asarray([np.rot90(x, k) for each in upright for x in (each, each.T) for k in range(4)])
        ways = {
            "plain loop": partial(_in_a_loop, restore, images),
            "loop over `jit`": partial(_in_a_loop, jax.jit(restore), images),
            "`vmap`": partial(jax.jit(jax.vmap(restore)), images),
            "`pj.map`": partial(pj.map, restore, images),
        }
        runs = report.race(*ways.values(), repeats=3)
        times = {
            f"{name}, ms": f"{1e3 * run.warm / len(images):.1f}" for name, run in zip(ways, runs, strict=True)
        }
        rows.append({"side": str(side)} | times)
    return rows


def auto() -> Rows:
    """``mu="auto"`` against one solve at its μ: clean, and with Gaussian and speckle noise."""
    rows = []
    for name in NAMES:
        clean, timings = photograph(name), []
        noisy = [add_noise(clean, noise, level) for noise in ("gaussian", "speckle") for level in LEVELS]
        measured = [pj.sense(image, 0.5) for image in (clean, *noisy)]
        for m in measured:
            mu = float(pj.reconstruct(m, report=True)[1].mu)
            runs = partial(pj.reconstruct, m), partial(pj.reconstruct, m, mu=mu)
            timings.append([timing.warm for timing in report.race(*runs, repeats=3)])
        auto, one = np.transpose(timings)
        costs = {"in solves: median": f"{np.median(auto / one):.1f}", "most": f"{np.max(auto / one):.1f}"}
        rows.append({"image": name, "median, s": f"{np.median(auto):.3f}"} | costs)
    return rows


def large_image(shape: tuple[int, ...]) -> dict[str, str]:
    """Runs in a process of its own, for its peak memory."""
    warnings.simplefilter("ignore", pj.ConvergenceWarning)
    tile = photograph("camera") if len(shape) == 2 else (data.astronaut() / 255).astype(np.float32)
    m = pj.sense(np.pad(tile, [(0, n - k) for n, k in zip(shape, tile.shape, strict=True)], "wrap"))
    pixels = shape[0] * shape[1]
    # A pilot and a final solve, of 20 steps each.
    (timing,) = report.race(partial(pj.reconstruct, m, tol=0, max_iter=20), repeats=3 if pixels < 1e7 else 1)
    return {
        "image": " × ".join(map(str, shape)),
        "ns per pixel and iteration": f"{1e9 * timing.warm / 40 / pixels:.1f}",
        "peak memory, GiB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f}",
    }


def scaling() -> Rows:
    shapes = (256, 256), (1024, 1024), (4096, 4096), (864, 1152, 3), (3000, 4000, 3)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn"), max_tasks_per_child=1) as pool:
        return list(pool.map(large_image, shapes))


def main() -> None:
    parts = {part.__name__: part for part in (scaling, transforms, iteration, call, batches, auto)}
    parser = report.parser(__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts), help="all by default")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"no part is named {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", pj.ConvergenceWarning)
    print(report.machine())
    # In this order, since a child process inherits the figure for its parent's peak memory.
    for name in (name for name in parts if name in arguments.parts):
        report.table(arguments.output / "speed" / f"{name}.md", parts[name]())


if __name__ == "__main__":
    main()
