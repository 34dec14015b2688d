"""``palmjax mri``: from k-space to an image."""

import itertools
import math
import re
import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer
from typer.core import TyperCommand

from palmjax.cli.commands import options
from palmjax.cli.runtime.failures import ExitCode, UsageError
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import columns

if TYPE_CHECKING:
    from palmjax.cli.tasks.kspace import Loaded
    from palmjax.mri.methods import Result
    from palmjax.mri.recipe import Recipe

EXAMPLES = options.examples(
    "palmjax mri kspace.npy -o image.npy",
    "palmjax mri kspace.cfl -o image.cfl --maps maps.cfl --prior wavelet",
    "palmjax mri spokes.cfl -o image.cfl --trajectory traj.cfl",
    "palmjax mri raw.h5 -o image.nii.gz",
    "palmjax mri scan.mat:kdata -o image.mat --axes xyct",
)

PriorName = Literal[
    "tv", "wavelet", "time", "lowrank", "tv+wavelet", "tv+time", "tv+lowrank", "wavelet+time",
    "wavelet+lowrank", "time+lowrank", "tv+wavelet+time", "tv+wavelet+lowrank", "tv+time+lowrank",
    "wavelet+time+lowrank", "tv+wavelet+time+lowrank",
]  # fmt: skip


class Command(TyperCommand):
    """Lets ``--shape`` take two numbers or three, as the parser has no option of variable length."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        if "--shape" in args:
            start = args.index("--shape") + 1
            if sizes := list(itertools.takewhile(str.isdecimal, args[start : start + 3])):
                args = [*args[:start], ",".join(sizes), *args[start + len(sizes) :]]
        return super().parse_args(ctx, args)


def _sizes(text: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[1-9]\d*([,x: ][1-9]\d*){1,2}", text):
        raise UsageError(f"--shape takes two or three positive whole numbers, not {text!r}")
    return tuple(map(int, re.findall(r"\d+", text)))


def _file(help: str) -> Any:
    return typer.Option(metavar="FILE", help=help)


def mri(
    source: Annotated[
        Path, typer.Argument(metavar="KSPACE", help="k-space, zero where not sampled; or an ISMRMRD file.")
    ],
    output: Annotated[
        Path,
        typer.Option(
            "--output",
            "-o",
            metavar="FILE",
            help="An array for the complex image; a picture or NIfTI for its magnitude.",
        ),
    ],
    axes: Annotated[
        str | None,
        typer.Option(
            metavar="LETTERS",
            help="One letter for each axis of the file: c for coils, s for slices, e for echoes, "
            "t for frames, x, y and z for k-space, k for samples on a trajectory. "
            "BART, fastMRI and ISMRMRD files need none.",
        ),
    ] = None,
    mask: Annotated[
        Path | None, _file("1 where k-space was sampled. By default, where it is not zero.")
    ] = None,
    centred: Annotated[
        bool | None,
        typer.Option(
            "--centred/--uncentred",
            "--centered/--uncentered",
            help="The origin of k-space is in its middle, or at index 0. By default it must look centred.",
        ),
    ] = None,
    trajectory: Annotated[
        Path | None, _file("The place of each sample of a radial, spiral or other scan.")
    ] = None,
    shape: Annotated[
        str | None,
        typer.Option(metavar="H W [D]", help="The size of the image. By default the trajectory tells it."),
    ] = None,
    units: Annotated[
        Literal["fov", "pixel", "radians"] | None,
        typer.Option(
            metavar="NAME",
            help="Of any trajectory: fov for cycles per field of view, pixel for ±0.5, radians for ±π. "
            "By default its reach tells them.",
        ),
    ] = None,
    encoding: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", help="Of an ISMRMRD file with images in several: which, from 0."),
    ] = None,
    maps: Annotated[Path | None, _file("Coil maps. By default they are estimated by ESPIRiT.")] = None,
    save_maps: Annotated[Path | None, _file("Also write the coil maps.")] = None,
    sets: Annotated[
        int,
        typer.Option(min=1, metavar="N", help="Sets of maps: 2 for an object larger than the field of view."),
    ] = 1,
    noise: Annotated[
        str | None,
        typer.Option(
            metavar="FILE|auto|white",
            help="A noise scan or covariance to whiten the coils by. By default a raw file's own, or else an "
            "estimate from k-space, unless --mu is given.",
        ),
    ] = None,
    coils: Annotated[
        int | None,
        typer.Option(min=1, metavar="N", help="Compress to so many virtual coils."),
    ] = None,
    prior: Annotated[
        PriorName | None,
        typer.Option(
            metavar="NAME",
            help="tv, wavelet, and across frames time or lowrank; or several, in that order, joined by +. "
            "The default is tv, or tv+time for frames.",
        ),
    ] = None,
    mu: Annotated[
        float | None,
        typer.Option(
            parser=options.positive_or_auto,
            metavar="auto|M",
            help="The weight of the prior; more is smoother. By default it suits the scale and the noise.",
        ),
    ] = None,
    nonneg: Annotated[bool, typer.Option("--nonneg", help="Find a real, non-negative image.")] = False,
    model: options.Model = None,
    tol: Annotated[
        float,
        typer.Option(parser=options.positive, metavar="T", help="The relative duality gap to reach."),
    ] = 1e-2,
    max_iter: Annotated[int, typer.Option(min=1, metavar="N", help="The most steps for each slice.")] = 3000,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Reconstruct undersampled MRI k-space.

    It takes any trajectory; one coil or many; slices, volumes, echoes and frames. An array gets the complex
    image on the data's own scale, for a centred, orthonormal FFT. A picture gets its magnitude,
    with the brightest pixel white and slices side by side.
    """
    if model is not None and (prior is not None or mu is not None):
        raise UsageError("--prior and --mu tune the solver; they do not go with --model")
    sizes = None if shape is None else _sizes(shape)
    with running(json, quiet) as terminal:
        from palmjax.cli.tasks import kspace, kspace_outputs
        from palmjax.cli.tasks.inputs import read_model
        from palmjax.files.kspace import bart_name, read_dense
        from palmjax.mri.recipe import Recipe, shortfall

        source, noise_file = bart_name(source), None if noise in (None, "auto", "white") else Path(str(noise))
        files = maps, mask, trajectory, noise_file = [
            path and bart_name(path) for path in (maps, mask, trajectory, noise_file)
        ]
        output, save_maps = kspace_outputs.checked_names(
            output, save_maps, source, [*files, Path(model) if model else None]
        )
        net, given = (
            None if model is None else read_model(model),
            noise if noise_file is None else read_dense(noise_file),
        )
        try:
            recipe = Recipe.checked(prior, mu or "auto", nonneg, net, tol, max_iter, given, coils, sets)
        except ValueError as error:
            raise UsageError(str(error)) from None
        request = kspace.Request(source, maps, mask, trajectory, axes, sizes, units, centred, encoding)
        scan = kspace.load(request, recipe, terminal)
        if noise is None and scan.raw is not None and scan.raw.noise is not None:
            recipe = recipe._replace(noise=scan.raw.noise)
        kspace_outputs.check_fits(output, scan, sets)

        start, count = time.perf_counter(), scan.layout.slices * scan.layout.echoes
        if save_maps is not None:
            scan = kspace.with_all_maps(scan, sets)
            kspace_outputs.write_maps(save_maps, scan)
        with terminal.progress("Reconstructing", count if count > 1 else None) as advance:

            def finished(result: "Result") -> None:
                result.image.block_until_ready()
                advance()

            result = recipe.run(scan.stack, finished)
        seconds = time.perf_counter() - start
        kspace_outputs.write_images(output, result.image, scan)

        row = {"source": source, "output": output} | _facts(scan, maps, recipe, result) | {"seconds": seconds}
        terminal.result(row, _describe(row, scan))
        if message := shortfall(result):
            terminal.note(f"{message}; the image is written all the same. Raise --max-iter, or loosen --tol")
            raise typer.Exit(ExitCode.NOT_CONVERGED)


