"""The shipped network for any instrument, beside total variation with its automatic μ.

    python -m experiments.general_model --data DIR [--part instruments|set11|tooth]

DIR holds ``images/set12`` and ``instruments/camera_shake.npz`` (from cszn/DPIR), ``images/set11`` (from
jianzhangcs/ISTA-Net-PyTorch) and ``instruments/ct_tooth.h5`` (from tomopy/tomopy).
"""

from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

import palmjax as pj
from experiments import report
from experiments.instruments import families
from experiments.instruments.real import tooth
from experiments.learning import grey_images

Row = dict[str, str]
SHAPE = (256, 256)


def _instruments(data: Path) -> dict[str, Callable[[np.ndarray, np.random.Generator], families.Case]]:
    """Each at its middle level of noise, but for the Fourier samples, which have none."""
    with np.load(data / "instruments/camera_shake.npz") as kernels:
        shake = kernels[kernels.files[0]].astype(np.float32)
    mirrors = families.hadamard_patterns(SHAPE)

    def noisy(image: np.ndarray, rng: np.random.Generator) -> families.Case:
        b = image + 25 / 255 * rng.standard_normal(SHAPE, np.float32)
        return families.Case(pj.Measurements(pj.ops.Identity(SHAPE), b, bounds=(0, 1)), image)

    return {
        "0/1 Hadamard, 25 %": lambda image, rng: families.bucket(image, 1, rng, mirrors),
        "Fourier, 15 %": lambda image, _: families.Case(pj.sense(image, 0.15, scheme="fourier"), image),
        "half of the pixels": lambda image, rng: families.missing_pixels(image, 1, rng),
        "motion blur": lambda image, rng: families.blur(image, 1, rng, shake),
        "defocus": lambda image, rng: families.blur(image, 1, rng, families.disc(3)),
        "CT, 40 views": lambda image, rng: families.tomography(image, 1, rng, 40),
        "denoising, σ = 25/255": noisy,
    }


def on_instruments(data: Path) -> Iterator[Row]:
    images = [image for image in grey_images(data / "images/set12").values() if image.shape == SHAPE]
    for name, measure in _instruments(data).items():
        cases = [measure(image, np.random.default_rng(index)) for index, image in enumerate(images)]
        net, tv = (
            np.array([case.psnr(pj.reconstruct(case.m, model=model)) for case in cases])
            for model in ("general", None)
        )
        yield {
            "Set12": name,
            "model": f"{net.mean():.2f}",
            "TV": f"{tv.mean():.2f}",
            "least gain": f"{(net - tv).min():+.2f}",
        }


def on_set11(data: Path) -> Iterator[Row]:
    images = grey_images(data / "images/set11").values()
    for percent in (10, 25):
        psnr = np.array(
            [pj.psnr(pj.reconstruct(pj.sense(x, percent / 100), model="general"), x) for x in images]
        )
        yield {
            "Set11": f"scrambled, {percent} %",
            "model": f"{psnr.mean():.2f}",
            "worst": f"{psnr.min():.2f}",
        }


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--part", choices=("instruments", "set11", "tooth"), help="only this part")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    parts: dict[str, Callable[[Path], Iterator[Row]]] = {
        "instruments": on_instruments,
        "set11": on_set11,
        "tooth": lambda data: iter(
            [tooth(data / "instruments/ct_tooth.h5", options.output, "--model", "natural")]
        ),
    }
    for name, part in parts.items():
        if options.part in (None, name):
            report.table(options.output / f"general_model_{name}.md", list(part(options.data)))


if __name__ == "__main__":
    main()
