"""Options and pieces of help that several commands share."""

import math
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

import palmjax as pj
from palmjax.cli.runtime.failures import UsageError

Json = Annotated[bool, typer.Option("--json", help="Print the result as one JSON object.")]
Quiet = Annotated[bool, typer.Option("--quiet", "-q", help="Print only notes and errors, and any --json.")]
Force = Annotated[bool, typer.Option("--force", help="For a folder: make every output, whatever is there.")]


def examples(*lines: str) -> str:
    """An epilog for ``--help``. The backspace is Click's mark for a paragraph that must not be rewrapped."""
    return "\b\nExamples:\n" + "\n".join(f"  {line}" for line in lines)


def file(help: str) -> Any:
    return typer.Option(metavar="FILE", help=help)


def output(help: str, metavar: str = "FILE") -> Any:
    return typer.Option("--output", "-o", metavar=metavar, help=help)


def _number(is_valid: Callable[[float], bool], wanted: str) -> Callable[[str], float]:
    def parse(text: str) -> float:
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not (math.isfinite(value) and is_valid(value)):
            raise typer.BadParameter(f"{text} is not {wanted}")
        return value

    return parse


# For ``typer.Option(parser=...)``. Typer's own ranges let NaN through.
ratio = _number(lambda value: 0 < value <= 1, "a number in (0, 1], such as 0.25 for 25 %")
positive = _number(lambda value: value > 0, "a positive number")
non_negative = _number(lambda value: value >= 0, "zero or a positive number")


def number(metavar: str, help: str, parser: Callable[[str], object] = non_negative) -> Any:
    return typer.Option(parser=parser, metavar=metavar, help=help)


def positive_or_auto(text: str) -> float | None:
    return None if text == "auto" else positive(text)


Ratio = Annotated[float, number("R", "Measurements per pixel, in (0, 1].", ratio)]
SchemeName = Literal["scrambled", "hadamard", "fourier", "block", "pixels", "learned"]
Scheme = Annotated[
    SchemeName,
    typer.Option(
        metavar="NAME",
        help="scrambled (a fast random transform), hadamard (a single-pixel camera), fourier, "
        "block (a Gaussian matrix on 32 × 32 blocks), learned (patterns for such blocks that were "
        "trained with the shipped network) or pixels (a random subset).",
    ),
]
Seed = Annotated[int, typer.Option(min=0, max=2**32 - 1, metavar="N", help="Fixes every random choice.")]

Output = Annotated[Path, output("The picture or array to write, or a folder.", "PATH")]
Model = Annotated[
    str | None, typer.Option(metavar="natural|FILE", help="Use a trained network, not total variation.")
]
Mu = Annotated[
    float | None,
    number("M", "More removes more noise. By default, chosen from the data.", positive_or_auto),
]
Tolerance = Annotated[
    float | None,
    number("T", "The relative duality gap to reach.  [default: 0.03]", positive),
]
MaxIter = Annotated[
    int | None, typer.Option(min=1, metavar="N", help="The most steps in each solve.  [default: 2000]")
]
Report = Annotated[Path | None, file("Write a row for each input to this .csv or .json file.")]
Reference = Annotated[
    Path | None,
    typer.Option(metavar="PATH", help="The true image, or a folder of them, for PSNR, RMSE and SSIM."),
]
Calibrate = Annotated[
    bool,
    typer.Option("--calibrate/--no-calibrate", help="Look for faults of the instrument, and correct them."),
]
Figure = Annotated[Path | None, file("Draw the images side by side (.png, .pdf, .svg).")]
Format = Annotated[
    str | None, typer.Option(metavar="SUFFIX", help="For a folder: png, tif, npy, mat and so on.")
]
Noise = Annotated[
    Literal["gaussian", "poisson", "outliers"] | None,
    typer.Option(
        metavar="NAME",
        help="gaussian (the default); poisson, for photon counts; or outliers, for a few gross errors.",
    ),
]


def tuning(model: str | None, **given: Any) -> dict[str, Any]:
    """Those options of total variation that were given, as keywords. None goes with a model."""
    chosen = {name: value for name, value in given.items() if value}
    if model is not None and chosen:
        *first, last = (f"--{name.replace('_', '-')}" for name in given)
        raise UsageError(f"{', '.join(first)} and {last} tune total variation; they do not go with --model")
    return chosen


def fit(noise: str | None, offset: bool = False) -> "pj.fits.Fit":
    """What ``--noise`` names."""
    if noise == "poisson":
        return pj.fits.Poisson()
    return pj.fits.Absolute() if noise == "outliers" else pj.fits.Squares(offset=offset)
