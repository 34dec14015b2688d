"""``palmjax ct``: slices from a tomographic scan."""

import functools
import re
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
    "palmjax ct fan.mat --angles 0:60 --source-distance 410 --detector-distance 143 --pitch 0.2 -o slice.tif",
    "palmjax ct scans/ -o slices/ --report ct.csv",
)

_NUMBER = r"\s*[-+]?(?:\d+\.?\d*|\.\d+)\s*"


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
    angles: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|FIRST:LAST",
            help="The angle of each view, if the scan lacks them; or even steps, with both ends included.",
        ),
    ] = None,
    units: Annotated[
        Literal["degrees", "radians"] | None,
        typer.Option(
            metavar="degrees|radians",
            help="Those of the angles. By default the file's, or as their range suggests.",
        ),
    ] = None,
    white: Annotated[
        Path | None,
        options.file("Frames of the open beam, for counts. By default, the air beside the object."),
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
    source_distance: Annotated[
        float | None, options.number("D", "For a fan beam, from the source to the axis.", options.positive)
    ] = None,
    detector_distance: Annotated[
        float | None,
        options.number("D", "For a fan beam, from the axis to the detector.", options.non_negative),
    ] = None,
    pitch: Annotated[
        float | None, options.number("P", "Between detectors, in the same unit.", options.positive)
    ] = None,
    slices: Annotated[
        tuple[int, int] | None,
        typer.Option(min=0, metavar="START STOP", help="Only these slices, from 0 and without STOP."),
    ] = None,
    bin: Annotated[
        int, typer.Option(min=1, metavar="N", help="Average N detectors, for slices N times smaller.")
    ] = 1,
    size: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="The side of a slice. By default it holds the object."),
    ] = None,
    calibrate: options.Calibrate = True,
    method: Annotated[
        Literal["fbp"] | None, typer.Option(metavar="fbp", help="Filtered back-projection, for a quick look.")
    ] = None,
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
    """Reconstruct a CT scan, with a parallel or a fan beam.

    It finds the rotation axis, its tilt, shifts of the views and rings, and leaves out dead pixels and
    blocked views. A slice has the axis in its middle, and holds the attenuation per unit of the pitch. Slices
    are shared among devices and processes. If the solver does not converge, they are still written, and the
    exit status is 3.
    """
    settings = options.tuning(model, mu=mu, tol=tol, max_iter=max_iter)
    ends = re.fullmatch(f"({_NUMBER}):({_NUMBER})", angles or "")
    table = None if angles is None or ends else Path(angles)
    with running(json, quiet, cluster.Cluster(coordinator, processes, rank, bind, launcher)) as terminal:
        import jax

        from palmjax.cli.runtime.folders import run_task

        # A cluster shares out the files of a folder, and the slices of one file.
        devices = jax.local_devices() if source.is_dir() else jax.devices()
        settings |= {"centre": centre, "bin": bin, "model": read_model(model), "devices": devices}
        settings |= {
            "source_distance": source_distance,
            "detector_distance": detector_distance,
            "pitch": pitch,
        }
        settings |= {"size": size, "calibrate": calibrate, "method": method}

        def prepare(job: Job) -> Work:
            pj.files.check_result_output(job.output, job.inputs)
            views = [float(end) for end in ends.groups()] if ends else table
            scan = pj.ct.read(job.source, angles=views, units=units, white=white, dark=dark, slices=slices)
            count, side = scan.data.shape[1], size or max(scan.data.shape[2] // bin, 1)
            shape = (side, side) if count == 1 else (count, side, side)
            pj.files.check_result_output(job.output, job.inputs, shape=shape, dtype="float32")
            if not source.is_dir():
                facts = [scan.data.shape, f"{scan.data.sum(dtype=float):.4g}"]
                pj.check_agreement(
                    {"scan": facts, "--mu": mu, "--centre": centre, "--angles": ends and angles}
                )
            return Work(scan, functools.partial(_save, job, scan, settings, model))

        def compute(scan: pj.ct.Scan, progress: Any) -> tuple[Any, pj.Report]:
            return pj.ct.reconstruct(scan, report=True, progress=progress, **settings)

        shared = [*filter(None, (table, white, dark)), *model_files(model)]
        task = Task("Reconstructing", prepare, compute, "arrays", ".tif")
        run_task(task, Job(source, output, force, report, format, figure=figure, shared=shared), terminal)


def _save(
    job: Job, scan: "pj.ct.Scan", settings: dict[str, Any], model: str | None, result: Any
) -> tuple[Row, Lines]:
    import numpy as np

    from palmjax.cli.runtime import results

    images, report = results.checked(job, result)
    (count, side, _), views = images.shape, len(scan.angles)
    # Pixels are as wide as the binned detectors appear at the axis, and slices are a detector's height apart.
    scale = float(report.calibration["pixel"]) / (settings["pitch"] or 1)
    pixel = scan.pixel and scan.pixel._replace(height=scan.pixel.width, depth=scan.pixel.height)
    like = pj.files.ImageInfo(pixel=pixel and pixel.binned(scale))
    pj.files.write_result(job.output, images[0] if count == 1 else images, like=like, stretch=True)
    row, lines = results.describe(images, report, model)
    if job.figure is not None:
        rows = np.linspace(0, views - 1, scan.data.shape[2]).round().astype(int)  # to draw it square
        sinogram = pj.files.Panel(scan.line_integrals()[rows, count // 2], "Sinogram", counted(views, "view"))
        results.draw(job.figure, sinogram, images if count > 1 else images[0], row)
    centre, left_out = float(report.calibration["centre"]), int(report.calibration["left_out"])
    lines[:0] = [
        ("scan", f"{counted(count, 'slice')} of {side} × {side}, from {counted(views, 'view')}"),
        ("axis", f"at detector {centre:.2f}" + ", found from the data" * (settings["centre"] is None)),
        *results.corrections(report),
    ]
    size = {"slices": count, "side": side, "views": views}
    return size | {"centre": centre, "left_out": left_out} | row | results.calibration(report), lines
