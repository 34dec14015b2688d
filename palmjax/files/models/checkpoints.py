"""The file that holds all that a training run needs to go on after a kill."""

import hashlib
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from palmjax.core.types import PyTree
from palmjax.files.atomic import check_output, write_bytes
from palmjax.files.errors import StrPath, warn
from palmjax.files.models.container import ContentError, fill, named_leaves, pack, unpack
from palmjax.files.models.networks import read_encoded
from palmjax.parallel.processes import from_leader, is_leader

KIND = "checkpoint"


RECORDS = ("loss", "checked", "validation")


class Snapshot(NamedTuple):
    """The state of a run. The number of losses is its step, which also fixes its place in the data."""

    parameters: PyTree
    state: PyTree
    best: PyTree
    loss: list[float]
    checked: list[int]
    validation: list[float]


def fingerprint(start: PyTree, validation: PyTree) -> dict[str, PyTree]:
    """What tells one run from another, so that none goes on from another's checkpoint."""

    def digest(tree: PyTree) -> str:
        return hashlib.sha256(
            b"".join(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tree))
        ).hexdigest()

    return {"starting network": digest(start), "data or seed": digest(validation)}


def _encode(run: Snapshot, identity: dict[str, PyTree]) -> bytes:
    records = {name: np.array(getattr(run, name)) for name in RECORDS}
    return pack(KIND, identity, named_leaves(run[:3]) | records)


def _decode(like: Snapshot, identity: dict[str, PyTree], content: bytes) -> Snapshot:
    settings, arrays = unpack(KIND, content)
    for name, value in identity.items():
        if settings.get(name) != value:
            raise ContentError(f"is from a run with another {name}; restore that, or start afresh")
    loss, checked, validation = (arrays.pop(name).tolist() for name in RECORDS)
    try:
        parameters, state, best = fill(like[:3], arrays)
    except ContentError as error:
        raise ContentError("is from a run with another optimiser; restore that, or start afresh") from error
    return Snapshot(parameters, state, best, loss, checked, validation)


class Checkpoint:
    """A file for `palmjax.train` to save its state in, atomically, and to go on from if it exists.

    In a cluster, only process 0 touches it, so no shared disk is needed.

    Raises:
        FileError: The file cannot be written.
    """

    def __init__(self, path: StrPath) -> None:
        if is_leader():
            check_output(path)
        self.path = Path(path)
        self.options: dict[str, PyTree] = {}

    def _note_changes(self, content: bytes) -> None:
        before = unpack(KIND, content)[0].get("options", {})
        changes = [
            f"{name} was {before[name]} and is now {now}"
            for name, now in self.options.items()
            if before.get(name, now) != now
        ]
        if changes:
            warn(self.path, f"the run goes on, but {'; '.join(changes)}")

    def restore(self, fresh: Snapshot, identity: dict[str, str], steps: int | None = None) -> Snapshot:
        # The run in the file, or else ``fresh``. It must have this identity, while its options may change.
        self.options |= {} if steps is None else {"the number of steps": steps}
        decode, content = partial(_decode, fresh, identity), b""
        if is_leader() and self.path.exists():
            content = _encode(read_encoded(self.path, "a checkpoint", decode), identity)
            read_encoded(self.path, "a checkpoint", self._note_changes)
        content = from_leader(content)
        return decode(content) if content else fresh

    def save(self, run: Snapshot, identity: dict[str, str]) -> None:
        if is_leader():
            write_bytes(self.path, _encode(run, identity | {"options": self.options}))
