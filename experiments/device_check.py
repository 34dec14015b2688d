"""One problem of each kind on the default device and on the CPU: are they right, and how fast?

    python -m experiments.device_check [--small] [NAME ...]

It needs no data. It exits with 1 if a problem fails, does not converge, or differs between the two.
"""

import sys
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import palmjax as pj
from experiments import report

MOST_DIFFERENCE = 0.02  # relative. Solves stop at a gap of up to 3 %, where rounding can move the last check.


class Outcome(NamedTuple):
    x: Any
    report: pj.Report | None = None


def _scene(side: int) -> np.ndarray:
    """A disc with a bar and a ramp in it."""
    y, x = np.ogrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    bar = (abs(x - 0.2) < 0.1) & (abs(y) < 0.4)
    return np.asarray((np.hypot(x, y) < 0.8) * (0.5 + 0.1 * y) + 0.4 * bar, np.float32)


def problems(side: int) -> dict[str, Callable[[], Outcome]]:
    """Each makes its arrays when it is called, and so on the device that is then the default."""
    rng, scene, size = np.random.default_rng(0), _scene(side), 4 * side
    matrix = rng.standard_normal((size // 2, size), np.float32) / size**0.5
    signals = rng.standard_normal((256, size), np.float32) * (rng.random((256, size)) < 0.05)
    spikes, kept = np.float32(rng.random(side**2) < 0.03), rng.random(side**2) < 0.25
    angles = np.linspace(0, np.pi, side // 2, endpoint=False)
    radii = np.arange(-side, side) / 2
    spokes = np.stack([np.outer(np.cos(angles), radii), np.outer(np.sin(angles), radii)], -1)
    ramp = np.linspace(0, 1.5, side) + 0 * scene
    maps = np.stack([np.cos(ramp), 1j * np.sin(ramp)]).astype(np.complex64)
    blur, noise = np.ones((5, 5), np.float32) / 25, 0.01 * rng.standard_normal(scene.shape, np.float32)

    def solved(A: Any, x: np.ndarray, **options: Any) -> Outcome:
        solution = pj.solve(A, A @ x, **options)
        return Outcome(solution.x, solution.report)

    def cartesian() -> Outcome:
        kspace = pj.mri.operator(pj.mri.mask(scene.shape, 0.4), maps) @ scene
        return Outcome(*pj.mri.reconstruct(kspace, report=True))

    def radial() -> Outcome:
        kspace = jax.vmap(pj.ops.NUFFT(spokes, scene.shape).apply)(maps * scene[None])
        return Outcome(*pj.mri.reconstruct(kspace, maps, trajectory=spokes, shape=scene.shape, report=True))

    def tomography() -> Outcome:
        sinogram = pj.ops.Radon(scene.shape, angles, side) @ (scene + noise)
        return Outcome(*pj.ct.reconstruct(sinogram, angles, centre=(side - 1) / 2, report=True))

    def gradient() -> Outcome:
        return Outcome(jax.grad(lambda b: (pj.solve(matrix, b, mu=0.05).x ** 2).sum())(matrix @ signals[0]))

    def batch() -> Outcome:
        solutions = jax.vmap(lambda b: pj.solve(matrix, b, mu=0.05))(signals[:16] @ matrix.T)
        return Outcome(solutions.x, solutions.report)

    def training() -> Outcome:
        return Outcome(
            pj.train(pj.Unrolled(5, prox="threshold"), matrix, signals, steps=20, progress=False)[1].loss
        )

    return {
        "dense": lambda: solved(matrix, signals[0], mu=0.05),
        "transform": lambda: solved(pj.ops.Select(kept) @ pj.ops.DCT(side**2), np.asarray(spikes)),
        "photograph": lambda: Outcome(*pj.reconstruct(pj.sense(scene), report=True)),
        "blur": lambda: Outcome(
            *pj.deblur(pj.ops.Convolution(blur, scene.shape) @ scene + noise, blur, report=True)
        ),
        "ct": tomography,
        "cartesian": cartesian,
        "radial": radial,
        "gradient": gradient,
        "vmap": batch,
        "network": lambda: Outcome(pj.reconstruct(pj.sense(scene), model="natural")),
        "training": training,
    }


def compare(problem: Callable[[], Outcome]) -> dict[str, str]:
    found: list[Outcome] = []
    (timing,) = report.race(lambda: found.append(jax.device_get(problem())), repeats=1)
    with jax.default_device("cpu"):
        on_cpu = report.race(lambda: found.append(jax.device_get(problem())), repeats=1)[0]
    (x, summary), wanted = found[0], found[-1].x
    difference = np.linalg.norm(x - wanted) / np.linalg.norm(wanted)
    status = pj.Status(0 if summary is None else int(np.max(summary.status)))
    return {
        "verdict": "right" if difference <= MOST_DIFFERENCE and status == pj.Status.CONVERGED else "WRONG",
        "difference": f"{difference:.1e}",
        "status": "" if summary is None else status.name,
        "steps": "" if summary is None else str(np.max(summary.iterations)),
        "first, s": f"{timing.first:.2f}",
        "warm, s": f"{timing.warm:.3f}",
        "warm on the CPU, s": f"{on_cpu.warm:.3f}",
    }


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="the problems; all by default")
    parser.add_argument("--small", action="store_true", help="pictures of 32², not 256²")
    arguments = parser.parse_args()
    known, rows = problems(32 if arguments.small else 256), []
    if unknown := set(arguments.names) - set(known):
        parser.error(f"no problem is named {', '.join(sorted(unknown))}; choose from {', '.join(known)}")
    print(f"{report.machine()}: {jax.devices()[0].device_kind}", flush=True)
    for name in arguments.names or known:
        try:
            rows.append({"problem": name} | compare(known[name]))
        except Exception:  # Time on the device is too dear to stop at the first.
            traceback.print_exc()
            rows.append({"problem": name, "verdict": "FAILED"})
    report.table(arguments.output / "device_check.md", sorted(rows, key=len, reverse=True))
    sys.exit(any(row["verdict"] != "right" for row in rows))


if __name__ == "__main__":
    main()
