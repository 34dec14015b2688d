"""The file that holds all that a training run needs to go on after a kill."""

import json
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

from palmjax.core.processes import from_leader, is_leader
from palmjax.core.types import PyTree
from palmjax.files.atomic import check_writable, write_bytes
from palmjax.files.errors import FileError, StrPath, warn
from palmjax.learning.network.network import Unrolled
from palmjax.learning.storage.container import ContentError, fill, is_key, named_leaves, pack, unpack
from palmjax.learning.storage.encoding import CHECKPOINT, encode_network
from palmjax.learning.storage.models import read_encoded

RECORDS = ("loss", "checked", "validation")
_HARMLESS = ("speed=", "the number of steps")  # They never cause a refusal.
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


def fingerprint(parts: dict[str, PyTree], most: int | None = None) -> Fingerprint:
    """What tells one run from another, from about the ``most`` entries of each array, or from all.

    It is each array's norm and a few fixed projections, which `agree` compares up to rounding. A hash would
    change with the processor, since even the user's own arrays are often computed.
    """

    def sketch(leaf: PyTree) -> list[float]:
        leaf = np.asarray(jax.random.key_data(leaf) if is_key(leaf) else leaf)
        values = leaf.ravel()[:: leaf.size // most + 1 if most else 1].astype(complex).view(float)
        values = np.where(np.isfinite(values), values, 0)  # A bound may be infinite.
        phases = np.arange(values.size) ** 2 % 10007
        return [float(np.linalg.norm(values)), *(float(values @ np.cos(k * phases + k)) for k in (1, 2, 3))]

    return {name: list(map(sketch, jax.tree.leaves(tree))) for name, tree in parts.items()}


class Identity(NamedTuple):
    """What a checkpoint records of the call that made it."""

    fingerprint: Fingerprint
    """A run with another is refused."""
    options: dict[str, PyTree]
    """The arguments that are words or numbers."""
    inputs: Fingerprint
    """The other arguments, which only serve to name the cause of a refusal."""


def agree(ours: Sequence[Sequence[float]], theirs: Sequence[Sequence[float]]) -> bool:
    """Whether two lists of groups of numbers differ only by rounding, relative to each group's largest."""
    return len(ours) == len(theirs) and not any(
        np.abs(np.subtract(one, other)).max() > _ROUNDING * np.abs(one).max()
        for one, other in zip(ours, theirs, strict=True)
    )


def _encode(run: Snapshot, settings: dict[str, PyTree], **others: np.ndarray) -> bytes:
    records = {name: np.array(getattr(run, name)) for name in RECORDS}
    return pack(CHECKPOINT, settings, named_leaves(run[:3]) | records | others)


def _began_in_version_1(stored: dict[str, PyTree]) -> bool:
    return stored.get("began_in_version_1", "inputs" not in stored)


def _changes(stored: dict[str, PyTree], identity: Identity, ignored: Sequence[str] = ()) -> list[str]:
    before, options = stored.get("options", {}), json.loads(json.dumps(identity.options))
    return [
        f"{name} was {before[name]} and is now {now}"
        for name, now in options.items()
        if before.get(name, now) != now and name not in ignored
    ]


def _refusal(stored: dict[str, PyTree], identity: Identity, otherwise: str) -> str:
    """It names the arguments that changed, as far as the file tells."""
    before = stored.get("inputs", identity.inputs)
    changed = [name for name, now in identity.inputs.items() if not agree(before[name], now)]
    cause = f"is from a run with another {changed[0] if changed else otherwise}"
    if changes := _changes(stored, identity, _HARMLESS):
        cause = f"is from another run: {'; '.join(changes)}"
    return f"{cause}; restore that, or start afresh"


def _decode(like: Snapshot, identity: Identity, content: bytes) -> tuple[Snapshot, dict[str, PyTree]]:
    stored, arrays = unpack(CHECKPOINT, content)
    arrays.pop("model", None)
    for name, value in identity.fingerprint.items():
        if not agree(stored.get("fingerprint", identity.fingerprint)[name], value):  # The oldest have none.
            raise ContentError(_refusal(stored, identity, name))
    loss, checked, validation = (arrays.pop(name).tolist() for name in RECORDS)
    # Earlier files call the patterns of learn_sampling by their place among the arrays of the operator.
    arrays = {re.sub(r"\boperator\.\d+$", "operator.latent", name): each for name, each in arrays.items()}
    try:
        parameters, state, best = fill(like[:3], arrays)
    except ContentError as error:
        raise ContentError("is from a run with another optimiser; restore that, or start afresh") from error
    return Snapshot(parameters, state, best, loss, checked, validation), stored


class Checkpoint:
    """A file for `palmjax.train` to save its state in, atomically, and to go on from if it exists.

    In a cluster, only process 0 touches it, so no shared disk is needed. `palmjax.load` reads its best
    network so far.

    Raises:
        FileError: The file cannot be written.
    """

    def __init__(self, path: StrPath) -> None:
        if is_leader():
            check_writable(path)
        self.path = Path(path)
        self._stored: dict[str, PyTree] = {}

    def _read(self, decode: Callable[[bytes], bytes]) -> bytes:
        """What process 0 makes of the file; nothing if there is none."""
        exists = is_leader() and self.path.exists()
        return from_leader(read_encoded(self.path, "a checkpoint", decode) if exists else b"")

    def began_in_version_1(self) -> bool:
        # Such a run goes on as it began: with no acceleration, and with noise on rows that a mask leaves out.
        def began(content: bytes) -> bytes:
            return b"yes" if _began_in_version_1(unpack(CHECKPOINT, content)[0]) else b""

        return bool(self._read(began))

    def restore(self, fresh: Snapshot, identity: Identity) -> Snapshot:
        # The run in the file, or else ``fresh``.
        content = self._read(lambda content: _encode(*_decode(fresh, identity, content)))
        run, self._stored = _decode(fresh, identity, content) if content else (fresh, identity._asdict())
        return run

    def check_scores(self, run: Snapshot, identity: Identity, scores: list[float]) -> None:
        # Later steps must beat the stored scores of the first and best networks, so they must be this run's.
        if not agree([[run.validation[0], float(np.nanmin(run.validation))]], [scores]):
            cause = "loss" if "inputs" in self._stored else "loss, data or starting network"
            raise FileError(self.path, _refusal(self._stored, identity, cause))
        if is_leader() and (changes := _changes(self._stored, identity)):
            warn(self.path, f"the run goes on, but {'; '.join(changes)}")

    def save(self, run: Snapshot, identity: Identity, best: Unrolled) -> None:
        if is_leader():
            model = np.frombuffer(encode_network(best), np.uint8)
            settings = identity._asdict() | {"began_in_version_1": _began_in_version_1(self._stored)}
            write_bytes(self.path, _encode(run, settings, model=model))
