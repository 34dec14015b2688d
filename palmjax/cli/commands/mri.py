"""``palmjax mri``: from k-space to an image."""

import itertools
import re
import time
from pathlib import Path
from typing import Annotated, Any, Literal

import typer
from typer.core import TyperCommand

import palmjax as pj
from palmjax.cli.commands import options
from palmjax.cli.commands.options import file
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.models import model_files, read_model
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import Lines, columns

EXAMPLES = options.examples(
    "palmjax mri kspace.npy -o image.npy",
    "palmjax mri kspace.cfl -o image.cfl --maps maps.cfl --prior wavelet",
    "palmjax mri spokes.cfl -o image.cfl --trajectory traj.cfl",
    "palmjax mri raw.h5 -o image.nii.gz",
    "palmjax mri scan.mat:kdata -o image.mat --axes xyct",
)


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


def _prior(text: str) -> str:
    if not set(text.split("+")) <= set(known := ("tv", "wavelet", "time", "lowrank")):
        raise typer.BadParameter(f"{text!r} is not one of {', '.join(known)}, or several joined by +")
    return text


def _named(metavar: str, help: str, **more: Any) -> Any:
    return typer.Option(metavar=metavar, help=help, **more)


def mri(
    source: Annotated[
        Path, typer.Argument(metavar="KSPACE", help="k-space, zero where not sampled; or an ISMRMRD file.")
    ],
    output: Annotated[Path, options.output("An array for the image; a picture or NIfTI for its magnitude.")],
    axes: Annotated[
        str | None,
        _named(
            "LETTERS",
            "One letter for each axis of the file: c for coils, s for slices, e for echoes, t for frames, "
            "x, y and z for k-space, k for samples on a trajectory. BART, fastMRI and ISMRMRD need none.",
        ),
    ] = None,
    mask: Annotated[Path | None, file("1 where k-space was sampled. By default, where it is not 0.")] = None,
    centred: Annotated[
        bool | None,
        typer.Option(
            "--centred/--uncentred",
            "--centered/--uncentered",
            help="The origin of k-space is in its middle, or at index 0. By default it must look centred.",
        ),
    ] = None,
    trajectory: Annotated[Path | None, file("The place of each sample, as of a radial scan.")] = None,
    shape: Annotated[str | None, _named("H W [D]", "The image's size. By default the trajectory's.")] = None,
    units: Annotated[
        Literal["fov", "pixel", "radians"] | None,
        _named(
            "NAME",
            "Of any trajectory: fov for cycles per field of view, pixel for ±0.5, radians for ±π. "
            "By default its reach tells them.",
        ),
    ] = None,
    encoding: Annotated[int | None, _named("N", "Which of an ISMRMRD file's, from 0.", min=0)] = None,
    maps: Annotated[Path | None, file("Coil maps. By default they are estimated by ESPIRiT.")] = None,
    save_maps: Annotated[Path | None, file("Also write the coil maps.")] = None,
    sets: Annotated[int, _named("N", "Of maps: 2 for an object larger than the field of view.", min=1)] = 1,
    calibrate: options.Calibrate = True,
    noise: Annotated[
        str | None,
        _named(
            "FILE|auto|white",
            "A noise scan or covariance to whiten the coils by. By default a raw file's own, or else an "
            "estimate from k-space, unless --mu is given.",
        ),
    ] = None,
    coils: Annotated[int | None, _named("N", "Compress to so many virtual coils.", min=1)] = None,
    prior: Annotated[
        str | None,
        _named(
            "NAME",
            "tv, wavelet, and across frames time or lowrank; or several joined by +. "
            "The default is tv, or tv+time for frames.",
            parser=_prior,
        ),
    ] = None,
    mu: Annotated[
        float | None,
        options.number("auto|M", "The weight of the prior; more is smoother.", options.positive_or_auto),
    ] = None,
    nonneg: Annotated[bool, typer.Option("--nonneg", help="Find a real, non-negative image.")] = False,
    model: options.Model = None,
    tol: Annotated[float, options.number("T", "The relative duality gap to reach.", options.positive)] = 1e-2,
    max_iter: Annotated[int, _named("N", "The most steps for each slice.", min=1)] = 3000,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Reconstruct undersampled MRI k-space.

    It takes any trajectory; one coil or many; slices, volumes, echoes and frames. An array gets the complex
    image on the data's own scale, for a centred, orthonormal FFT. A picture gets its magnitude,
    with the brightest pixel white and slices side by side.
    """
    tuning = options.tuning(model, prior=prior, mu=mu)
    if coils is not None and coils < sets:
        raise UsageError(f"--coils must be at least {sets}, the number of sets")
    sizes = None if shape is None else _sizes(shape)
    with running(json, quiet) as terminal:
        from palmjax.cli.runtime import results

        net = read_model(model)
        scan = pj.mri.read(
            source,
            axes=axes,
            mask=mask,
            centred=centred,
            trajectory=trajectory,
            shape=sizes,
            units=units,
            maps=maps,
            sets=sets,
            noise=noise,
            encoding=encoding,
            has_coils=coils is not None,
        )
        layout = scan.layout
        if scan.reason and not scan.samples and (layout.coils * layout.images > 1 or len(layout.grid) > 2):
            terminal.note(f"read as {layout} (--axes {scan.axes}), since {scan.reason}")
        pj.mri.check_output(output, like=scan, maps=save_maps, inputs=model_files(model))

        start = time.perf_counter()
        with terminal.progress("Reconstructing") as progress:
            if save_maps is not None:
                pj.mri.write_maps(
                    save_maps, scan.maps if maps else pj.mri.coil_maps(scan, calibrate=calibrate), like=scan
                )
            image, report = pj.mri.reconstruct(
                scan,
                virtual_coils=coils,
                calibrate=calibrate,
                nonneg=nonneg,
                model=net,
                tol=tol,
                max_iter=max_iter,
                report=True,
                progress=progress,
                **tuning,
            )
        seconds = time.perf_counter() - start
        output = pj.mri.write(output, image, like=scan)

        prior = prior or ("tv+time" if layout.frames > 1 else "tv")
        row = {
            "source": scan.origin.files[0],
            "output": output,
            "axes": layout.axes,
            "shape": layout.grid,
            "slices": layout.images,
            "echoes": layout.echoes,
            "frames": layout.frames,
            "coils": layout.coils,
            "sets": sets,
            "samples": scan.samples,
            "ratio": scan.ratio,
            "maps": maps or ("estimated" if layout.coils > 1 else None),
            "method": {"solver": prior, "network": "network", "direct": "plain"}[report.method],
            **{name: getattr(report, name) for name in ("mu", "iterations", "converged", "holdout", "noise")},
            **results.calibration(report),
            "warnings": terminal.doubts(report),
            "seconds": seconds,
        }
        terminal.result(
            row, _describe(row, str(layout), results.corrections(report), is_stack=report.slices is not None)
        )


def _describe(row: dict[str, Any], kspace: str, corrections: Lines, *, is_stack: bool) -> list[str]:
    method = {"plain": "inverse FFT, as k-space is fully sampled"}.get(row["method"], row["method"])
    if row["mu"] is not None:
        median, most = ("median ", "up to ") if is_stack else ("", "")
        method += f", {median}mu {row['mu']:.3g}, {most}{row['iterations']:,} iterations"
    sampling = (
        f"{row['samples']:,} samples an image" if row["samples"] else f"sampled at {100 * row['ratio']:.3g} %"
    )
    held_out = row["holdout"] is not None
    lines = [
        ("k-space", f"{kspace}, {sampling}"),
        ("coil maps", row["maps"]),
        *corrections,
        ("method", method),
        ("noise", held_out and f"about {row['noise']:.3g} in each measurement"),
        ("held out", held_out and f"predicted to {row['holdout']:.3f} of their spread"),
        ("time", f"{row['seconds']:.1f} s"),
        ("wrote", row["output"]),
    ]
    return columns([line for line in lines if line[1]])
