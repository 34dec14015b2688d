"""What ``palmjax reconstruct`` and ``palmjax deblur`` do with each file."""

import functools
import statistics
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.jobs import Job, Loaded, Row
from palmjax.cli.runtime.memory import check_memory
from palmjax.cli.tasks.inputs import model_files, read_model
from palmjax.cli.tasks.instruments import Instrument
from palmjax.cli.tasks.pictures import (
    check_image_output,
    describe_shape,
    read_finite_picture,
    scores,
    to_grey,
)
from palmjax.core.types import PyTree
from palmjax.files.arrays import FORMATS
from palmjax.files.errors import FileError, warn
from palmjax.files.folders import list_images, list_measurements
from palmjax.files.images import Look
from palmjax.files.limits import dense_bytes
from palmjax.files.names import files_of, stem_of
from palmjax.imaging.reconstruct import Recovery, doubts, recover, recover_with
from palmjax.learning.network.network import Unrolled
from palmjax.ops.analysis import domain_dtype
from palmjax.solver.measurements import Measurements

FindReference = Callable[[Path], Path | None]

_SCORES = ("psnr", "rmse", "ssim")
_WORKING_BYTES_PER_SAMPLE = 104


@dataclass(frozen=True)
class Reconstruction:
    """The `Task` of reconstructing, by total variation or with a model."""

    instrument: Instrument
    mu: float | None
    limits: Mapping[str, PyTree]
    impulses: bool = False
    model_name: str | None = None
    find_reference: FindReference = lambda _: None
    title: str = "Reconstructing"

    @property
    def is_batched(self) -> bool:
        """A stack of measurements would hold a copy of an instrument's patterns for each."""
        return not self.instrument.files

    @functools.cached_property
    def model(self) -> Unrolled | None:
        return None if self.model_name is None else read_model(self.model_name)

    def inputs(self, job: Job) -> list[Path]:
        reference = filter(None, [self.find_reference(job.source)])
        return [job.source, *self.instrument.files, *model_files(self.model_name), *reference]

    def load(self, job: Job) -> Loaded:
        reference = self.find_reference(job.source)
        m, look = self.instrument.read(job.source)
        check_memory(
            job.source, dense_bytes(m.shape, _WORKING_BYTES_PER_SAMPLE), "use a smaller or grey image"
        )
        shape = self.instrument.picture(m, np.broadcast_to(0, m.shape)).shape
        check_image_output(job.output, self.inputs(job), shape, domain_dtype(m.operator, m.b.dtype))
        truth = None if reference is None else _read_reference(reference, shape, look)
        solves = 3 if self.impulses else (1 if self.mu else 2) if m.scheme else 2 if self.mu else 7
        return Loaded(job, m, m.operator.shape[1], truth, solves, look)

    def compute(self, data: Measurements) -> Recovery:
        # A held-out error is worth one more solve wherever the operator comes from the user.
        if self.model is not None:
            return recover_with(self.model, data, validate=not data.scheme)
        options = dict(self.limits) | ({} if data.scheme else {"validate": True})
        return recover(data, mu="auto" if self.mu is None else self.mu, impulses=self.impulses, **options)

    def picture(self, loaded: Loaded, result: PyTree) -> np.ndarray:
        return self.instrument.picture(loaded.data, result.image)

    def save(self, loaded: Loaded, result: PyTree) -> Row:
        source, image = loaded.job.source, self.picture(loaded, result)
        if not np.isfinite(image).all():
            raise FileError(source, "gave NaN or infinity; its values may be too large for single precision")
        row: Row = {"ratio": loaded.data.ratio}
        if self.model is None:
            row |= {"impulses": self.impulses, **reported(source, result), "spiky": result.spiky.item()}
            if row["spiky"] and not self.impulses and loaded.data.scheme:
                warn(source, "the result is full of spikes, as from salt-and-pepper noise; try --impulses")
        else:
            row |= {"model": self.model_name, **reported(source, result)}
        self.instrument.save(loaded.job.output, loaded.data, image, loaded.look)
        return row if loaded.reference is None else row | scores(image, loaded.reference)

    def summarise(self, rows: Sequence[Row]) -> Row:
        found = {name: [row[name] for row in rows if row.get(name) is not None] for name in _SCORES}
        return {f"mean_{name}": statistics.fmean(values) for name, values in found.items() if values}


