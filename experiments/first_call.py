"""What a script waits for: ``python -m experiments.first_call``.

Each problem runs in a new process with nothing compiled, and the table has the medians of three.
"""

import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import palmjax as pj
from experiments import report

SIDE = 256


def _picture() -> np.ndarray:
    return np.kron(
        np.random.default_rng(0).random((16, 16), np.float32), np.ones((SIDE // 16,) * 2, np.float32)
    )


def _lasso(rows: int, columns: int) -> Callable[[], Any]:
    matrix = np.random.default_rng(0).standard_normal((rows, columns), np.float32)
    return lambda: pj.solve(matrix, matrix[:, : rows // 20].sum(1), mu=rows / 10)


def _wavelets() -> Callable[[], Any]:
    m = pj.sense(_picture())
    return lambda: pj.solve(m.operator, m.b, mu=0.01, prior=pj.L1(basis=pj.ops.Wavelet(m.shape)), tol=0.03)


def _photograph(**options: Any) -> Callable[[], Any]:
    m = pj.sense(_picture())
    return lambda: pj.reconstruct(m, **options)


def _blur() -> Callable[[], Any]:
    noise = 0.01 * np.random.default_rng(1).standard_normal((SIDE, SIDE), np.float32)
    blurred = np.mean([np.roll(_picture(), shift, (0, 1)) for shift in np.ndindex(7, 7)], 0) + noise
    return lambda: pj.deblur(blurred, np.ones((7, 7), np.float32))


def _mri(coils: int) -> Callable[[], Any]:
    y, x = np.indices((SIDE, SIDE)) / SIDE - 0.5
    turns = np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None]
    maps = turns * np.exp(-4 * abs(x + 1j * y - turns / 2) ** 2) if coils > 1 else 1
    rng, distance = np.random.default_rng(1), np.hypot(x, y)
    kspace = np.fft.fft2(np.fft.ifftshift(maps * _picture() * (distance < 0.45), (-2, -1)), norm="ortho")
    kspace += 0.01 * (rng.standard_normal((*kspace.shape, 2)) @ [1, 1j])
    kept = (distance < 0.07) | (rng.random(distance.shape) < 0.2)
    return lambda: pj.mri.reconstruct((np.fft.fftshift(kspace, (-2, -1)) * kept).astype(np.complex64))


def _training() -> Callable[[], Any]:
    rng = np.random.default_rng(0)
    matrix, signals = (
        rng.standard_normal((100, 200)),
        rng.laplace(size=(512, 200)) * (rng.random((512, 200)) < 0.1),
    )
    return lambda: pj.train(pj.Unrolled(10), matrix, signals, steps=1)[0]


PROBLEMS: dict[str, Callable[[], Callable[[], Any]]] = {
    "lasso, 200 × 500": lambda: _lasso(200, 500),
    "lasso, 1,000 × 4,000": lambda: _lasso(1000, 4000),
    "wavelets": _wavelets,
    "`pj.reconstruct`": _photograph,
    "`pj.deblur`": _blur,
    "MRI, one coil": lambda: _mri(1),
    "MRI, eight coils": lambda: _mri(8),
    "the shipped network": lambda: _photograph(model="natural"),
    "`pj.train`, one step": _training,
}


def _measure(name: str, launched: float) -> None:
    """In the new process. The first call imports what it needs of palmjax."""
    jax.config.update("jax_enable_compilation_cache", False)
    run, programs = PROBLEMS[name](), []
    jax.monitoring.register_event_duration_secs_listener(lambda event, *_, **__: programs.append(event))
    first = report.seconds(run)
    found = {"new process, s": time.time() - launched, "first call, s": first}
    found["programs"] = sum(event.endswith("backend_compile_duration") for event in programs)
    print(json.dumps(found | {"second call, s": report.seconds(run)}))


def _in_new_process(name: str) -> dict[str, float]:
    code = f"from experiments.first_call import _measure; _measure({name!r}, {time.time()})"
    environment = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # as for an installed package
    return json.loads(subprocess.check_output([sys.executable, "-W", "ignore", "-c", code], env=environment))


def main() -> None:
    arguments, rows = report.parser(__doc__).parse_args(), []
    for name in PROBLEMS:
        runs = [_in_new_process(name) for _ in range(3)]
        rows.append(
            {"problem": name} | {key: f"{statistics.median(run[key] for run in runs):.3g}" for key in runs[0]}
        )
    report.table(arguments.output / "first_call.md", rows)


if __name__ == "__main__":
    main()
