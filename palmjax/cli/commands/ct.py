"""``palmjax ct``: slices from a tomographic scan."""

import functools
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import palmjax as pj
from palmjax.cli.commands import options
from palmjax.cli.runtime import cluster
from palmjax.cli.runtime.jobs import Job, Task, Work
from palmjax.cli.runtime.models import model_files, read_model
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import Lines, Row, counted

EXAMPLES = options.examples(
    "palmjax ct scan.h5 -o slices.tif",
    "palmjax ct scan.h5 -o preview.png --slices 100 101 --bin 4 --figure side.png",
    "palmjax ct sinogram.npy --angles angles.csv --centre 295.5 -o slice.tif",
    "palmjax ct scans/ -o slices/ --report ct.csv",
)


def ct(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="SCAN",
            help="A Data Exchange HDF5 file; an array of (views, [slices,] detectors); or a folder of them.",
        ),
    ],
    output: Annotated[
        Path, options.output("The .tif stack, array or picture to write, or a folder.", "PATH")
    ],
    angles: Annotated[Path | None, options.file("The angle of each view, if the scan lacks them.")] = None,
    units: Annotated[
        Literal["degrees", "radians"] | None,
        typer.Option(
            metavar="degrees|radians",
            help="Those of the angles. By default the file's, or as their range suggests.",
        ),
    ] = None,
    white: Annotated[
        Path | None,
        options.file("Frames of the open beam, for an array of counts rather than line integrals."),
    ] = None,
    dark: Annotated[Path | None, options.file("Frames without the beam.")] = None,
    centre: Annotated[
        float | None,
        typer.Option(
            "--centre",
            "--center",
            parser=options.non_negative,
            metavar="C",
            help="The detector at which the rotation axis is seen, from 0. By default, found from the data.",
        ),
    ] = None,
    slices: Annotated[
        tuple[int, int] | None,
        typer.Option(min=0, metavar="START STOP", help="Only these slices, from 0 and without STOP."),
    ] = None,
    bin: Annotated[
        int, typer.Option(min=1, metavar="N", help="Average N detectors, for slices N times smaller.")
    ] = 1,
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
    """Reconstruct a parallel-beam CT scan.

    A slice is as wide as the detector, has the rotation axis in its middle, and holds the attenuation per
    detector width. Dead pixels are left out. Slices are shared among devices and processes. If the solver
    does not converge, they are still written, and the exit status is 3.
    """
    settings = options.tuning(model, mu=mu, tol=tol, max_iter=max_iter)
    with running(json, quiet, cluster.Cluster(coordinator, processes, rank, bind, launcher)) as terminal:
        import jax

        from palmjax.cli.runtime.folders import run_task

        # A cluster shares out the files of a folder, and the slices of one file.
        devices = jax.local_devices() if source.is_dir() else jax.devices()
        settings |= {"centre": centre, "bin": bin, "model": read_model(model), "devices": devices}

        def prepare(job: Job) -> Work:
            pj.files.check_result_output(job.output, job.inputs)
            scan = pj.ct.read(job.source, angles=angles, units=units, white=white, dark=dark, slices=slices)
            count, side = scan.data.shape[1], max(scan.data.shape[2] // bin, 1)
            shape = (side, side) if count == 1 else (count, side, side)
            pj.files.check_result_output(job.output, job.inputs, shape=shape, dtype="float32")
            if not source.is_dir():
                facts = [scan.data.shape, f"{scan.data.sum(dtype=float):.4g}"]
                pj.check_agreement({"scan": facts, "--mu": mu, "--centre": centre})
            return Work(scan, functools.partial(_save, job, scan, bin, model, centre is None))

        def compute(scan: pj.ct.Scan, progress: Any) -> tuple[Any, pj.Report]:
            return pj.ct.reconstruct(scan, report=True, progress=progress, **settings)

        shared = [*filter(None, (angles, white, dark)), *model_files(model)]
        task = Task("Reconstructing", prepare, compute, "arrays", ".tif")
        run_task(task, Job(source, output, force, report, format, figure=figure, shared=shared), terminal)


def _save(
    job: Job, scan: "pj.ct.Scan", bin: int, model: str | None, found_centre: bool, result: Any
) -> tuple[Row, Lines]:
    import numpy as np

    from palmjax.cli.runtime import results

    images, report = results.checked(job, result)
    (count, side, _), views = images.shape, len(scan.angles)
    # A slice's pixels are as wide as the binned detectors, and slices are a detector's height apart.
    pixel = scan.pixel and scan.pixel._replace(height=scan.pixel.width, depth=scan.pixel.height)
    like = pj.files.ImageInfo(pixel=pixel).binned(bin)
    pj.files.write_result(job.output, images[0] if count == 1 else images, like=like, stretch=True)
    row, lines = results.describe(images, report, model)
    if job.figure is not None:
        rows = np.linspace(0, views - 1, scan.data.shape[2]).round().astype(int)  # to draw it square
        sinogram = pj.files.Panel(scan.line_integrals()[rows, count // 2], "Sinogram", counted(views, "view"))
        results.draw(job.figure, sinogram, images if count > 1 else images[0], row)
    centre, left_out = float(report.calibration["centre"]), int(report.calibration["left_out"])
    lines[:0] = [
        ("scan", f"{counted(count, 'slice')} of {side} × {side}, from {counted(views, 'view')}"),
        ("axis", f"at detector {centre:.2f}" + ", found from the data" * found_centre),
    ]
    size = {"slices": count, "side": side, "views": views}
    return size | {"centre": centre, "left_out": left_out} | row, lines