def reported(source: Path, result: Recovery) -> Row:
    """The report as a row, with a note for whatever in it is a reason to doubt the image."""
    row = {name: None if value is None else value.item() for name, value in result.report._asdict().items()}
    if not row["converged"]:
        warn(source, "the solver stopped short of its tolerance; raise --max-iter, or give a larger --mu")
    if doubt := doubts(result):
        warn(source, doubt)
    return row | {"warning": doubt}


def method_of(row: Row) -> str:
    if "model" in row:
        return f"network {Path(row['model']).name}"
    return "total variation with impulses" if row.get("impulses") else "total variation"


def report_lines(row: Row) -> list[tuple[str, str]]:
    method = method_of(row)
    weight = "" if row["mu"] is None else f", mu {row['mu']:.3g}"
    state = "" if row["converged"] else ", not converged"
    lines = [("method", f"{method}{weight}, {row['iterations']:,} iterations{state}")]
    if "model" in row:
        lines = [("method", method)]
    if row["holdout"] is not None:
        lines.append(("noise", f"about {row['noise']:.3g} in each measurement"))
        lines.append(("held out", f"predicted to {row['holdout']:.3f} of their spread"))
    return lines


def folder_suffix(format: str) -> str:
    suffix, known = f".{format.lower().lstrip('.')}", [s for each in FORMATS for s in each.suffixes]
    if suffix not in known:
        raise UsageError(f"--format {format} is unknown; use one of {' '.join(s[1:] for s in known)}")
    return suffix


def references_in(folder: Path | None, outputs: Path) -> FindReference:
    """Pair measurement files with the images that `sense` would have named them after."""
    if folder is None:
        return lambda _: None
    by_name = defaultdict(list)
    for image in list_images(folder).images:
        by_name[stem_of(image)].append(image)
        by_name[image.name].append(image)
    if outputs.is_dir() and outputs.samefile(folder):
        raise FileError(outputs, "holds the references; choose another folder for the output")

    def find(source: Path) -> Path:
        found = by_name.get(stem_of(source), [])
        if len(found) != 1:
            names = " and ".join(image.name for image in found) or f"no image named {stem_of(source)}"
            raise FileError(source, f"needs one reference, but {folder} has {names}")
        return found[0]

    return find


def _read_reference(path: Path, shape: tuple[int, ...], look: Look) -> np.ndarray:
    """On the scale of the input, with this ``look``, even if only one of the two holds counts as floats."""
    reference, own = read_finite_picture(path)
    if own.is_counts and look.is_counts and 1 in (own.white, look.white):
        reference = reference * np.float32(own.white / look.white)
    if reference.shape[:2] == shape:  # It was measured with --grey.
        return to_grey(reference)
    if reference.shape != shape:
        sizes = f"is {describe_shape(reference.shape)}, but the measured image is {describe_shape(shape)}"
        raise FileError(path, sizes)
    return reference


ListFolder = Callable[[Path], tuple[Sequence[Path], Mapping[Path, str]]]


def inputs_in(
    folder: Path, list_folder: ListFolder, others: Sequence[Path], outputs: Path
) -> tuple[Sequence[Path], Mapping[Path, str]]:
    """The listing of a folder, without the ``others`` among the inputs, such as a kernel that lies in it."""
    sources, skipped = list_folder(folder)
    if list_folder is not list_measurements and outputs.is_dir() and outputs.samefile(folder):
        raise FileError(outputs, "holds the inputs, which would pass for outputs; choose another folder")
    own = [file for path in others for file in files_of(path) if file.exists()]
    return [path for path in sources if not (path.exists() and any(map(path.samefile, own)))], skipped
