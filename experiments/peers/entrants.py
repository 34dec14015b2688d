"""What a race is made of: a problem with an accuracy, and solvers with a knob for their effort."""

import importlib.metadata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from experiments.peers.cache import Cache

Array = NDArray[Any]
OURS = "palmjax"

See = Callable[[int, Callable[[], Any]], None]
"""Told the count of iterations and how to get the answer so far. It raises to end the run."""


class Reported(NamedTuple):
    """An answer from another process, with the wall and processor seconds that it took there."""

    x: Array
    seconds: float
    cpu: float


@dataclass(frozen=True)
class Entrant:
    """One solver with one choice of settings. Of those that share a name, the table shows the fastest.

    Attributes:
        version: None if the solver is missing.
        efforts: The iteration counts or tolerances to choose from, cheapest first.
        run: Solves from scratch at one effort, and returns the answer or a `Reported`.
        follow: Runs once and shows every iterate, which saves a search over the efforts.
        reset: For a solver that compiles: forgets what it compiled, and ends its processes.
        error: Replaces the row's measure, for a solver that cannot pose quite the same problem.
        default: The effort that a user gets who sets none, for palmjax.
        is_process: Whether a run is timed from the start of its own process.
    """

    name: str
    settings: str
    version: str | None
    efforts: Sequence[float]
    run: Callable[[Any], Any]
    follow: Callable[[See], Any] | None = None
    reset: Callable[[], Any] | None = None
    error: Callable[[Array], float] | None = None
    default: float | None = None
    is_process: bool = False

    @property
    def is_ours(self) -> bool:
        return self.name.startswith(OURS)


class Row(NamedTuple):
    """One problem. ``b`` tells it from others in the cache; ``cap`` bounds a run, in processor seconds."""

    b: Array
    measure: str
    accuracy: float
    error: Callable[[Array], float]
    entrants: Sequence[Entrant]
    cap: float = 20


class Setup(NamedTuple):
    """What the command line gives to a family. ``pythons`` holds the interpreters of other environments."""

    data: Path
    cache: Cache
    pythons: Mapping[str, Path | None]


Rows = dict[str, Callable[[], Row]]


def installed(distribution: str) -> str | None:
    try:
        return importlib.metadata.version(distribution)
    except importlib.metadata.PackageNotFoundError:
        return None


def iterations(step: int = 1, least: int = 10) -> list[int]:
    """Multiples of ``step``, about 5 % apart."""
    return sorted({step * int(np.ceil(n / step)) for n in least * 1.05 ** np.arange(160)})


def tolerances() -> list[float]:
    """Four to a decade, from 1 to 1e-8."""
    return [float(f"{tol:.2g}") for tol in 10 ** (-np.arange(33) / 4)]


def distance(x: Array, reference: Array) -> float:
    return float(np.linalg.norm(x.reshape(reference.shape) - reference) / np.linalg.norm(reference))
