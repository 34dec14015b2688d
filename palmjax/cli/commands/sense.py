"""``palmjax sense``: from images to measurement files."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from palmjax.cli.commands import options
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import columns

if TYPE_CHECKING:
    from palmjax.cli.runtime.jobs import Job, Loaded, Row

EXAMPLES = options.examples(
    "palmjax sense photo.png -o photo.npz --ratio 0.25",
    "palmjax sense photo.jpg -o photo.npz --scheme hadamard --grey",
    "palmjax sense photos/ -o measured/ --report sensing.csv",
)


def sense(
    source: Annotated[
        Path, typer.Argument(metavar="IMAGE", help="An image; or a folder or a TIFF stack of them.")
    ],
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="PATH", help="The .npz file to write, or a folder.")
    ],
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
    with running(json, quiet) as terminal:
        from palmjax.cli.runtime.jobs import Job, run_file, run_folder
        from palmjax.cli.tasks.pictures import describe_shape
        from palmjax.files.folders import holds_several, list_images

        task = _Sensing(ratio, scheme, seed, grey)
        if holds_several(source):
            run_folder(
                task, list_images(source), output, ".npz", force=force, report=report, terminal=terminal
            )
            return
        row, loaded, _ = run_file(task, Job(source, output), report, terminal)
        lines = [
            ("image", describe_shape(loaded.data.shape)),
            ("measurements", f"{row['measurements']:,} ({100 * row['ratio']:.3g} %), {scheme}"),
            ("wrote", output),
        ]
        terminal.result(row, columns(lines))


@dataclass(frozen=True)
class _Sensing:
    ratio: float
    scheme: str
    seed: int
    grey: bool
    title: str = "Measuring"
    is_batched: bool = True

    def inputs(self, job: "Job") -> list[Path]:
        return [job.source]

    def load(self, job: "Job") -> "Loaded":
        from palmjax.cli.runtime.jobs import Loaded
        from palmjax.cli.tasks.pictures import read_finite_image, to_grey
        from palmjax.files.measurements import check_measurements_output

        check_measurements_output(job.output, self.inputs(job))
        image = read_finite_image(job.source)
        image = to_grey(image) if self.grey else image
        return Loaded(job, image, image.size)

    def compute(self, data: Any) -> Any:
        import palmjax as pj

        return pj.sense(data, self.ratio, seed=self.seed, scheme=self.scheme)

    def save(self, loaded: "Loaded", result: Any) -> "Row":
        from palmjax.files.measurements import write_measurements

        write_measurements(loaded.job.output, result)
        height, width, channels = (*result.shape, 1)[:3]
        size = {"height": height, "width": width, "channels": channels, "measurements": result.b.size}
        return size | {"ratio": result.ratio, "scheme": self.scheme, "seed": self.seed}

    def summarise(self, rows: Sequence["Row"]) -> "Row":
        return {}
