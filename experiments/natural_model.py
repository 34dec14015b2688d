"""The shipped model beside total variation: quality, time, noise, and other kinds of image.

    python -m experiments.natural_model --data DIR [--part set11|time|noise|kinds]

DIR holds ``images/set11`` (from jianzhangcs/ISTA-Net-PyTorch). The other images come with scikit-image.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from skimage import data

import palmjax as pj
from experiments import report
from experiments.learning import grey_images, psnrs
from experiments.photographs import photograph

Images = Sequence[np.ndarray]
Row = dict[str, str]
METHODS: dict[str, Callable[..., Any]] = {
    "model": partial(pj.reconstruct, model="natural"),
    "TV": pj.reconstruct,
}


def compare(
    title: str, images: Images, ratio: float = 0.25, scheme: str = "scrambled", noise: float = 0
) -> Row:
    rng = np.random.default_rng(0)
    clean = [pj.sense(image, ratio, scheme=scheme) for image in images]
    measured = [m.replace(b=m.b + noise * rng.standard_normal(m.b.shape, np.float32)) for m in clean]
    model, tv = (psnrs(map(method, measured), images) for method in METHODS.values())
    cells = {"model": model.mean(), "worst": model.min(), "TV": tv.mean()}
    return {"PSNR in dB": title} | {name: f"{value:.2f}" for name, value in cells.items()}


def on_set11(images: Images) -> Iterator[Row]:
    for scheme, percents in (("scrambled", (5, 10, 25, 50)), ("block", (10, 25)), ("learned", (10, 30))):
        for percent in percents:
            yield compare(f"{scheme}, {percent} %", images, percent / 100, scheme)


def with_noise(images: Images) -> Iterator[Row]:
    for noise in (0.01, 0.03, 0.1):
        yield compare(f"noise {noise}", images, noise=noise)


def on_other_kinds(_: Images) -> Iterator[Row]:
    colour = [photograph(name, colour=True) for name in ("astronaut", "coffee", "chelsea")]
    yield compare("astronaut, coffee, chelsea in colour", colour)
    yield compare("immunohistochemistry in colour", [photograph("immunohistochemistry", colour=True)])
    for name in ("camera", "brick", "text", "hubble_deep_field"):
        yield compare(name, [photograph(name)])
    yield compare("shepp_logan_phantom", [data.shepp_logan_phantom().astype(np.float32)])


def timing(images: Images) -> Iterator[Row]:
    """Warm calls on the 256² images."""

    def run(method: Callable[..., Any], measured: Sequence[pj.Measurements]) -> list[np.ndarray]:
        return [np.asarray(method(m)) for m in measured]

    for percent in (10, 25):
        measured = [pj.sense(image, percent / 100) for image in images if image.shape == (256, 256)]
        times = report.race(*(partial(run, method, measured) for method in METHODS.values()), repeats=3)
        each = (f"{1e3 * time.warm / len(measured):.0f}" for time in times)
        yield {"milliseconds": f"{percent} %"} | dict(zip(METHODS, each, strict=True))


PARTS = {"set11": on_set11, "time": timing, "noise": with_noise, "kinds": on_other_kinds}


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--part", choices=PARTS, help="only this part")
    options = parser.parse_args()
    images = list(grey_images(options.data / "images/set11").values())
    for name, part in PARTS.items():
        if options.part in (None, name):
            report.table(options.output / f"natural_model_{name}.md", list(part(images)))


if __name__ == "__main__":
    main()
