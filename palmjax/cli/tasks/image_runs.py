"""Running a `Reconstruction` on a file or a folder, and giving the result in words and as a figure."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.jobs import Job, Loaded, Row, run_file, run_folder
from palmjax.cli.runtime.terminal import Terminal, columns
from palmjax.cli.tasks.figures import Panel, check_figure_output, score_caption, write_panels
from palmjax.cli.tasks.images import (
    ListFolder,
    Reconstruction,
    folder_suffix,
    inputs_in,
    method_of,
    references_in,
    report_lines,
)
from palmjax.cli.tasks.pictures import black_and_white, describe_shape, shown_range
from palmjax.core.types import Shape
from palmjax.files.folders import holds_several, list_images


class Outputs(NamedTuple):
    """The options that say what to write and what to score against."""

    output: Path
    reference: Path | None
    figure: Path | None
    format: str | None
    force: bool
    report: Path | None


def run_images(
    task: Reconstruction,
    source: Path,
    list_folder: ListFolder,
    wanted: Outputs,
    terminal: Terminal,
) -> list[Row]:
    output, reference, figure, format, force, report = wanted
    if source.is_dir() or (list_folder is list_images and holds_several(source)):
        if figure is not None:
            raise UsageError(f"--figure needs one picture, such as {source.name}:1, not a stack")
        suffix = folder_suffix(format) if format else task.instrument.suffix
        listing = inputs_in(source, list_folder, task.instrument.files, output)
        task = replace(task, find_reference=references_in(reference, output))
        _ = task.model  # a bad name is an error of the command, not of each file
        return run_folder(task, listing, output, suffix, force=force, report=report, terminal=terminal)
    task, job = replace(task, find_reference=lambda _: reference), Job(source, output)
    if figure is not None:
        check_figure_output(figure, task.inputs(job), [output])
    row, loaded, result = run_file(task, job, report, terminal)
    image = task.picture(loaded, result)
    if figure is not None:
        _draw(figure, task, loaded, image, row)
    terminal.result(row, _describe(row, image.shape, figure))
    return [row]


def _describe(row: Row, shape: Shape, figure: Path | None) -> list[str]:
    lines = [
        ("image", f"{describe_shape(shape)}, measured at {100 * row['ratio']:.3g} %"),
        *report_lines(row),
        ("time", f"{row['seconds']:.1f} s"),
    ]
    if "psnr" in row:
        lines += [("PSNR", f"{row['psnr']:.2f} dB"), ("RMSE", f"{row['rmse']:.4g}")]
        lines.append(("SSIM", "needs 11 × 11 pixels" if row["ssim"] is None else f"{row['ssim']:.4f}"))
    return columns([*lines, ("wrote", f"{row['output']}" + (f" and {figure}" if figure else ""))])


def _draw(path: Path, task: Reconstruction, loaded: Loaded, image: np.ndarray, row: Row) -> None:
    reference, title = loaded.reference, method_of(row)[0].upper() + method_of(row)[1:]
    panels = [] if reference is None else [Panel(reference, "Reference")]
    panels.append(task.instrument.raw_panel(loaded.data))
    panels.append(Panel(image, title, "" if reference is None else score_caption(row)))
    if reference is None and task.instrument.files:
        write_panels(path, panels, shown_range(image))
    else:
        write_panels(path, panels, black_and_white(image if reference is None else reference))
