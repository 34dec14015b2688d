"""What ``palmjax train`` learns from: images that it measures itself, or measurement files."""

import zlib
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.jobs import note_skipped
from palmjax.cli.runtime.terminal import Terminal, counted
from palmjax.cli.tasks.inputs import find_images, sound_images
from palmjax.files.errors import FileError
from palmjax.files.folders import list_images, list_measurements
from palmjax.files.image_list import ImageList
from palmjax.files.measurements import read_measurements
from palmjax.imaging.learned import equations_for
from palmjax.learning.network.network import Unrolled
from palmjax.learning.training.history import History
from palmjax.learning.training.images import RATIOS, train_on_images
from palmjax.learning.training.measured import train_on_measurements


class Lesson(ABC):
    noun: str

    def __init__(self, paths: list[Path], train: Callable[..., tuple[Unrolled, History]]) -> None:
        self.paths, self.train = paths, train

    @abstractmethod
    def read(self, net: Unrolled, terminal: Terminal) -> Sequence[Any]:
        """The examples, as ``train`` takes them. A damaged file is skipped now, not hours later."""

    def describe(self) -> str:
        """Words that change with the files."""
        listing = repr(sorted((path.name, path.stat().st_size) for path in self.paths))
        return f"{counted(len(self.paths), self.noun)} (listing {zlib.crc32(listing.encode()):08x})"


class _Images(Lesson):
    noun = "image"

    def read(self, net: Unrolled, terminal: Terminal) -> Sequence[Any]:
        return ImageList(sound_images(self.paths, terminal))


class _MeasurementFiles(Lesson):
    noun = "measurement file"

    def read(self, net: Unrolled, terminal: Terminal) -> Sequence[Any]:
        equations = []
        for path in self.paths:
            try:
                equations.append(equations_for(net, read_measurements(path)))
            except FileError as error:
                terminal.note(f"skipped {error}")
        return equations


def _holds(folder: Path, listing: Callable[[Path], object]) -> bool:
    try:
        listing(folder)
    except FileError:
        return False
    return True


def find_lesson(
    folders: Sequence[Path], ratios: list[float] | None, batch_size: int, terminal: Terminal
) -> Lesson:
    """Images, unless no folder holds any and each holds measurement files."""
    if not all(_holds(folder, list_measurements) and not _holds(folder, list_images) for folder in folders):
        span = (min(ratios), max(ratios)) if ratios else RATIOS
        return _Images(
            find_images(folders, terminal), partial(train_on_images, ratios=span, batch_size=batch_size)
        )
    if ratios:
        raise UsageError("measurement files have their own ratios; leave out --ratio")
    paths: dict[Path, Path] = {}
    for found, skipped in map(list_measurements, folders):
        note_skipped(skipped, terminal)
        paths |= {path.resolve(): path for path in found}
    return _MeasurementFiles(list(paths.values()), train_on_measurements)
