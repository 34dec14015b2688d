"""``palmjax sense``: from images to measurement files."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import palmjax as pj
from palmjax.cli.commands import options
from palmjax.cli.runtime.jobs import Job, Task, Work
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import Lines, Row, describe_shape

EXAMPLES = options.examples(
    "palmjax sense photo.png -o photo.npz --ratio 0.25",
    "palmjax sense photo.jpg -o photo.npz --scheme hadamard --grey",
    "palmjax sense photos/ -o measured/ --report sensing.csv",
)


def sense(
    source: Annotated[
        Path, typer.Argument(metavar="IMAGE", help="An image; or a folder or a TIFF stack of them.")
    ],
    output: Annotated[Path, options.output("The .npz file to write, or a folder.", "PATH")],
    ratio: options.Ratio = 0.25,
    scheme: options.Scheme = "scrambled",
    seed: options.Seed = 0,
    grey: Annotated[bool, typer.Option("--grey", "--gray", help="Convert colour to grey first.")] = False,
    force: options.Force = False,
    report: options.Report = None,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Take compressive measurements of an image or a folder."""

    def prepare(job: Job) -> Work:
        pj.files.check_output(job.output, "measurement file", job.inputs)
        image = pj.files.read_finite_image(job.source)[0]
        if grey and image.ndim == 3:
            from skimage.color import rgb2gray

            image = rgb2gray(image)
        return Work(image, partial(_save, job.output, seed), image.size)

    def compute(image: Any, progress: object) -> "pj.Measurements":
        return pj.sense(image, ratio, seed=seed, scheme=scheme)

    with running(json, quiet) as terminal:
        from palmjax.cli.runtime.folders import run_task

        task = Task("Measuring", prepare, compute, "images", ".npz")
        run_task(task, Job(source, output, force, report), terminal)


def _save(output: Path, seed: int, m: "pj.Measurements") -> tuple[Row, Lines]:
    pj.files.write_measurements(output, m)
    height, width, channels = (*m.shape, 1)[:3]
    size = {"height": height, "width": width, "channels": channels, "measurements": m.b.size}
    lines: Lines = [
        ("image", describe_shape(m.shape)),
        ("measurements", f"{m.b.size:,} ({100 * m.ratio:.3g} %), {m.scheme}"),
    ]
    return size | {"ratio": m.ratio, "scheme": m.scheme, "seed": seed}, lines
