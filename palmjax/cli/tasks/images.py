"""What ``palmjax reconstruct`` does with each file."""

import statistics
from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

import palmjax as pj
from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.jobs import Job, Loaded, Row
from palmjax.cli.tasks.inputs import read_model
from palmjax.cli.tasks.pictures import (
    black_and_white,
    describe_shape,
    is_eight_bit,
    read_finite_image,
    save_image,
    scores,
    to_grey,
)
from palmjax.files.arrays import FORMATS, check_array_output, format_of
from palmjax.files.errors import FileError, warn
from palmjax.files.folders import list_images
from palmjax.files.images import read_image
from palmjax.files.limits import check_size, dense_bytes
from palmjax.files.measurements import read_measurements
from palmjax.files.names import split_name
from palmjax.imaging.reconstruct import recover

FindReference = Callable[[Path], Path | None]

_SCORES = ("psnr", "rmse", "ssim")
_WORKING_BYTES_PER_SAMPLE = 128


class Reconstruction:
    """The `Task` of reconstructing, by total variation or with a model."""

    title = "Reconstructing"

    def __init__(self, mu: float | None, impulses: bool, model: str | None, find: FindReference) -> None:
        self._mu, self._impulses, self._model_name, self._find_reference = mu, impulses, model, find
        self._model = None if model is None else read_model(model)

    def load(self, job: Job) -> Loaded:
        reference = self._find_reference(job.source)
        check_array_output(job.output, [job.source] if reference is None else [job.source, reference])
        m = read_measurements(job.source)
        check_size(job.source, dense_bytes(m.shape, _WORKING_BYTES_PER_SAMPLE))
        if len(m.shape) == 3 and format_of(split_name(job.output)[0]).table:
            raise FileError(job.output, "a table cannot hold a colour image; use .npy, .mat or a picture")
        truth = None if reference is None else _read_reference(reference, m.shape)
        return Loaded(job, m, m.operator.shape[1], truth)

    def compute(self, data: Any) -> dict[str, Any]:
        if self._model is not None:
            return {"image": pj.reconstruct(data, model=self._model)}
        return recover(data, mu="auto" if self._mu is None else self._mu, impulses=self._impulses)._asdict()

    def save(self, loaded: Loaded, result: dict[str, Any]) -> Row:
        source, image = loaded.job.source, result["image"]
        if not np.isfinite(image).all():
            raise FileError(source, "gave NaN or infinity; its values may be too large for single precision")
        row: Row = {"ratio": loaded.data.ratio}
        if self._model is None:
            row |= {"impulses": self._impulses, "mu": float(result["mu"])}
            row |= {name: result[name].item() for name in ("iterations", "converged", "spiky")}
            if row["spiky"] and not self._impulses:
                warn(source, "the result is full of spikes, as from salt-and-pepper noise; try --impulses")
            if not row["converged"]:
                warn(source, "the solver stopped short of its tolerance; a larger --mu converges sooner")
        else:
            row["model"] = self._model_name
        save_image(loaded.job.output, image, loaded.data.bounds)
        return row if loaded.reference is None else row | scores(image, loaded.reference)

    def recall(self, job: Job) -> Row:
        """Score the file as it is, so that the report of a resumed run is whole."""
        if (path := self._find_reference(job.source)) is None:
            return {}
        image = read_image(job.output)
        reference = _read_reference(path, image.shape)
        was_scaled = is_eight_bit(job.output) and black_and_white(reference) != (0, 1)
        return {} if was_scaled else scores(image, reference)

    def summarise(self, rows: Sequence[Row]) -> Row:
        found = {name: [row[name] for row in rows if row.get(name) is not None] for name in _SCORES}
        return {f"mean_{name}": statistics.fmean(values) for name, values in found.items() if values}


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
        by_name[image.stem].append(image)
        by_name[image.name].append(image)
    if outputs.is_dir() and outputs.samefile(folder):
        raise FileError(outputs, "holds the references; choose another folder for the output")

    def find(source: Path) -> Path:
        found = by_name.get(source.stem, [])
        if len(found) != 1:
            names = " and ".join(image.name for image in found) or f"no image named {source.stem}"
            raise FileError(source, f"needs one reference, but {folder} has {names}")
        return found[0]

    return find


def _read_reference(path: Path, shape: tuple[int, ...]) -> np.ndarray:
    reference = read_finite_image(path)
    if reference.shape[:2] == shape:  # It was measured with --grey.
        return to_grey(reference)
    if reference.shape != shape:
        sizes = f"is {describe_shape(reference.shape)}, but the measured image is {describe_shape(shape)}"
        raise FileError(path, sizes)
    return reference
