"""``palmjax reconstruct``: its options, and the result of one file in words and as a figure."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from palmjax.cli.commands import options
from palmjax.cli.runtime import cluster
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import columns

if TYPE_CHECKING:
    from palmjax.cli.runtime.jobs import Loaded, Row

EXAMPLES = options.examples(
    "palmjax reconstruct photo.npz -o out.png",
    "palmjax reconstruct photo.npz -o out.png --reference photo.png --figure side.png",
    "palmjax reconstruct photo.npz -o out.tif --model natural",
    "palmjax reconstruct measured/ -o out/ --reference photos/ --report scores.csv",
)


def reconstruct(
    source: Annotated[
        Path, typer.Argument(metavar="MEASUREMENTS", help="A file from palmjax sense, or a folder of them.")
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="PATH", help="The picture or array to write, or a folder."),
    ],
    reference: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="The true image, or a folder of them, for PSNR, RMSE and SSIM."),
    ] = None,
    figure: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the images side by side (.png, .pdf, .svg).")
    ] = None,
    mu: Annotated[
        float | None,
        typer.Option(
            parser=options.positive_or_auto,
            metavar="M",
            help="More removes more noise. By default, chosen from the data.",
        ),
    ] = None,
    impulses: Annotated[bool, typer.Option("--impulses", help="Remove salt-and-pepper noise too.")] = False,
    model: Annotated[
        str | None,
        typer.Option(metavar="natural|FILE", help="Use a trained network, not total variation."),
    ] = None,
    format: Annotated[
        str | None,
        typer.Option(metavar="SUFFIX", help="For a folder: png (the default), tif, npy, mat and so on."),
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
    """Recover images from their measurements.

    Arrays and .tif keep the values as they are. Other pictures have 8 bits; a note says if the image had to
    be scaled to fit.
    """
    if model is not None and (mu is not None or impulses):
        raise UsageError("--mu and --impulses tune total variation; they do not go with --model")
    if source.is_dir() and figure is not None:
        raise UsageError("--figure needs one measurement file, not a folder")
    if source.is_file() and format is not None:
        raise UsageError("--format is for a folder; for one file, the suffix of -o chooses the format")
    peers = cluster.Cluster(coordinator, processes, rank, bind, launcher)
    if peers.is_wanted and not source.is_dir():
        raise UsageError(f"a cluster shares out the files of a folder, but {source} is not a folder")
    with running(json, quiet, peers) as terminal:
        from palmjax.cli.runtime.jobs import Job, run_file, run_folder
        from palmjax.cli.tasks.figures import check_figure_output
        from palmjax.cli.tasks.images import Reconstruction, folder_suffix, references_in
        from palmjax.files.folders import list_measurements

        if source.is_dir():
            suffix, listing = folder_suffix(format or "png"), list_measurements(source)
            task = Reconstruction(mu, impulses, model, references_in(reference, output))
            run_folder(task, listing, output, suffix, force=force, report=report, terminal=terminal)
            return
        inputs = [source] if reference is None else [source, reference]
        if figure is not None:
            check_figure_output(figure, inputs, [output])
        task = Reconstruction(mu, impulses, model, lambda _: reference)
        row, loaded, result = run_file(task, Job(source, output), report, terminal, inputs)
        if figure is not None:
            _draw(figure, loaded, result["image"], row)
        terminal.result(row, _describe(row, loaded, figure))


def _method(row: "Row") -> str:
    if "model" in row:
        return f"network {Path(row['model']).name}"
    return "total variation with impulses" if row["impulses"] else "total variation"


def _describe(row: "Row", loaded: "Loaded", figure: Path | None) -> list[str]:
    from palmjax.cli.tasks.pictures import describe_shape

    details = "" if "model" in row else f", mu {row['mu']:.3g}, {row['iterations']:,} iterations"
    lines = [
        ("image", f"{describe_shape(loaded.data.shape)}, measured at {100 * row['ratio']:.3g} %"),
        ("method", _method(row) + details),
        ("time", f"{row['seconds']:.1f} s"),
    ]
    if "psnr" in row:
        lines += [("PSNR", f"{row['psnr']:.2f} dB"), ("RMSE", f"{row['rmse']:.4g}")]
        lines.append(("SSIM", "needs 11 × 11 pixels" if row["ssim"] is None else f"{row['ssim']:.4f}"))
    return columns([*lines, ("wrote", f"{row['output']}" + (f" and {figure}" if figure else ""))])


def _draw(path: Path, loaded: "Loaded", image: Any, row: "Row") -> None:
    from palmjax.cli.tasks.figures import Panel, back_projection, score_caption, write_panels
    from palmjax.cli.tasks.pictures import black_and_white

    reference = loaded.reference
    title = _method(row)[0].upper() + _method(row)[1:]
    panels = [] if reference is None else [Panel(reference, "Reference")]
    panels.append(back_projection(loaded.data))
    panels.append(Panel(image, title, "" if reference is None else score_caption(row)))
    write_panels(path, panels, black_and_white(image if reference is None else reference))
