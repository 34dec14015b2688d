"""``palmjax mri``: from k-space to an image."""

import time
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal

import typer

from palmjax.cli.commands import options
from palmjax.cli.runtime.failures import ExitCode, UsageError
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import Terminal, columns

if TYPE_CHECKING:
    from palmjax.files.kspace import Convention
    from palmjax.mri.layout import Layout

EXAMPLES = options.examples(
    "palmjax mri kspace.npy -o image.npy",
    "palmjax mri kspace.cfl -o image.cfl --maps maps.cfl --prior wavelet",
    "palmjax mri knee.h5 -o slices.png",
    "palmjax mri scan.mat:kdata -o image.mat --axes xyzc",
)

PriorName = Literal["tv", "wavelet", "tv+wavelet"]


def mri(
    source: Annotated[
        Path, typer.Argument(metavar="KSPACE", help="Cartesian k-space, zero where not sampled.")
    ],
    output: Annotated[
        Path,
        typer.Option("--output", "-o", metavar="FILE", help="An array for the complex image, or a picture."),
    ],
    maps: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Coil maps. By default they are estimated by ESPIRiT.")
    ] = None,
    axes: Annotated[
        str | None,
        typer.Option(
            metavar="LETTERS",
            help="One letter for each axis of the file: c for coils, s for slices, x, y and z for k-space. "
            "BART and fastMRI files need none.",
        ),
    ] = None,
    uncentred: Annotated[
        bool, typer.Option("--uncentred", "--uncentered", help="The origin of k-space is at index 0.")
    ] = False,
    prior: Annotated[
        PriorName | None, typer.Option(metavar="NAME", help="tv (the default), wavelet or tv+wavelet.")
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
    model: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Use a trained network, not a prior.")
    ] = None,
    tol: Annotated[
        float, typer.Option(parser=options.positive, metavar="T", help="The relative duality gap to reach.")
    ] = 1e-2,
    max_iter: Annotated[int, typer.Option(min=1, metavar="N", help="The most steps for each slice.")] = 3000,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Reconstruct undersampled MRI k-space.

    It takes one coil or many; a slice, a stack or a volume. An array gets the complex image on the data's own
    scale, for a centred, orthonormal FFT. A picture gets its magnitude,
    with the brightest pixel white and slices side by side.
    """
    if model is not None and (prior is not None or mu is not None):
        raise UsageError("--prior and --mu tune the solver; they do not go with --model")
    with running(json, quiet) as terminal:
        import numpy as np

        import palmjax as pj
        from palmjax.files.arrays import check_array_output
        from palmjax.files.kspace import read_kspace, read_maps
        from palmjax.mri.reconstruction import choose_method, shortfall
        from palmjax.mri.scan import as_scan, each_slice

        check_array_output(output, [path for path in (source, maps, model) if path is not None])
        net = None if model is None else pj.load(model)
        method = choose_method(prior, mu or "auto", nonneg, net, tol, max_iter)
        kspace, convention = read_kspace(source)
        layout = _read_axes(
            kspace, axes, convention, terminal, has_maps=maps is not None, centred=not uncentred
        )
        _check_fits(output, layout)
        given = None if maps is None else read_maps(maps, layout.axes, layout.shape)

        start = time.perf_counter()
        stack, _ = as_scan(kspace, given, None, layout.axes, centred=not uncentred)
        with terminal.progress("Reconstructing", layout.slices if layout.slices > 1 else None) as advance:

            def counted(scan: Any) -> Any:
                result = method(scan)
                result.image.block_until_ready()
                advance()
                return result

            result = each_slice(counted, stack)
        seconds = time.perf_counter() - start
        _write(output, result.image, layout, convention)

        solved = np.isfinite(result.mu)
        row = {
            "source": source,
            "output": output,
            "axes": layout.axes,
            "shape": layout.grid,
            "slices": layout.slices,
            "coils": layout.coils,
            "ratio": stack.mask.mean(),
            "maps": maps or ("estimated" if layout.coils > 1 else None),
            "method": (prior or "tv") if solved.any() else "network" if result.iterations.any() else "plain",
            "mu": np.median(result.mu[solved]) if solved.any() else None,
            "iterations": result.iterations.max(),
            "converged": not result.status.any(),
            "seconds": seconds,
        }
        terminal.result(row, _describe(row, layout))
        if message := shortfall(result):
            terminal.note(f"{message}; the image is written all the same. Raise --max-iter, or loosen --tol")
            raise typer.Exit(ExitCode.NOT_CONVERGED)


def _read_axes(
    kspace: Any,
    axes: str | None,
    convention: "Convention | None",
    terminal: Terminal,
    *,
    has_maps: bool,
    centred: bool,
) -> "Layout":
    """Follow the option, or else the file's convention, or else the data; and say how a stack was read."""
    from palmjax.mri.evidence import behaves_as_coils, infer_axes, short_axis
    from palmjax.mri.layout import Layout

    if axes is not None:
        return Layout.checked(axes, kspace.shape)
    if convention is None:
        axes, reason = infer_axes(kspace, has_coils=has_maps, centred=centred, option="--axes ")
    else:
        axes, reason = convention.axes, f"that is {convention.owner}'s convention"
    layout = Layout.checked(axes, kspace.shape)
    if layout.coils > 1 or layout.slices > 1 or len(layout.grid) > 2:
        terminal.note(f"read as {layout} (--axes {axes}), since {reason}")
    axis = short_axis(kspace.shape)
    if layout.coils == 1 and axis is not None and behaves_as_coils(kspace, axis, centred=centred):
        terminal.note(
            f"yet axis {axis} behaves as coils do; if so, give --axes {axes[:axis]}c{axes[axis + 1 :]}"
        )
    return layout


