"""Entrants that run under another interpreter; `foreign.serve` is the other end."""

import json
import subprocess
from contextlib import ExitStack
from functools import cache, partial
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from experiments.peers.entrants import Entrant, Reported, See, iterations

EFFORTS = iterations(step=2)  # YALL1 takes its steps in pairs
ROOT = Path(__file__).parents[2]


@cache
def _version(python: Path | None, distribution: str) -> str | None:
    if python is None:
        return None
    script = f"from importlib.metadata import version as v; print(v({distribution!r}), 'on JAX', v('jax'))"
    return subprocess.run([python, "-c", script], capture_output=True, text=True).stdout.strip() or None


class _Worker:
    """A process that starts when it is first asked."""

    def __init__(self, python: Path | None, module: str, problem: dict[str, Any]) -> None:
        self.command = [str(python), "-m", "experiments.peers.foreign.serve", module]
        self.problem, self.resources = problem, ExitStack()
        self.process: subprocess.Popen[str] | None = None

    def _start(self) -> "subprocess.Popen[str]":
        self.folder = Path(self.resources.enter_context(TemporaryDirectory()))
        np.savez(self.folder / "problem.npz", **self.problem)
        command, pipe = [*self.command, str(self.folder)], subprocess.PIPE
        process = subprocess.Popen(command, cwd=ROOT, stdin=pipe, stdout=pipe, text=True)
        return self.resources.enter_context(process)

    def advance(self, count: int, resume: bool = False) -> Reported:
        process = self.process = self.process or self._start()
        assert process.stdin
        assert process.stdout
        print(json.dumps([count, resume]), file=process.stdin, flush=True)
        if not (reply := process.stdout.readline()):
            raise RuntimeError(f"{' '.join(self.command)} failed; its message is above")
        return Reported(np.load(self.folder / "x.npy"), *json.loads(reply))

    def follow(self, see: See) -> None:
        done, cpu = 0, 0.0
        for count in EFFORTS:
            answer = self.advance(count - done, resume=done > 0)
            done, cpu = count, cpu + answer.cpu
            see(count, partial(answer._replace, cpu=cpu))

    def close(self) -> None:
        self.resources.close()
        self.process = None


def entrant(name: str, settings: str, python: Path | None, module: str, problem: dict[str, Any]) -> Entrant:
    worker, version = _Worker(python, module, problem), _version(python, name.lower())
    return Entrant(name, settings, version, EFFORTS, worker.advance, worker.follow, worker.close)