def _facts(scan: "Loaded", maps: Path | None, recipe: "Recipe", result: "Result") -> dict[str, Any]:
    import numpy as np

    layout, solved, points = scan.layout, np.isfinite(result.mu), scan.stack.points
    unsolved = "network" if result.iterations.any() else "plain"
    return {
        "axes": scan.axes,
        "shape": layout.grid,
        "slices": layout.images,
        "echoes": layout.echoes,
        "frames": layout.frames,
        "coils": layout.coils,
        "sets": recipe.sets,
        "samples": None if points is None else points.shape[3],
        "ratio": scan.stack.mask.sum() / layout.images / math.prod(layout.grid),
        "maps": maps or ("estimated" if layout.coils > 1 else None),
        "method": recipe.name(layout.frames) if solved.any() else unsolved,
        "mu": np.median(result.mu[solved]) if solved.any() else None,
        "iterations": result.iterations.max(),
        "converged": not result.status.any(),
    }


def _describe(row: dict[str, Any], scan: "Loaded") -> list[str]:
    layout = scan.layout
    method = {"plain": "inverse FFT, as k-space is fully sampled"}.get(row["method"], row["method"])
    if row["mu"] is not None:
        median, most = ("median ", "up to ") if layout.slices * layout.echoes > 1 else ("", "")
        method += f", {median}mu {row['mu']:.3g}, {most}{row['iterations']:,} iterations"
    sampling = (
        f"{row['samples']:,} samples an image" if row["samples"] else f"sampled at {100 * row['ratio']:.3g} %"
    )
    lines = [
        ("k-space", f"{layout}, {sampling}"),
        ("coil maps", row["maps"]),
        ("method", method),
        ("time", f"{row['seconds']:.1f} s"),
        ("wrote", row["output"]),
    ]
    return columns([line for line in lines if line[1] is not None])
