"""What ``palmjax ct`` does with each scan."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmjax.cli.runtime.jobs import Job, Loaded, Row, check_report
from palmjax.cli.runtime.terminal import Terminal, columns, counted
from palmjax.cli.tasks.figures import Panel, check_figure_output, write_panels
from palmjax.cli.tasks.images import report_lines, reported
from palmjax.cli.tasks.inputs import model_files, read_model
from palmjax.cli.tasks.pictures import binned, holds_only_fractions, save_image, shown_range, side_by_side
from palmjax.core.placement import Devices
from palmjax.core.processes import check_agreement, is_leader
from palmjax.ct.axis import find_centre
from palmjax.ct.correction import Sinograms, from_counts, screened
from palmjax.ct.slices import reconstruct_slices
from palmjax.files.arrays import PICTURE, check_array_output, format_named, write_array
from palmjax.files.errors import FileError, warn
from palmjax.files.images import Look
from palmjax.files.limits import check_size, dense_bytes
from palmjax.files.reports import write_report
from palmjax.files.tomography import Projections, read_frames, read_projections, read_real, write_stack
from palmjax.files.values import finite
from palmjax.imaging.reconstruct import Recovery
from palmjax.ops.base import Operator
from palmjax.ops.physics.radon import Radon, looks_like_degrees

_WORKING_BYTES_PER_PIXEL = 128


class Prepared(NamedTuple):
    """A scan as the solver takes it. ``centre`` is in binned detectors."""

    sinograms: Sinograms
    angles: np.ndarray
    centre: np.ndarray


def _evident_units(angles: np.ndarray) -> str | None:
    """No scan spans only 6°, or fourteen turns unless in golden steps. Radians are never round numbers."""
    if np.abs(angles).max() <= 2.001 * np.pi:
        return "radians"
    if np.allclose(angles, angles.round(1), rtol=0, atol=1e-4):
        return "degrees"
    if looks_like_degrees(angles):
        return "degrees" if np.ptp(angles) > 85 else None
    return "radians" if np.abs(angles).max() > 4.001 * np.pi else None


@dataclass(frozen=True)
class Tomography:
    """The `Task` of reconstructing every slice of a scan."""

    angles: Path | None
    units: str | None
    white: Path | None
    dark: Path | None
    centre: float | None
    slices: tuple[int, int] | None
    binning: int
    mu: float | None
    limits: Mapping[str, float]
    devices: Devices
    model: str | None = None
    title: str = "Reconstructing"
    is_batched: bool = False

    @property
    def files(self) -> list[Path]:
        return [path for path in (self.angles, self.white, self.dark) if path is not None]

    def _radians(self, source: Path, scan: Projections) -> np.ndarray:
        if self.angles is not None:
            angles = read_real(self.angles).squeeze()
            source, units = self.angles, self.units
        elif scan.angles is not None:
            angles, units = scan.angles, self.units or scan.units
        else:
            raise FileError(source, "holds no angles; give them with --angles FILE")
        if angles.ndim != 1:
            raise FileError(source, f"must hold a list of angles, but they have shape {angles.shape}")
        finite(source, angles)
        largest = float(np.abs(angles).max())
        if (units := units or _evident_units(angles)) is None:
            raise FileError(source, f"its angles reach {largest:.4g}, in degrees or radians; give --units")
        if units == "radians" and looks_like_degrees(angles):
            raise FileError(
                source,
                f"its angles reach {largest:.4g}, which looks like degrees; give --units degrees",
            )
        if units == "degrees" and np.ptp(angles) < 2.001 * np.pi and self.units is None:
            raise FileError(
                source,
                f"its angles span only {np.ptp(angles):.3g} degrees, which looks like radians; give --units",
            )
        return (np.deg2rad(angles) if units == "degrees" else angles) % (2 * np.pi)

    def _line_integrals(self, source: Path, scan: Projections, views: int) -> np.ndarray:
        data, white, dark = scan[:3]
        white, dark = (
            own if path is None else read_frames(path).data
            for own, path in ((white, self.white), (dark, self.dark))
        )
        if len(data) != views and data.shape[1:] == (1, views) and white is None:
            data = data.T  # Only its columns are as many as the angles.
        if len(data) != views:
            raise FileError(source, f"has {len(data)} views, but there are {views} angles")
        for name, frames in (("white", white), ("dark", dark)):
            if (
                frames is not None
                and frames.shape[1:] != data.shape[1:]
                and frames[:, 0].shape != data.shape[1:]
            ):
                raise FileError(
                    source,
                    f"has frames of shape {data.shape[1:]}, but its {name} ones have {frames.shape[1:]}",
                )
        start, stop = self.slices or (0, data.shape[1])
        if not start < stop <= data.shape[1]:
            raise FileError(
                source, f"has {data.shape[1]} slices, so --slices {start} {stop} is not within it"
            )
        if white is None:
            if dark is not None or np.nanmedian(data[..., [0, -1]]) > np.nanmean(data) > 0:
                raise FileError(
                    source, "is brightest at its edges, as counts are; give the open beam with --white FILE"
                )
            return data[:, start:stop]

        def chosen(frames: np.ndarray) -> np.ndarray:
            return frames.reshape(-1, *data.shape[1:])[:, start:stop]

        return from_counts(chosen(data), chosen(white), None if dark is None else chosen(dark))

    def inputs(self, job: Job) -> list[Path]:
        return [job.source, *self.files, *model_files(self.model)]

    def load(self, job: Job) -> Loaded:
        check_array_output(job.output, self.inputs(job))
        scan = read_projections(job.source)
        angles = self._radians(job.source, scan)
        values, sound = screened(self._line_integrals(job.source, scan, len(angles)))
        if not sound.all():
            warn(
                job.source,
                f"{np.sum(~sound):,} of {sound.size:,} values are from dead or stuck pixels, and left out",
            )
        centre, detectors = self.centre, values.shape[2]
        if centre is None:
            centre = find_centre(values.mean(0), angles)
        elif not 0 <= centre <= detectors - 1:
            raise FileError(job.source, f"has {detectors} detectors, so --centre {centre:g} is not on them")
        # Line integrals are in binned pixels, so that attenuation stays per detector of the scan.
        values, sound = (
            binned(values, self.binning, (2,)) / self.binning,
            binned(sound, self.binning, (2,)) > 0.5,
        )
        count, _, side = values.shape
        check_size(job.source, dense_bytes((side, side), _WORKING_BYTES_PER_PIXEL + 4 * count))
        if count > 1 and format_named(job.output).table:
            raise FileError(job.output, "a table holds only one slice; use .tif, .npy, .mat or .h5")
        if format_named(job.output) is not PICTURE:
            shape = (side, side) if count == 1 else (count, side, side)
            check_array_output(job.output, self.inputs(job), shape=shape, dtype=np.float32)
        centre = (centre - (self.binning - 1) / 2) / self.binning
        data = Prepared(Sinograms(values, sound), angles.astype(np.float32), np.asarray(centre))
        # A slice's pixels are as wide as the binned detectors, and slices are a detector's height apart.
        pixel = scan.pixel and scan.pixel._replace(height=scan.pixel.width, depth=scan.pixel.height)
        return Loaded(job, data, side**2, look=Look(pixel=pixel).binned(self.binning))

    def operator(self, data: Prepared) -> Operator:
        side = data.sinograms.values.shape[2]
        return Radon((side, side), data.angles, side, float(data.centre))

    def compute(
        self, data: Prepared, advance: Callable[[int], None] = lambda _: None
    ) -> tuple[np.ndarray, Recovery]:
        return reconstruct_slices(
            self.operator(data),
            data.sinograms,
            self.mu,
            self.devices,
            advance,
            self.model and read_model(self.model),
            **self.limits,
        )

    def save(self, loaded: Loaded, result: tuple[np.ndarray, Recovery]) -> Row:
        (slices, leading), (source, output), data = result, loaded.job, loaded.data
        if not np.isfinite(slices).all():
            raise FileError(source, "gave NaN or infinity; its values may be too large for single precision")
        if holds_only_fractions(output):
            save_image(output, side_by_side(slices), stretch=True, look=loaded.look)
        elif format_named(output) is PICTURE:
            write_stack(output, slices, loaded.look.pixel)
        else:
            write_array(output, slices[0] if len(slices) == 1 else slices)
        return {
            "slices": len(slices),
            "side": slices.shape[1],
            "views": len(data.angles),
            "centre": float(data.centre) * self.binning + (self.binning - 1) / 2,
            "left_out": int(np.sum(~data.sinograms.sound)),
            **({} if self.model is None else {"model": self.model}),
            **reported(source, leading),
        }

    def summarise(self, rows: Sequence[Row]) -> Row:
        return {}


def run_scan(
    task: Tomography, job: Job, figure: Path | None, report: Path | None, terminal: Terminal
) -> list[Row]:
    """One scan, with its slices shared among all the devices of the task. Only the leader writes."""
    if figure is not None:
        check_figure_output(figure, task.inputs(job), [job.output])
    check_report(report, task, [job])
    loaded, start = task.load(job), time.perf_counter()
    values = loaded.data.sinograms.values
    check_agreement({"scan": [values.shape, f"{values.sum(dtype=float):.4g}"], "--mu": task.mu})
    with terminal.progress(f"{task.title} {counted(len(values), 'slice')}", len(values)) as advance:
        slices, leading = task.compute(loaded.data, advance)
    if not is_leader():
        return [{"converged": bool(leading.report.converged)}]
    row = {"input": job.source, "output": job.output, "status": "done"} | task.save(loaded, (slices, leading))
    row["seconds"] = round(time.perf_counter() - start, 3)
    if report is not None:
        write_report(report, [row])
    count, views, side = values.shape
    if figure is not None:
        middle, sinogram = slices[len(slices) // 2], values[len(slices) // 2]
        rows = np.linspace(0, len(sinogram) - 1, len(middle)).round().astype(int)
        measured = Panel(sinogram[rows], "Sinogram", counted(views, "view"), shown_range(sinogram))
        write_panels(
            figure,
            [
                measured,
                Panel(middle, "Network" if task.model else "Total variation", f"slice {len(slices) // 2}"),
            ],
            shown_range(middle),
        )
    lines = [
        (
            "scan",
            f"{counted(count, 'slice')} of {side} × {side}, from {counted(views, 'view')}",
        ),
        ("axis", f"at detector {row['centre']:.2f}" + ", found from the data" * (task.centre is None)),
        *report_lines(row),
        ("time", f"{row['seconds']:.1f} s"),
        ("wrote", f"{job.output}" + (f" and {figure}" if figure else "")),
    ]
    terminal.result(row, columns(lines))
    return [row]
