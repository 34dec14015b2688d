"""``palmjax deblur``: a sharp picture from a blurred one and its point spread function."""

import functools
from pathlib import Path
from typing import Annotated, Any

import typer

import palmjax as pj
from palmjax.cli.commands import options
from palmjax.cli.runtime import cluster
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.jobs import BYTES_PER_SAMPLE, Job, Kind, Task, Work
from palmjax.cli.runtime.models import model_files, read_model
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import Lines, Row, describe_shape

EXAMPLES = options.examples(
    "palmjax deblur photo.png --psf kernel.tif -o sharp.png --figure side.png",
    "palmjax deblur cells.tif --psf bead.tif -o sharp.tif --noise poisson --photons 30000",
    "palmjax deblur stack.tif --psf psf3d.tif -o sharp.tif --spacing 0.3 0.1 0.1",
    "palmjax deblur frames/ --psf kernel.csv -o sharp/ --report deblur.csv",
)


def deblur(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="PICTURE", help="A picture, or a volume for a 3-D --psf; or a folder or a stack of them."
        ),
    ],
    psf: Annotated[Path, options.file("How a point in the middle is blurred, as a picture or an array.")],
    output: options.Output,
    noise: options.Noise = None,
    photons: Annotated[
        float | None,
        options.number(
            "N", "For --noise poisson: the count that a value of 1, or white, stands for.", options.positive
        ),
    ] = None,
    bin: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Average N × N pixels first. By default, only a lensless camera's are."
        ),
    ] = None,
    spacing: Annotated[
        tuple[float, float, float] | None,
        typer.Option(metavar="Z Y X", help="The size of a volume's voxels. By default, as its file says."),
    ] = None,
    reference: options.Reference = None,
    figure: options.Figure = None,
    mu: options.Mu = None,
    model: options.Model = None,
    tol: options.Tolerance = None,
    max_iter: options.MaxIter = None,
    format: options.Format = None,
    force: options.Force = False,
    report: options.Report = None,
    coordinator: cluster.Coordinator = None,
    processes: cluster.Processes = None,
    rank: cluster.Rank = None,
    bind: cluster.Bind = None,
    launcher: cluster.Launcher = None,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Undo a known blur.

    Nothing is assumed about the scene beyond the border. The result has the size and the scale of the
    picture. If the solver does not converge, it is still written, and the exit status is 3.
    """
    if photons is not None and noise != "poisson":
        raise UsageError("--photons needs --noise poisson")
    settings = options.tuning(model, mu=mu, tol=tol, max_iter=max_iter)
    peers = cluster.Cluster(coordinator, processes, rank, bind, launcher).sharing(source)
    with running(json, quiet, peers) as terminal:
        from palmjax.cli.runtime.folders import run_task

        kernel, net = pj.files.read_finite_image(psf, volume=True)[0], read_model(model)
        axes = 3 if kernel.shape[2:] not in ((), (3,)) else 2
        settings |= {"fit": options.fit(noise), "photons": photons, "bin": bin}

        if spacing is not None and axes == 2:
            raise UsageError("--spacing describes a volume, and needs a 3-D --psf")

        def compute(read: tuple[Any, Any], progress: Any) -> tuple[Any, pj.Report]:
            picture, voxel = read[0], spacing or read[1]
            return pj.deblur(
                picture, kernel, spacing=voxel, model=net, report=True, progress=progress, **settings
            )

        prepare = functools.partial(_prepare, kernel.shape[:axes], bin, model)
        kind: Kind = "images" if axes == 2 else "arrays"
        task = Task("Deblurring", prepare, compute, kind, _suffix)
        shared = [psf, *model_files(model)]
        run_task(task, Job(source, output, force, report, format, reference, figure, shared), terminal)


def _suffix(source: Path) -> str:
    """One that holds the input's depth."""
    holds_floats = pj.files.format_of(source).module != "picture" or ".tif" in source.suffix.lower()
    return ".tif" if holds_floats else ".png"


def _prepare(taps: tuple[int, ...], bin: int | None, model: str | None, job: Job) -> Work:
    import numpy as np

    from palmjax.cli.runtime import results

    picture, info = pj.files.read_finite_image(job.source, volume=(axes := len(taps)) == 3)
    shape = (*(max(size // (bin or 1), 1) for size in picture.shape[:axes]), *picture.shape[axes:])
    pj.files.check_result_output(job.output, job.inputs, shape=shape, dtype=np.float32)
    # With a kernel about as large as itself, a picture may be binned unasked, so its size is not yet known.
    if bin is not None or axes == 3 or 4 * np.prod(taps) < np.prod(shape[:2]):
        pj.files.check_memory(job.source, BYTES_PER_SAMPLE * int(np.prod(shape)))
        if job.reference is not None:
            pj.files.read_reference(job.reference, shape)

    def save(result: Any) -> tuple[Row, Lines]:
        image, report = results.checked(job, result)
        factor, (black, white) = int(report.calibration.get("bin", 1)), np.percentile(image, [2, 98])
        # A photograph keeps its own black and white, beyond which only a few highlights overshoot.
        bounds = (0, 1) if black > -0.1 and 0.25 < white < 1.1 else None
        pj.files.write_result(job.output, image, like=info.binned(factor, axes), bounds=bounds, stretch=True)
        reference = pj.files.read_reference(job.reference, image.shape, info) if job.reference else None
        row, lines = results.describe(image, report, model, reference)
        if job.figure is not None:
            results.draw(job.figure, pj.files.Panel(picture, "Blurred"), image, row, reference)
        return {"bin": factor} | row, [("image", describe_shape(image.shape)), *lines]

    return Work((picture, info.voxel if axes == 3 and picture.ndim == 3 else None), save, int(np.prod(shape)))
