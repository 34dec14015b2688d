"""``palmjax evaluate``: a model beside the classical solver, on a folder of images."""

import statistics
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from palmjax.cli.commands import options
from palmjax.cli.runtime.failures import ExitCode, cause_for
from palmjax.cli.runtime.running import running
from palmjax.cli.runtime.terminal import columns, counted

if TYPE_CHECKING:
    from palmjax.cli.runtime.jobs import Row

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
        from palmjax.cli.tasks.inputs import find_images, read_model
        from palmjax.files.reports import check_report_output, write_report

        paths, net = find_images([folder], terminal), read_model(model)
        if net.scope is not None:
            net.scope.check(ratio, scheme)
        if report is not None:
            check_report_output(report, paths)
        rows = []
        with terminal.progress(f"Scoring {counted(len(paths), 'image')}", len(paths)) as advance:
            for path in paths:
                rows.append({"input": path} | _score(path, net, ratio, scheme, seed))
                advance(detail=path.name)
        if report is not None:
            write_report(report, rows)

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


def _score(path: Path, net: Any, ratio: float, scheme: str, seed: int) -> "Row":
    """The scores of one image, or why there are none."""
    import palmjax as pj
    from palmjax.cli.tasks.pictures import read_finite_image, scores

    try:
        image = read_finite_image(path)
        m = pj.sense(image, ratio, scheme=scheme, seed=seed)
        results = {
            "model": scores(pj.reconstruct(m, model=net), image),
            "tv": scores(pj.reconstruct(m), image),
        }
    except Exception as error:
        return {"error": cause_for(path, error)}
    return {
        f"{method}_{name}": result[name] for method, result in results.items() for name in ("psnr", "ssim")
    }


def _summarise(rows: Sequence["Row"]) -> dict[str, "Row"]:
    """An image too small for SSIM counts only for PSNR."""
    found = {key: [row[key] for row in rows if row[key] is not None] for key in _COLUMNS}
    return {
        name: {key: combine(values) if values else None for key, values in found.items()}
        for name, combine in (("mean", statistics.fmean), ("worst", min))
    }


def _cells(row: "Row") -> list[str]:
    return ["-" if row[key] is None else f"{row[key]:.{2 if 'psnr' in key else 4}f}" for key in _COLUMNS]
