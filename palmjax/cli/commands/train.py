"""``palmjax train``: from folders of images to a model file."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from palmjax.cli.commands import options
from palmjax.cli.runtime import cluster
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import columns, counted
from palmjax.files.errors import FileError

if TYPE_CHECKING:
    from palmjax.learning.network.network import Unrolled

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
    output: Annotated[
        Path, typer.Option("--output", "-o", metavar="FILE", help="The .safetensors file to write.")
    ],
    steps: Annotated[int, typer.Option(min=1, metavar="N", help="The number of updates.")] = 5000,
    batch_size: Annotated[
        int, typer.Option(min=1, metavar="N", help="Patches for each update, on all devices together.")
    ] = 4,
    ratio: Annotated[
        list[float] | None,
        typer.Option(
            parser=options.ratio,
            metavar="R",
            help="The ratio to serve; give it twice for a range.  [default: 0.05 to 0.5]",
        ),
    ] = None,
    start: Annotated[
        str | None, typer.Option(metavar="MODEL", help="Fine-tune this model file, or 'natural'.")
    ] = None,
    prior: Annotated[
        Literal["conv", "multiscale", "tv"] | None,
        typer.Option(
            metavar="NAME",
            help="multiscale learns a prox for any instrument, and conv a lighter one for random sensing; "
            "tv learns only the step sizes.  [default: conv]",
        ),
    ] = None,
    layers: Annotated[int | None, typer.Option(min=1, metavar="N", help="PALM steps.  [default: 10]")] = None,
    width: Annotated[
        int | None, typer.Option(min=1, metavar="N", help="Channels of the convolutions.  [default: 32]")
    ] = None,
    speed: Annotated[
        float | None,
        typer.Option(
            parser=options.positive,
            metavar="F",
            help="A factor on the learning rates.  [default: 1, or 0.2 with --start]",
        ),
    ] = None,
    seed: options.Seed = 0,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with a run that was stopped.")] = False,
    plot: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Draw the losses and the learned schedules.")
    ] = None,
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
    the run is kept in FILE.checkpoint.
    """
    if start is not None and (prior, layers, width) != (None, None, None):
        raise UsageError("--start gives the network; leave out --prior, --layers and --width")
    if prior == "tv" and width is not None:
        raise UsageError("--prior tv has no convolutions; leave out --width")
    with running(json, quiet, cluster.Cluster(coordinator, processes, rank, bind, launcher)) as terminal:
        import jax

        import palmjax as pj
        from palmjax.cli.tasks.figures import save_figure
        from palmjax.cli.tasks.lessons import find_lesson
        from palmjax.core.processes import check_agreement, is_leader
        from palmjax.learning.training.optimizer import FINE_TUNING, default_optimizer

        lesson = find_lesson(folders, ratio, batch_size, terminal)
        paths = lesson.paths
        if is_leader():
            _check_outputs(output, plot, [*paths, *([Path(start)] if start else [])])
        checkpoint = pj.Checkpoint(output.with_name(f"{output.name}.checkpoint"))
        if is_leader():
            _check_resume(checkpoint.path, resume)
        net = _first_network(start, prior, layers or 10, width or 32, seed)
        images, factor = lesson.read(net, terminal), speed or (FINE_TUNING if start else 1.0)
        check_agreement({"number of images": len(images), "--speed": speed})
        checkpoint.options = {"--speed": factor, "--batch-size": batch_size, "the data": lesson.describe()}
        if batch_size < (devices := jax.device_count()):
            terminal.note(f"some of the {devices} devices have no patch to work on; raise --batch-size")

        with terminal.progress(f"Training on {counted(len(images), lesson.noun)}", steps) as advance:
            shown = 0

            def report(done: int, loss: float) -> None:
                nonlocal shown
                advance(done - shown, f"validation loss {loss:.2f} dB")
                shown = done

            net, history = lesson.train(
                net,
                images,
                steps=steps,
                optimizer=default_optimizer(net, steps, factor),
                seed=seed,
                checkpoint=checkpoint,
                progress=report,
            )
        if not is_leader():
            return
        pj.save(output, net)
        if plot is not None:
            save_figure(plot, history.plot())
        if len(history.loss) > steps:  # Its last weights and its optimiser are in no other file.
            terminal.note(f"the run was already past {steps:,} steps, so {checkpoint.path} is kept")
        else:
            checkpoint.path.unlink(missing_ok=True)

        first, best = history.validation[0], history.best_loss
        fields = {
            "output": output,
            "images": len(images),
            "steps": len(history.loss),
            "skipped": history.skipped,
        }
        lines = [
            ("steps", f"{len(history.loss):,}" + f", {history.skipped:,} skipped" * bool(history.skipped)),
            ("validation loss", f"from {first:.2f} to {best:.2f} dB, at step {history.best_step:,}"),
            ("serves", net.scope),
            ("wrote", output),
        ]
        losses = {"first_loss": first, "best_loss": best, "best_step": history.best_step}
        terminal.result(fields | losses, columns(lines))


def _check_outputs(output: Path, plot: Path | None, inputs: list[Path]) -> None:
    from palmjax.cli.tasks.figures import check_figure_output
    from palmjax.files.atomic import check_output

    if output.suffix != ".safetensors":
        raise FileError(output, "a model is written as .safetensors")
    check_output(output, inputs)
    if plot is not None:
        check_figure_output(plot, inputs, [output])


def _check_resume(checkpoint: Path, resume: bool) -> None:
    if resume and not checkpoint.exists():
        raise FileError(checkpoint, "no such file, so there is no run to go on with; leave out --resume")
    if checkpoint.exists() and not resume:
        raise FileError(checkpoint, "holds an unfinished run; add --resume, or delete it to start afresh")


def _first_network(start: str | None, prior: str | None, layers: int, width: int, seed: int) -> "Unrolled":
    import palmjax as pj
    from palmjax.cli.tasks.inputs import read_model

    if start is not None:
        return read_model(start)
    if prior == "tv":
        return pj.Unrolled(layers, prior=pj.TV(axes=(0, 1)))
    return pj.Unrolled(layers, prox=prior or "conv", width=width, seed=seed)
