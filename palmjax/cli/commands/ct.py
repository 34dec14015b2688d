"""``palmjax ct``: slices from a tomographic scan."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from palmjax.cli.commands import options
from palmjax.cli.runtime import cluster
from palmjax.cli.runtime.running import running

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
        Path,
        typer.Option(
            "--output", "-o", metavar="PATH", help="The .tif stack, array or picture to write, or a folder."
        ),
    ],
    angles: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The angle of each view, if the scan lacks them.")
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
        typer.Option(
            metavar="FILE", help="Frames of the open beam, for an array of counts rather than line integrals."
        ),
    ] = None,
    dark: Annotated[Path | None, typer.Option(metavar="FILE", help="Frames without the beam.")] = None,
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
    format: Annotated[
        str | None, typer.Option(metavar="SUFFIX", help="For a folder: tif (the default), npy, h5 and so on.")
    ] = None,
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
    options.check_model(model, mu=mu, tol=tol, max_iter=max_iter)
    options.check_folder_options(source, figure, format)
    with running(json, quiet, cluster.Cluster(coordinator, processes, rank, bind, launcher)) as terminal:
        import jax

        from palmjax.cli.runtime.jobs import Job, exit_unless_converged, run_folder
        from palmjax.cli.tasks.images import folder_suffix, inputs_in
        from palmjax.cli.tasks.scans import Tomography, run_scan
        from palmjax.files.folders import list_arrays

        # A cluster shares out the files of a folder, and the slices of one file.
        devices = tuple(jax.local_devices() if source.is_dir() else jax.devices())
        task = Tomography(
            angles, units, white, dark, centre, slices, bin, mu, options.limits(tol, max_iter), devices, model
        )
        if source.is_dir():
            listing, suffix = (
                inputs_in(source, list_arrays, task.files, output),
                folder_suffix(format or "tif"),
            )
            rows = run_folder(task, listing, output, suffix, force=force, report=report, terminal=terminal)
        else:
            rows = run_scan(task, Job(source, output), figure, report, terminal)
        exit_unless_converged(rows)
