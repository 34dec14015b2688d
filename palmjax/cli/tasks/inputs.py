"""The inputs of ``palmjax train`` and ``palmjax evaluate``: folders of images, and models."""

from collections.abc import Sequence
from pathlib import Path

from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.jobs import note_skipped
from palmjax.cli.runtime.terminal import Terminal, counted
from palmjax.cli.tasks.pictures import read_finite_image
from palmjax.files.errors import FileError
from palmjax.files.folders import list_images
from palmjax.learning.network.network import Unrolled
from palmjax.learning.storage.models import SHIPPED, load, shipped_model


def find_images(folders: Sequence[Path], terminal: Terminal) -> list[Path]:
    """Each image once, so that none can fall on both sides of a validation split."""
    listings = [list_images(folder) for folder in folders]
    for listing in listings:
        note_skipped(listing.skipped, terminal)
    return list({path.resolve(): path for listing in listings for path in listing.images}.values())


def sound_images(paths: Sequence[Path], terminal: Terminal) -> list[Path]:
    """Read every image now, so that a damaged one cannot end a run hours later."""
    sound = []
    with terminal.progress(f"Checking {counted(len(paths), 'image')}", len(paths)) as advance:
        for path in paths:
            try:
                read_finite_image(path)
                sound.append(path)
            except FileError as error:
                terminal.note(f"skipped {error}")
            advance()
    return sound


def model_files(name: str | None) -> list[Path]:
    return [] if name is None or name in SHIPPED else [Path(name)]


def read_model(name: str) -> Unrolled:
    """A model that ships, or the one in a file."""
    if name in SHIPPED:
        return shipped_model(name)
    if not Path(name).suffix and not Path(name).exists():
        raise UsageError(f"a model is {' or '.join(SHIPPED)}, or a file from palmjax train; not {name}")
    return load(name)