def _format(output: Path) -> str:
    from palmjax.files.arrays import format_of
    from palmjax.files.names import split_name

    return format_of(split_name(output)[0]).module


def _check_fits(output: Path, layout: "Layout") -> None:
    if _format(output) in ("text", "mtx") and (layout.slices > 1 or len(layout.grid) > 2):
        raise UsageError(f"{output} can hold only one slice; use .npy, .mat, .h5 or .cfl")


def _write(output: Path, images: Any, layout: "Layout", convention: "Convention | None") -> None:
    """``images`` has the slices first."""
    import numpy as np

    from palmjax.cli.tasks.pictures import side_by_side
    from palmjax.files.arrays import write_array
    from palmjax.files.kspace import arrange_image

    if _format(output) != "picture":
        image = arrange_image(output, layout.without_coils.scatter(images), layout.axes, convention)
        write_array(output, image.squeeze() if _format(output) in ("text", "mtx") else image)
        return
    magnitudes = np.abs(images)
    if len(layout.grid) == 3:  # Cut a volume across its shortest axis.
        magnitudes = np.concatenate(np.moveaxis(magnitudes, 1 + int(np.argmin(layout.grid)), 1))
    write_array(output, side_by_side(magnitudes) / (magnitudes.max() or 1))


def _describe(row: dict[str, Any], layout: "Layout") -> list[str]:
    method = {"plain": "inverse FFT, as k-space is fully sampled"}.get(row["method"], row["method"])
    if row["mu"] is not None:
        median, most = ("median ", "up to ") if layout.slices > 1 else ("", "")
        method += f", {median}mu {row['mu']:.3g}, {most}{row['iterations']:,} iterations"
    lines = [
        ("k-space", f"{layout}, sampled at {100 * row['ratio']:.3g} %"),
        ("coil maps", row["maps"]),
        ("method", method),
        ("time", f"{row['seconds']:.1f} s"),
        ("wrote", row["output"]),
    ]
    return columns([line for line in lines if line[1] is not None])
