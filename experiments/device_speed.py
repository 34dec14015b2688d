"""Large problems on the default device: the whole call, and a step against its transforms and its memory.

    python -m experiments.device_speed [--small] [NAME ...]

It needs no data. "Memory" is the time that the device's own bandwidth needs to read and write the unknown and
the multipliers once, and to read the data and the operator's arrays.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from skimage import data, transform

import palmjax as pj
from experiments import report
from experiments.photographs import photograph
from experiments.speed import transforms_alone

STEPS = 40


class Case(NamedTuple):
    call: Callable[[], tuple[Any, pj.Report]]
    """As a user makes it, with every default."""
    truth: np.ndarray
    A: pj.ops.Operator
    is_batch: bool = False


def _noisy(b: Any, level: float = 0.005) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal(b.shape, np.float32)
    return np.asarray(b) + level * np.asarray(b).std() * noise


def _phantom(side: int) -> np.ndarray:
    return np.asarray(transform.resize(data.shepp_logan_phantom(), (side, side)), np.float32)


def _maps(shape: tuple[int, ...]) -> np.ndarray:
    """Eight coils in a ring."""
    *_, y, x = np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")
    places = np.exp(2j * np.pi * np.arange(8) / 8)
    maps = np.stack([place * np.exp(-(abs(x + 1j * y - place) ** 2) / 2) for place in places])
    return np.asarray(maps / np.linalg.norm(maps, axis=0), np.complex64)


def picture(shrink: int) -> Case:
    image = photograph("camera", 2048 // shrink)
    m = pj.sense(image)
    return Case(partial(pj.reconstruct, m, report=True), image, m.operator)


def batch(shrink: int) -> Case:
    side, whole = 256 // shrink, photograph("camera", 512 // shrink)
    corners = np.random.default_rng(0).integers(side, size=(256 // shrink, 2))
    images = np.stack([whole[i : i + side, j : j + side] for i, j in corners])
    restore = jax.jit(jax.vmap(partial(pj.reconstruct, report=True)))
    return Case(partial(restore, jax.vmap(pj.sense)(images)), images, pj.sense(images[0]).operator, True)


def ct(shrink: int) -> Case:
    image, angles = _phantom(1024 // shrink), np.linspace(0, np.pi, 256 // shrink, endpoint=False)
    A = pj.ops.Radon(image.shape, angles, len(image))
    return Case(partial(pj.ct.reconstruct, _noisy(A @ image), angles, report=True), image, A)


def mri(shrink: int) -> Case:
    side = max(128 // shrink, 32)
    volume = _phantom(side)[..., None] * np.float32(np.hanning(side))
    maps, mask = _maps(volume.shape), pj.mri.mask(volume.shape)
    A = pj.mri.operator(mask, maps)
    kspace = _noisy(A @ volume) * mask
    return Case(partial(pj.mri.reconstruct, kspace, maps, axes="cxyz", report=True), volume, A)


def radial(shrink: int) -> Case:
    image = _phantom(side := 512 // shrink)
    spokes = np.outer(np.exp(1j * np.pi * np.arange(side // 4) / (side // 4)), np.arange(-side, side) / 2)
    points, maps = np.stack([spokes.real, spokes.imag], -1), _maps(image.shape)
    each = jax.vmap(pj.ops.NUFFT(points, image.shape, tol=2.5e-3).apply)
    A = pj.ops.Function(each, maps.shape, dtype=maps.dtype) @ pj.ops.Diagonal(maps, image.shape)
    options: Any = {"trajectory": points, "shape": image.shape, "report": True}
    return Case(partial(pj.mri.reconstruct, _noisy(A @ image), maps, **options), image, A)


CASES = {case.__name__: case for case in (picture, batch, ct, mri, radial)}


def bandwidth(entries: int) -> float:
    """Bytes read and written in a second."""
    (timing,) = report.race(partial(jax.jit(jnp.negative), jnp.ones(entries, np.float32)))
    return 8 * entries / timing.warm


def whole_call(case: Case) -> dict[str, str]:
    (timing,), (x, found) = report.race(case.call, repeats=2), case.call()
    return {
        "first, s": f"{timing.first:.1f}",
        "warm, s": f"{timing.warm:.3f}",
        "status": pj.Status(int(np.max(found.status))).name,
        "dB": f"{pj.psnr(abs(x), case.truth):.1f}",
    }


def step(case: Case, speed: float) -> dict[str, str]:
    """Under total variation. It is the difference between two solves, and so has checks but no set-up."""
    A, each = case.A, jax.vmap if case.is_batch else lambda function: function
    b = each(A.apply)(jnp.asarray(case.truth))
    x, mu = each(A.adjoint)(b), 1e-3 * float(abs(b).mean())

    @partial(jax.jit, static_argnums=2)
    def solve(A: pj.ops.Operator, b: jax.Array, steps: int) -> pj.Solution:
        return each(lambda b: pj.solve(A, b, mu=mu, prior=pj.TV(), tol=0, max_iter=steps))(b)

    @jax.jit
    def alone(A: pj.ops.Operator, x: jax.Array) -> jax.Array:
        return each(partial(transforms_alone, [A, pj.ops.FiniteDifference(A.in_shape)], steps=STEPS))(x)

    solves = partial(solve, A, b, STEPS), partial(solve, A, b, 3 * STEPS)
    short, long, transforms = (each.warm for each in report.race(*solves, partial(alone, A, x), repeats=3))
    first, second = (run() for run in solves)
    seconds = (long - short) / (second.iterations.max() - first.iterations.max())
    state, fixed = (sum(a.nbytes for a in jax.tree.leaves(t)) for t in ((x, first.multipliers), (A, b)))
    return {
        "step, ms": f"{1e3 * seconds:.3f}",
        "transforms, ms": f"{1e3 * transforms / STEPS:.3f}",
        "memory, ms": f"{1e3 * (2 * state + fixed) / speed:.3f}",
    }


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"of {', '.join(CASES)}; all by default")
    parser.add_argument("--small", action="store_true", help="an eighth of each side")
    arguments = parser.parse_args()
    if unknown := set(arguments.names) - set(CASES):
        parser.error(f"no problem is named {', '.join(sorted(unknown))}")
    warnings.simplefilter("ignore", pj.ConvergenceWarning)
    speed, rows = bandwidth(2**24 if arguments.small else 2**29), []
    print(f"{report.machine()}: {jax.devices()[0].device_kind}, {speed / 1e9:,.0f} GB/s", flush=True)
    for name in arguments.names or CASES:
        case = CASES[name](8 if arguments.small else 1)
        rows.append({"problem": name} | whole_call(case) | step(case, speed))
    report.table(arguments.output / "device_speed.md", rows)


if __name__ == "__main__":
    main()
