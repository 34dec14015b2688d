"""``palmjax reconstruct``: images from measurement files, or from a single-pixel camera's counts."""

from pathlib import Path
from typing import Annotated

import typer

from palmjax.cli.commands import options
from palmjax.cli.runtime import cluster
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.running import running

EXAMPLES = options.examples(
    "palmjax reconstruct photo.npz -o out.png",
    "palmjax reconstruct photo.npz -o out.png --reference photo.png --figure side.png",
    "palmjax reconstruct photo.npz -o out.tif --model natural",
    "palmjax reconstruct measured/ -o out/ --reference photos/ --report scores.csv",
    "palmjax reconstruct counts.csv --patterns P.mat --shape 32 32 -o out.png --noise poisson",
)


def reconstruct(
    source: Annotated[
        Path,
        typer.Argument(
            metavar="MEASUREMENTS",
            help="A file from palmjax sense, or the counts for --patterns; or a folder of them.",
        ),
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="PATH", help="The picture or array to write, or a folder."),
    ],
    patterns: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE",
            help="The patterns that gave the counts: a matrix with one in each row, or a stack.",
        ),
    ] = None,
    shape: Annotated[
        tuple[int, int] | None,
        typer.Option(min=1, metavar="H W", help="The shape of a pattern in a matrix; by default, square."),
    ] = None,
    column_major: Annotated[
        bool,
        typer.Option("--column-major", help="The matrix takes pixels column by column, as MATLAB's x(:)."),
    ] = False,
    noise: options.Noise = None,
    offset: Annotated[
        bool, typer.Option("--offset", help="The counts hold an unknown constant, such as stray light.")
    ] = False,
    reference: options.Reference = None,
    figure: options.Figure = None,
    mu: options.Mu = None,
    impulses: Annotated[bool, typer.Option("--impulses", help="Remove salt-and-pepper noise too.")] = False,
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
    """Recover images from their measurements.

    Arrays and .tif keep the values as they are. Other pictures have 8 bits; a note says if the image had to
    be scaled to fit.
    """
    options.check_model(model, mu=mu, impulses=impulses, tol=tol, max_iter=max_iter)
    if patterns is None and (shape or column_major or noise or offset):
        raise UsageError("--shape, --column-major, --noise and --offset describe counts, and need --patterns")
    if offset and noise not in (None, "gaussian"):
        raise UsageError("--offset goes with Gaussian noise only")
    options.check_folder_options(source, figure, format)
    peers = cluster.Cluster(coordinator, processes, rank, bind, launcher)
    peers.check_shares(source)
    with running(json, quiet, peers) as terminal:
        from palmjax.cli.runtime.jobs import exit_unless_converged
        from palmjax.cli.tasks.image_runs import Outputs, run_images
        from palmjax.cli.tasks.images import Reconstruction
        from palmjax.cli.tasks.instruments import MeasurementFiles, Patterns
        from palmjax.files.folders import list_arrays, list_measurements

        instrument = (
            MeasurementFiles() if patterns is None else Patterns(patterns, shape, column_major, noise, offset)
        )
        task = Reconstruction(instrument, mu, options.limits(tol, max_iter), impulses, model)
        wanted = Outputs(output, reference, figure, format, force, report)
        list_folder = list_measurements if patterns is None else list_arrays
        exit_unless_converged(run_images(task, source, list_folder, wanted, terminal))
