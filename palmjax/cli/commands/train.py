"""``palmjax train``: from folders of images to a model file."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import palmjax as pj
from palmjax.cli.commands import options
from palmjax.cli.runtime import cluster
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.models import model_files, read_model
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import Terminal, columns, counted
from palmjax.files import FileError

EXAMPLES = options.examples(
    "palmjax train photos/ -o net.safetensors --plot history.png",
    "palmjax train photos/ -o net.safetensors --resume",
    "palmjax train scans/ -o scans.safetensors --start natural --ratio 0.25",
)


def train(
    folders: Annotated[
        list[Path],
        typer.Argument(metavar="FOLDER...", help="Folders of images to learn from, or of measurement files."),
    ],
    output: Annotated[Path, options.output("The .safetensors file to write.")],
    steps: Annotated[int, typer.Option(min=1, metavar="N", help="The number of updates.")] = 5000,
    batch_size: Annotated[
        int, typer.Option(min=1, metavar="N", help="Patches for each update, on all devices together.")
    ] = 4,
    ratio: Annotated[
        list[float] | None,
        options.number(
            "R", "The ratio to serve; give it twice for a range.  [default: 0.05 to 0.5]", options.ratio
        ),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Fine-tune this model or checkpoint, or 'natural'.")
    ] = None,
    prior: Annotated[
        Literal["conv", "multiscale", "tv"] | None,
        typer.Option(
            metavar="NAME",
            help="multiscale learns a prox for any instrument, and conv a lighter one for random sensing; "
            "tv learns only scalars, such as the step sizes.  [default: conv]",
        ),
    ] = None,
    layers: Annotated[int | None, typer.Option(min=1, metavar="N", help="PALM steps.  [default: 10]")] = None,
    width: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Channels of the convolutions.  [default: 32]")
    ] = None,
    speed: Annotated[
        float | None,
        options.number(
            "F",
            "A factor on the learning rates.  [default: 1, or 0.2 for a trained --start]",
            options.positive,
        ),
    ] = None,
    seed: options.Seed = 0,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with a run that was stopped.")] = False,
    plot: Annotated[Path | None, options.file("Draw the losses and the learned schedules.")] = None,
    coordinator: cluster.Coordinator = None,
    processes: cluster.Processes = None,
    rank: cluster.Rank = None,
    bind: cluster.Bind = None,
    launcher: cluster.Launcher = None,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Train a network on folders of images, or of measurement files alone.

    With --prior multiscale it serves any instrument, and otherwise scrambled and block sensing. Measurement
    files need no clean images: the network learns to predict some of each file from the rest. Until it ends,
    the run is kept in FILE.checkpoint, which any --model takes as the best network so far.
    """
    if start is not None and (prior, layers, width) != (None, None, None):
        raise UsageError("--start gives the network; leave out --prior, --layers and --width")
    if prior == "tv" and width is not None:
        raise UsageError("--prior tv has no convolutions; leave out --width")
    with running(json, quiet, cluster.Cluster(coordinator, processes, rank, bind, launcher)) as terminal:
        import jax

        from palmjax.cli.runtime.folders import find_inputs

        has_images = not all(_holds(each, "measurements") and not _holds(each, "images") for each in folders)
        if ratio and not has_images:
            raise UsageError("measurement files have their own ratios; leave out --ratio")
        found = [find_inputs(each, "images" if has_images else "measurements", terminal) for each in folders]
        # Each file once, so that none can fall on both sides of the split for validation.
        paths = list({path.resolve(): path for listed in found for path in listed}.values())
        checkpoint = output.with_name(f"{output.name}.checkpoint")
        if cluster.is_leader():
            _check_outputs(output, plot, checkpoint, resume, [*paths, *model_files(start)])
        if batch_size < (devices := jax.device_count()):
            terminal.note(f"some of the {devices} devices have no patch to work on; raise --batch-size")

        net = read_model(start) or _new_network(prior, layers or 10, width or 32, seed)
        with terminal.progress(f"Training on {counted(len(paths), 'file')}") as progress:
            settings: dict[str, Any] = {"steps": steps, "speed": speed, "seed": seed}
            settings["checkpoint"] = pj.Checkpoint(checkpoint)
            settings["progress"] = lambda step, loss: progress(step / steps, f"validation loss {loss:.2f} dB")
            if has_images:
                settings |= {"ratio": (min(ratio), max(ratio))} if ratio else {}
                net, history = pj.train_on_images(net, paths, batch_size=batch_size, **settings)
            else:
                net, history = pj.train_on_measurements(net, paths, **settings)
        if not cluster.is_leader():
            return
        pj.save(output, net)
        if plot is not None:
            pj.files.write_figure(plot, history.plot())
        if len(history.loss) > steps:  # Its last weights and its optimiser are in no other file.
            terminal.note(f"the run was already past {steps:,} steps, so {checkpoint} is kept")
        else:
            checkpoint.unlink(missing_ok=True)
        _print_result(net, history, output, terminal)


def _holds(folder: Path, kind: Literal["images", "measurements"]) -> bool:
    try:
        pj.files.list_folder(folder, kind)
    except FileError:
        return False
    return True


def _check_outputs(
    output: Path, plot: Path | None, checkpoint: Path, resume: bool, inputs: list[Path]
) -> None:
    pj.files.check_output(output, "model", inputs)
    if plot is not None:
        pj.files.check_output(plot, "figure", inputs, [output])
    if resume and not checkpoint.exists():
        raise FileError(checkpoint, "no such file, so there is no run to go on with; leave out --resume")
    if checkpoint.exists() and not resume:
        raise FileError(checkpoint, "holds an unfinished run; add --resume, or delete it to start afresh")


def _new_network(prior: str | None, layers: int, width: int, seed: int) -> "pj.Unrolled":
    if prior == "tv":
        return pj.Unrolled(layers, prior=pj.TV(axes=(0, 1)))
    return pj.Unrolled(layers, prox=prior or "conv", width=width, seed=seed)


def _print_result(net: "pj.Unrolled", history: "pj.History", output: Path, terminal: Terminal) -> None:
    steps, first, best = len(history.loss), history.validation[0], history.best_loss
    fields = {"output": output, "images": history.examples, "steps": steps, "skipped": history.skipped}
    losses = {"first_loss": first, "best_loss": best, "best_step": history.best_step}
    lines = [
        ("steps", f"{steps:,}" + f", {history.skipped:,} skipped" * bool(history.skipped)),
        ("validation loss", f"from {first:.2f} to {best:.2f} dB, at step {history.best_step:,}"),
        ("serves", net.scope),
        ("wrote", output),
    ]
    terminal.result(fields | losses, columns(lines))
