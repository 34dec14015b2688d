"""What the processes of a cluster tell each other. All must make the same calls, in the same order."""

import json
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jax.experimental.multihost_utils import broadcast_one_to_all, process_allgather


def is_leader() -> bool:
    """Whether this is the process that reports, and writes the files that belong to the whole run."""
    return jax.process_index() == 0


def from_leader(content: bytes) -> bytes:
    """What the leader gave, in every process."""
    if jax.process_count() == 1:
        return content
    size = int(broadcast_one_to_all(np.int32(len(content))))
    return broadcast_one_to_all(_padded(content, size)).tobytes() if size else b""


def from_all(value: Any) -> list[Any]:
    """The value of each process, in order of rank. It travels as JSON, so a path arrives as a string."""
    if jax.process_count() == 1:
        return [value]
    content = json.dumps(value, default=os.fspath).encode()
    sizes = process_allgather(np.int32(len(content)))
    contents = process_allgather(_padded(content, sizes.max()))
    return [json.loads(each[:size].tobytes()) for each, size in zip(contents, sizes, strict=True)]


def check_agreement(facts: Mapping[str, Any]) -> None:
    """Stop every process if one differs in a fact, rather than let them mix their work or wait for ever."""
    first, *others = from_all(facts)
    for rank, theirs in enumerate(others, start=1):
        for name in first:
            if theirs.get(name) != first[name]:
                raise ValueError(f"process {rank} has another {name} than process 0; give all the same")


def _padded(content: bytes, size: int) -> np.ndarray:
    return np.frombuffer(content[:size].ljust(size), np.uint8)
