"""``palmjax evaluate``: a model beside the classical solver, on a folder of images."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import palmjax as pj
from palmjax.cli.commands import options
from palmjax.cli.runtime.failures import ExitCode, cause_for
from palmjax.cli.runtime.models import model_files, read_model
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import Row, Terminal, columns, counted

EXAMPLES = options.examples(
    "palmjax evaluate photos/",
    "palmjax evaluate photos/ --model net.safetensors --ratio 0.1 --report scores.csv",
)

_COLUMNS = {"model_psnr": "model PSNR", "model_ssim": "SSIM", "tv_psnr": "TV PSNR", "tv_ssim": "SSIM"}


def evaluate(
    folder: Annotated[Path, typer.Argument(metavar="FOLDER", help="Images that the model has not seen.")],
    model: Annotated[str, typer.Option(metavar="natural|FILE", help="The network to score.")] = "natural",
    ratio: options.Ratio = 0.25,
    scheme: options.Scheme = "scrambled",
    seed: options.Seed = 0,
    report: options.Report = None,
    json: options.Json = False,
    quiet: options.Quiet = False,
) -> None:
    """Score a network and total variation on a folder.

    Each image is measured, recovered both ways, and compared with itself.
    """
    with running(json, quiet) as terminal:
        from palmjax.cli.runtime.folders import find_inputs

        paths, net = find_inputs(folder, "images", terminal), read_model(model)
        if net is not None and net.scope is not None:
            net.scope.check(ratio, scheme)
        if report is not None:
            pj.files.check_output(report, "report", [*paths, *model_files(model)])
        rows: list[Row] = []
        with terminal.progress(f"Scoring {counted(len(paths), 'image')}") as progress:
            for path in paths:
                progress(len(rows) / len(paths), path.name)
                rows.append({"input": path} | _score(path, net, ratio, scheme, seed, terminal))
        if report is not None:
            pj.files.write_report(report, rows)

        scored = [row for row in rows if "error" not in row]
        if scored:
            summary = _summarise(scored)
            named = [*((row["input"].name, row) for row in scored), *summary.items()]
            table = [("image", *_COLUMNS.values()), *((name, *_cells(row)) for name, row in named)]
            settings = {"model": model, "ratio": ratio, "scheme": scheme, "seed": seed}
            terminal.result(settings | summary | {"files": rows}, columns(table))
        for row in rows:
            if "error" in row:
                terminal.error(f"{row['input']}: {row['error']}")
        if len(scored) < len(rows):
            raise typer.Exit(ExitCode.FAILED)


def _score(path: Path, net: Any, ratio: float, scheme: str, seed: int, terminal: Terminal) -> Row:
    """The scores of one image, or why there are none."""
    from palmjax.cli.runtime.results import scores

    try:
        image = pj.files.read_finite_image(path)[0]
        m = pj.sense(image, ratio, scheme=scheme, seed=seed)
        smoothest, report = pj.reconstruct(m, report=True, progress=False)
        terminal.doubts(report, path)
        learned = pj.reconstruct(m, model=net, progress=False)
        results = {"model": scores(learned, image), "tv": scores(smoothest, image)}
    except Exception as error:
        return {"error": cause_for(path, error)}
    return {
        f"{method}_{name}": result[name] for method, result in results.items() for name in ("psnr", "ssim")
    }


def _summarise(rows: Sequence[Row]) -> dict[str, Row]:
    """An image too small for SSIM counts only for PSNR."""
    found = {key: [row[key] for row in rows if row[key] is not None] for key in _COLUMNS}
    return {
        name: {key: combine(values) if values else None for key, values in found.items()}
        for name, combine in (("mean", statistics.fmean), ("worst", min))
    }


def _cells(row: Row) -> list[str]:
    return ["-" if row[key] is None else f"{row[key]:.{2 if 'psnr' in key else 4}f}" for key in _COLUMNS]
