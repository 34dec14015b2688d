"""``palmjax deblur``: a sharp picture from a blurred one and its point spread function."""

from pathlib import Path
from typing import Annotated

import typer

from palmjax.cli.commands import options
from palmjax.cli.runtime import cluster
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.running import running

EXAMPLES = options.examples(
    "palmjax deblur photo.png --psf kernel.tif -o sharp.png --figure side.png",
    "palmjax deblur cells.tif --psf bead.tif -o sharp.tif --noise poisson --photons 30000",
    "palmjax deblur frames/ --psf kernel.csv -o sharp/ --report deblur.csv",
)


def deblur(
    source: Annotated[
        Path, typer.Argument(metavar="PICTURE", help="A picture; or a folder or a TIFF stack of them.")
    ],
    psf: Annotated[
        Path,
        typer.Option(metavar="FILE", help="How a point in the middle is blurred, as a picture or an array."),
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="PATH", help="The picture or array to write, or a folder."),
    ],
    noise: options.Noise = None,
    photons: Annotated[
        float | None,
        typer.Option(
            parser=options.positive,
            metavar="N",
            help="For --noise poisson: the count that a value of 1, or white, stands for.",
        ),
    ] = None,
    bin: Annotated[
        int | None,
        typer.Option(
            min=1, metavar="N", help="Average N × N pixels first. By default, only a lensless camera's are."
        ),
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
    options.check_model(model, mu=mu, tol=tol, max_iter=max_iter)
    options.check_folder_options(source, figure, format)
    peers = cluster.Cluster(coordinator, processes, rank, bind, launcher)
    peers.check_shares(source)
    with running(json, quiet, peers) as terminal:
        from palmjax.cli.runtime.jobs import exit_unless_converged
        from palmjax.cli.tasks.image_runs import Outputs, run_images
        from palmjax.cli.tasks.images import Reconstruction
        from palmjax.cli.tasks.instruments import Blur
        from palmjax.files.folders import list_images

        task = Reconstruction(
            Blur(psf, noise, photons, bin),
            mu,
            options.limits(tol, max_iter),
            model_name=model,
            title="Deblurring",
        )
        wanted = Outputs(output, reference, figure, format, force, report)
        exit_unless_converged(run_images(task, source, list_images, wanted, terminal))
