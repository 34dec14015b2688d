"""The shipped network on many instruments, beside total variation at its best μ.

    python -m experiments.any_instrument --data DIR [--part instruments|noise|tooth]

DIR holds ``images/set12`` and ``instruments/camera_shake.npz`` (from cszn/DPIR), and
``instruments/ct_tooth.h5`` (from tomopy/tomopy). The scores of total variation are kept for the next run.
"""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import numpy as np

import palmjax as pj
from experiments import report
from experiments.instruments import families
from experiments.instruments.real import tooth
from experiments.instruments.simulated import best_mu_of
from experiments.learning import grey_images, mean_and_worst
from experiments.peers.cache import Cache, fingerprint

Row = dict[str, str]
SHAPE = (256, 256)


def _instruments(data: Path) -> dict[str, Callable[[np.ndarray, np.random.Generator], families.Case]]:
    """Each at its middle level of noise, but for the Fourier samples, which have none."""
    with np.load(data / "instruments/camera_shake.npz") as kernels:
        shake = kernels[kernels.files[0]].astype(np.float32)
    mirrors = families.hadamard_patterns(SHAPE)

    return {
        "0/1 Hadamard, 25 %": lambda image, rng: families.bucket(image, 1, rng, mirrors),
        "Fourier, 15 %": lambda image, _: families.Case(pj.sense(image, 0.15, scheme="fourier"), image),
        "half of the pixels": lambda image, rng: families.missing_pixels(image, 1, rng),
        "motion blur": lambda image, rng: families.blur(image, 1, rng, shake),
        "defocus": lambda image, rng: families.blur(image, 1, rng, families.disc(3)),
        "CT, 40 views": lambda image, rng: families.tomography(image, 1, rng, 40),
    }


def _best_of_tv(cases: list[families.Case]) -> np.ndarray:
    chosen = (float(pj.reconstruct(case.m, report=True)[1].mu) for case in cases)
    return np.array([best_mu_of(case, mu)[1] for case, mu in zip(cases, chosen, strict=True)])


def on_instruments(data: Path, cache: Cache) -> Iterator[Row]:
    """The five images of 512² are halved."""
    images = grey_images(data / "images/set12").values()
    small = [image.reshape(SHAPE[0], -1, SHAPE[1], len(image) // SHAPE[0]).mean((1, 3)) for image in images]
    for name, measure in _instruments(data).items():
        cases = [measure(image, np.random.default_rng(index)) for index, image in enumerate(small)]
        tv = cache.array((name, fingerprint(np.asarray(cases[0].m.b))), partial(_best_of_tv, cases))
        net = np.array([case.psnr(pj.reconstruct(case.m, model="natural")) for case in cases])
        yield {
            "Set12": name,
            "model": f"{net.mean():.2f}",
            "worst": f"{net.min():.2f}",
            "TV": f"{tv.mean():.2f}",
            "gain": f"{(net - tv).mean():+.2f}",
            "least gain": f"{(net - tv).min():+.2f}",
        }


def on_noise(data: Path) -> Iterator[Row]:
    """At full size and with no bounds, as denoisers are compared."""
    images, rng = grey_images(data / "images/set12").values(), np.random.default_rng(0)
    noisy = (image + 25 / 255 * rng.standard_normal(image.shape, np.float32) for image in images)
    estimates = (pj.shipped_model("natural")(pj.ops.Identity(b.shape), b) for b in noisy)
    yield {"Set12": "denoising, σ = 25/255", "mean (worst)": mean_and_worst(estimates, images)}


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--part", choices=("instruments", "noise", "tooth"), help="only this part")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    parts: dict[str, Callable[[Path], Iterator[Row]]] = {
        "instruments": lambda data: on_instruments(data, Cache(options.output / "cache")),
        "noise": on_noise,
        "tooth": lambda data: iter(
            [tooth(data / "instruments/ct_tooth.h5", options.output, "--model", "natural")]
        ),
    }
    for name, part in parts.items():
        if options.part in (None, name):
            report.table(options.output / f"any_instrument_{name}.md", list(part(options.data)))


if __name__ == "__main__":
    main()
