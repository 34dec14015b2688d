"""The file that holds all that a training run needs to go on after a kill."""

import re
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from palmjax.core.processes import from_leader, is_leader
from palmjax.core.types import PyTree
from palmjax.files.atomic import check_writable, write_bytes
from palmjax.files.errors import FileError, StrPath, warn
from palmjax.learning.storage.container import ContentError, fill, named_leaves, pack, unpack
from palmjax.learning.storage.models import read_encoded

KIND = "checkpoint"
RECORDS = ("loss", "checked", "validation")
_ROUNDING = 1e-3  # Far more than processors differ by, and far less than two runs do.


class Snapshot(NamedTuple):
    """The state of a run. The number of losses is its step, which also fixes its place in the data."""

    parameters: PyTree
    state: PyTree
    best: PyTree
    loss: list[float]
    checked: list[int]
    validation: list[float]


Fingerprint = dict[str, list[list[float]]]


def fingerprint(start: PyTree, validation: PyTree) -> Fingerprint:
    """What tells one run from another, so that none goes on from another's checkpoint.

    It is each array's norm and a few fixed projections, which `agree` compares up to rounding. A hash would
    change with the processor, since even the user's own arrays are often computed.
    """

    def sketch(leaf: PyTree) -> list[float]:
        values = np.ravel(leaf).astype(complex).view(float)
        phases = np.arange(values.size) ** 2 % 10007
        return [float(np.linalg.norm(values)), *(float(values @ np.cos(k * phases + k)) for k in (1, 2, 3))]

    parts = {"starting network": start, "data or seed": validation}
    return {name: list(map(sketch, jax.tree.leaves(tree))) for name, tree in parts.items()}


def agree(ours: Sequence[Sequence[float]], theirs: Sequence[Sequence[float]]) -> bool:
    """Whether two lists of groups of numbers differ only by rounding, relative to each group's largest."""
    return len(ours) == len(theirs) and not any(
        np.abs(np.subtract(one, other)).max() > _ROUNDING * np.abs(one).max()
        for one, other in zip(ours, theirs, strict=True)
    )


def _encode(run: Snapshot, settings: dict[str, PyTree]) -> bytes:
    records = {name: np.array(getattr(run, name)) for name in RECORDS}
    return pack(KIND, settings, named_leaves(run[:3]) | records)


def _decode(like: Snapshot, identity: Fingerprint, content: bytes) -> Snapshot:
    settings, arrays = unpack(KIND, content)
    for name, value in identity.items():
        if not agree(settings.get("fingerprint", identity)[name], value):  # The oldest files have none.
            raise ContentError(f"is from a run with another {name}; restore that, or start afresh")
    loss, checked, validation = (arrays.pop(name).tolist() for name in RECORDS)
    # Earlier files call the patterns of learn_sampling by their place among the arrays of the operator.
    arrays = {re.sub(r"\boperator\.\d+$", "operator.latent", name): each for name, each in arrays.items()}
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
            check_writable(path)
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

    def restore(self, fresh: Snapshot, identity: Fingerprint, options: dict[str, PyTree]) -> Snapshot:
        # The run in the file, or else ``fresh``. Another identity is refused; other options only warn.
        self.options = options
        decode, content = partial(_decode, fresh, identity), b""
        if is_leader() and self.path.exists():
            content = _encode(read_encoded(self.path, "a checkpoint", decode), {})
            read_encoded(self.path, "a checkpoint", self._note_changes)
        content = from_leader(content)
        return decode(content) if content else fresh

    def check_scores(self, run: Snapshot, start: PyTree, validate: Callable[[PyTree], float]) -> None:
        # Later steps must beat the stored scores, so those must be what this run would give.
        stored = [run.validation[0], float(np.nanmin(run.validation))]
        if not agree([stored], [[validate(start), validate(run.best)]]):
            cause = (
                "is from a run with another loss, data or starting network, as its scores are not this run's"
            )
            raise FileError(self.path, f"{cause}; restore that, or start afresh")

    def save(self, run: Snapshot, identity: Fingerprint) -> None:
        if is_leader():
            write_bytes(self.path, _encode(run, {"fingerprint": identity, "options": self.options}))
