"""Basis pursuit, exact and within δ, from a quarter of the rows of a DCT or a Hadamard transform."""

from functools import partial

import jax.numpy as jnp
import numpy as np

import palmjax as pj
from experiments.peers import matrix_free, operators, ours, references, workers
from experiments.peers.cache import fingerprint
from experiments.peers.entrants import Array, Row, Rows, Setup, distance
from experiments.problems import sparse_signal

TRANSFORMS = {"DCT": (pj.ops.DCT, operators.DCT), "Hadamard": (pj.ops.Hadamard, operators.HADAMARD)}
NOISE = 1e-3
GAP = 1e-9


def row(setup: Setup, transform: str, n: int, noisy: bool) -> Row:
    rng = np.random.default_rng(0)
    picked, signal = np.sort(rng.choice(n, n // 4, replace=False)), sparse_signal(rng, n, n // 32)
    A = operators.select(picked, (n,)).after(TRANSFORMS[transform][1])
    noise = noisy * NOISE * rng.standard_normal(n // 4)
    b, delta = (A.apply(signal) + noise).astype(np.float32), float(np.linalg.norm(noise))
    solve = partial(pj.solve, pj.ops.Select(picked, n) @ TRANSFORMS[transform][0](n), delta=delta or None)

    def minimiser() -> Array:
        return references.verified_in_ball(A, b, delta, *references.long_run(solve, b, GAP), GAP)

    reference = setup.cache.array(("pursuit", fingerprint(b)), minimiser) if noisy else signal
    problem = {"transform": transform, "n": n, "rows": picked, "b": b, "delta": delta, "gamma": 1.618}
    entrants = [
        ours.entrant(partial(solve, jnp.asarray(b))),
        *(matrix_free.spgl1(A, b.astype(dtype), n, sigma=delta) for dtype in (np.float64, np.float32)),
        workers.entrant(
            "CR-Sparse", "YALL1, γ = 1.618, float32", setup.pythons["cr-sparse"], "yall1", problem
        ),
    ]
    return Row(b, "relative error", 1e-4, partial(distance, reference=reference), entrants, cap=40)


def rows(setup: Setup) -> Rows:
    return {
        f"{transform}, n = 2^{power}, {'δ' if noisy else 'exact'}": partial(
            row, setup, transform, 2**power, noisy
        )
        for power in (13, 16, 20)
        for transform in TRANSFORMS
        for noisy in (False, True)
    }
