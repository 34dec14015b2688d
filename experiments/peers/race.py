"""One row: calibrate each solver, then time them in turns."""

import statistics
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field

from experiments.peers.cache import Cache, fingerprint
from experiments.peers.calibration import Probe, calibrate
from experiments.peers.clock import CORES, start_up, threads, timed, warm_up
from experiments.peers.entrants import Entrant, Row

FAR_SLOWER = 3  # a peer this many times slower than the fastest is timed only once
BUDGET = 6  # seconds of warm runs, after which a solver leaves the rounds
BRIEF = 1.5  # seconds; a peer quicker than this is also tried on one thread
TURN = 0.15  # seconds; quick solvers are repeated for this long in each round


@dataclass
class Result:
    """``probes`` are from the calibration; the rest is from the timed runs, if there were any."""

    name: str
    settings: str
    version: str | None
    probes: list[Probe] = field(default_factory=list)
    reached: bool = False
    threads: int = CORES
    error: float | None = None
    first: float | None = None
    start_up: float | None = None
    at_default: float | None = None
    times: list[float] = field(default_factory=list)
    fresh: bool = False

    @property
    def seconds(self) -> float:
        """The warm time, or for want of one the processor time of the calibration."""
        return statistics.median(self.times) if self.times else self.probes[-1].cpu

    @property
    def rank(self) -> tuple[bool, float]:
        """Sorts by speed, and then those that fell short by their error."""
        least = min((probe.error for probe in self.probes), default=float("inf"))
        return (False, self.seconds) if self.reached else (True, least)


Lane = tuple[Entrant, Result]


def race(name: str, row: Row, cache: Cache, chosen: Callable[[Entrant], bool], rounds: int) -> list[Result]:
    """Each solver at its best settings. Those not ``chosen`` keep their cached results."""

    def key(entrant: Entrant) -> tuple[object, ...]:
        return name, fingerprint(row.b), row.accuracy, entrant.name, entrant.settings, entrant.version

    best: dict[str, Lane] = {}
    try:
        for entrant in row.entrants:
            rival = best[entrant.name][1] if entrant.name in best else None
            if saved := cache.read(key(entrant)):
                result = Result(**saved | {"probes": [Probe(*p) for p in saved["probes"]], "fresh": False})
            else:
                result = Result(entrant.name, entrant.settings, entrant.version)
            if entrant.version and chosen(entrant) and not result.probes:
                cap = rival.probes[-1].cpu if rival and rival.reached else row.cap
                result.probes = calibrate(entrant, entrant.error or row.error, row.accuracy, cap)
                result.reached = bool(result.probes) and result.probes[-1].error <= row.accuracy
                cache.write(key(entrant), asdict(result))
            if rival is None or _is_cheaper(result, rival):
                best[entrant.name] = entrant, result
        if rounds:
            lanes = [(entrant, result) for entrant, result in best.values() if result.reached]
            lanes = [(entrant, result) for entrant, result in lanes if chosen(entrant)]
            _take_turns(row, lanes, rounds)
            for entrant, result in lanes:
                cache.write(key(entrant), asdict(result))
    finally:
        for entrant in row.entrants:
            if entrant.reset:
                entrant.reset()
    return [result for _, result in best.values()]


def _is_cheaper(result: Result, rival: Result) -> bool:
    """By the calibration, since only the winner is ever timed."""
    if result.reached and rival.reached:
        return result.probes[-1].cpu < rival.probes[-1].cpu
    return result.rank < rival.rank


def _turn(entrant: Entrant, effort: float, count: int) -> float:
    time.sleep(0.05)  # lets the last solver's threads stop spinning
    times: list[float] = []
    with threads(count):
        while sum(times) < TURN:
            times.append(timed(entrant, effort).seconds)
    return statistics.median(times)


def _open(row: Row, entrant: Entrant, result: Result) -> None:
    """The first call, and the choice of threads. A slow peer compiles apart, so that one run can do."""
    effort, _, cpu = result.probes[-1]
    cold = entrant.reset if entrant.is_ours or cpu < BUDGET else None
    with threads(CORES):
        if cold:
            cold()
        else:
            warm_up(entrant)
        x, seconds, _ = timed(entrant, effort)
    result.error, result.fresh, result.threads = (entrant.error or row.error)(x), True, CORES
    result.first = seconds if cold or not entrant.reset else None
    result.start_up = 0 if entrant.is_process else start_up(entrant.name)
    result.times = [] if cold or seconds < BRIEF else [seconds]
    if not entrant.is_ours and cpu < BRIEF:
        result.threads = min({1, CORES}, key=lambda count: _turn(entrant, effort, count))


def _take_turns(row: Row, lanes: Sequence[Lane], rounds: int) -> None:
    for entrant, result in lanes:
        _open(row, entrant, result)
    for entrant, _ in lanes:
        if entrant.is_ours:  # opening one of ours cleared what the others had compiled
            warm_up(entrant)
    for _ in range(rounds):
        fastest = min((r.seconds for entrant, r in lanes if r.times and not entrant.is_ours), default=BUDGET)
        for entrant, result in lanes:
            contends = entrant.is_ours or result.seconds < FAR_SLOWER * fastest
            if not result.times or (contends and sum(result.times) < BUDGET):
                result.times.append(_turn(entrant, result.probes[-1].effort, result.threads))
    for entrant, result in lanes:
        if entrant.default is not None:
            timed(entrant, entrant.default)  # A longer solve may reach code that is not compiled yet.
            result.at_default = _turn(entrant, entrant.default, CORES)
