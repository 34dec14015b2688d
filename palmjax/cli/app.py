"""The list of commands, and the way from a command line to an exit status."""

import os
import sys
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from palmjax.cli.commands import ct, deblur, demo, evaluate, mri, reconstruct, sense, solve, train
from palmjax.cli.commands.options import examples
from palmjax.cli.runtime.failures import ExitCode, explain
from palmjax.cli.runtime.flags import speak_as
from palmjax.cli.runtime.stamps import Stamping
from palmjax.cli.runtime.terminal import Terminal

# Plain help, because Rich's would double the time to start.
app = typer.Typer(
    add_completion=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print(f"palmjax {version('palmjax')} (jax {version('jax')})")
        raise typer.Exit


@app.callback(
    epilog=examples(
        "palmjax demo",
        "palmjax sense photo.png -o photo.npz --ratio 0.25",
        "palmjax reconstruct photo.npz -o out.png --reference photo.png",
        "palmjax solve A.mat b.csv -o x.npy --mu 0.01",
        "palmjax solve --help",
    )
)
def _palmjax(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    """Compressive sensing: recover images and sparse signals from few measurements."""


app.command(epilog=demo.EXAMPLES)(demo.demo)
app.command(epilog=sense.EXAMPLES, cls=Stamping)(sense.sense)
app.command(epilog=reconstruct.EXAMPLES, cls=Stamping)(reconstruct.reconstruct)
app.command(epilog=deblur.EXAMPLES, cls=Stamping)(deblur.deblur)
app.command(epilog=ct.EXAMPLES, cls=Stamping)(ct.ct)
app.command(epilog=solve.EXAMPLES)(solve.solve)
app.command(epilog=mri.EXAMPLES, cls=mri.Command)(mri.mri)
app.command(epilog=train.EXAMPLES)(train.train)
app.command(epilog=evaluate.EXAMPLES)(evaluate.evaluate)


def run(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status. Whatever goes wrong becomes one line on stderr."""
    try:
        command: Any = typer.main.get_command(app)
        speak_as(command.commands.get(arguments[0]) if arguments else None, arguments)
        status = command.main(list(arguments) or ["--help"], prog_name="palmjax", standalone_mode=False)
        sys.stdout.flush()
    except KeyboardInterrupt:
        status = ExitCode.INTERRUPTED
    except BrokenPipeError:  # The reader has seen enough, as `head` does.
        status = ExitCode.FAILED
    except Exception as error:
        if os.environ.get("PALMJAX_TRACEBACK"):
            raise
        message, status = explain(error)
        Terminal().error(message)
    if status == ExitCode.INTERRUPTED:
        Terminal().error("interrupted")
    return int(status or 0)
