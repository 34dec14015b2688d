"""A family's results as a table, a plot and raw JSON."""

import io
import json
import math
from dataclasses import asdict
from pathlib import Path
from typing import NamedTuple

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter
from PIL import Image

from experiments import report
from experiments.peers.entrants import OURS
from experiments.peers.race import Result


class Outcome(NamedTuple):
    problem: str
    measure: str
    accuracy: float
    results: list[Result]


def _duration(seconds: float) -> str:
    return f"{1e3 * seconds:.3g} ms" if seconds < 0.9995 else f"{seconds:.3g} s"


def _warm(result: Result) -> str:
    if not result.version:
        return "missing"
    if not result.probes:
        return "not run"
    if not result.reached:
        return f"not reached in {_duration(result.seconds)}"
    source = "" if result.fresh else " (earlier run)" if result.times else " (processor time)"
    return _duration(result.seconds) + source


def lines(outcome: Outcome) -> list[dict[str, str]]:
    """One for each solver. Ours hold the ratio of the fastest peer's time to theirs."""
    peers = [result for result in outcome.results if result.reached and not result.name.startswith(OURS)]
    fastest = min(peers, key=lambda result: result.seconds, default=None)

    def line(result: Result) -> dict[str, str]:
        ours, ratio = result.name.startswith(OURS), ""
        if ours and result.reached and fastest:
            ratio = f"**{fastest.seconds / result.seconds:.2f}×** {fastest.name}"
        error = result.error or min((probe.error for probe in result.probes), default=None)
        one_thread = ", one thread" if result.times and result.threads == 1 else ""
        return {
            "problem": outcome.problem if result is outcome.results[0] else "",
            "solver": f"{result.name} ({result.settings}{one_thread})" if result.probes else result.name,
            "effort": f"{result.probes[-1].effort:g}" if result.probes else "",
            "error": "" if error is None else f"{error:.3g}" if error > 0.1 else f"{error:.1e}",
            "warm": _warm(result),
            "default `tol`": _duration(result.at_default) if result.at_default else "",
            "new process": _duration(result.first + (result.start_up or 0)) if result.first else "",
            "speed against the fastest peer": ratio,
        }

    return [line(result) for result in outcome.results]


def plot(path: Path, outcomes: list[Outcome]) -> None:
    """Each curve has the calibration's processor times, scaled so that it ends at the warm time."""
    columns = 4 if len(outcomes) > 6 else min(len(outcomes), 3)
    height = math.ceil(len(outcomes) / columns)
    figure = Figure(figsize=(max(3 * columns, 5), 2.3 * height + 0.6), dpi=80, layout="constrained")
    names = list(dict.fromkeys(result.name for outcome in outcomes for result in outcome.results))
    curves = {}
    for place, (problem, measure, accuracy, results) in enumerate(outcomes):
        panel = figure.add_subplot(height, columns, place + 1, xscale="log", yscale="log", xlabel="seconds")
        for result in (result for result in results if result.probes):
            _, errors, cpus = zip(*result.probes, strict=True)
            times = [cpu * result.seconds / cpus[-1] for cpu in cpus]
            shown = [max(error, accuracy / 100) for error in errors]
            colour = f"C{names.index(result.name)}"
            (curves[result.name],) = panel.plot(times, shown, "o-", color=colour, markevery=[-1], ms=4)
        panel.axhline(accuracy, color="grey", linestyle=":")
        panel.set_ylabel(measure)
        panel.set_title(problem, fontsize=10)
        left, right = panel.get_xlim()
        marks = (1, 2, 5) if right < 15 * left else (1, 3) if right < 100 * left else (1,)
        panel.xaxis.set_major_locator(LogLocator(subs=marks, numticks=9))
        panel.xaxis.set_major_formatter("{x:g}")
        panel.xaxis.set_minor_formatter(NullFormatter())
    across = min(len(names), 3 * columns)
    figure.legend(curves.values(), curves, loc="outside lower center", ncols=across, frameon=False)
    figure.savefig(buffer := io.BytesIO())
    Image.open(buffer).convert("RGB").quantize(48, Image.Quantize.FASTOCTREE).save(path, optimize=True)


def write(stem: Path, outcomes: list[Outcome], machine: str) -> None:
    report.table(stem.with_suffix(".md"), [line for outcome in outcomes for line in lines(outcome)])
    versions = {r.name: r.version for outcome in outcomes for r in outcome.results if "," not in r.name}
    print("; ".join(f"{name} {version or 'is missing'}" for name, version in versions.items()), end="\n\n")
    raw = [outcome._asdict() | {"results": list(map(asdict, outcome.results))} for outcome in outcomes]
    stem.with_suffix(".json").write_text(json.dumps({"machine": machine, "rows": raw}), encoding="utf-8")
    plot(stem.with_suffix(".png"), outcomes)
