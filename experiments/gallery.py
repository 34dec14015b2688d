"""The README's picture: four simulated instruments, each recovered by one call with nothing tuned.

    python -m experiments.gallery

The photographs and the phantom come with scikit-image, and the head with Matplotlib.
"""

import gzip
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure
from skimage import data, transform

import palmjax as pj
from experiments import report
from experiments.instruments import families
from experiments.photographs import photograph
from palmjax.core.types import Numbers

SHAPE = (256, 256)


class Column(NamedTuple):
    title: str
    before: Numbers
    after: Numbers
    truth: np.ndarray


def columns(rng: np.random.Generator) -> Iterator[Column]:
    image = photograph("astronaut", colour=True)
    m = pj.sense(image, 0.15)
    yield Column(
        "Photograph, 15 % measured", m.operator.H @ m.b / 0.3, pj.reconstruct(m, model="natural"), image
    )

    case = families.blur(photograph("camera"), 1, rng, families.shake(rng, 21))
    yield Column("Camera shake", case.m.b, pj.reconstruct(case.m)[case.window], case.truth[case.window])

    phantom = transform.resize(data.shepp_logan_phantom(), SHAPE).astype(np.float32)
    case = families.tomography(phantom, 0, rng, 24)
    filtered = transform.iradon(np.transpose(case.m.b), np.arange(24) * 180 / 24, len(phantom), circle=False)
    yield Column("CT, 24 views", filtered, pj.reconstruct(case.m), phantom)

    packed = Path(cbook.get_sample_data("s1045.ima.gz", asfileobj=False)).read_bytes()
    head = np.frombuffer(gzip.decompress(packed), np.uint16).reshape(SHAPE)
    head = (head / head.max()).astype(np.float32)
    A = pj.mri.operator(pj.mri.mask(SHAPE, 0.15, "radial"))
    yield Column("MRI, 15 % of k-space", abs(A.H @ (A @ head)), abs(pj.mri.reconstruct(A @ head)), head)


def main() -> None:
    output = report.parser(__doc__).parse_args().output
    output.mkdir(parents=True, exist_ok=True)
    figure = Figure(figsize=(9.6, 5.3), dpi=100, layout="constrained")
    panels = figure.subplots(2, 4, subplot_kw={"xticks": [], "yticks": []})
    for (top, bottom), column in zip(panels.T, columns(np.random.default_rng(0)), strict=True):
        for panel, image in ((top, column.before), (bottom, column.after)):
            panel.imshow(np.clip(image, 0, 1), cmap="gray", vmin=0, vmax=1)
        top.set_title(column.title, fontsize=11)
        bottom.set_xlabel(f"{pj.psnr(column.after, column.truth):.1f} dB")
    for panel, label in zip(panels[:, 0], ("without a prior", "palmjax"), strict=True):
        panel.set_ylabel(label, fontsize=11)
    figure.savefig(output / "gallery.jpg", pil_kwargs={"quality": 88})


if __name__ == "__main__":
    main()
