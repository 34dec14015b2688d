"""``mu="auto"`` against the best μ, its cost, and the steps that patterns of 0 and 1 take."""

import itertools
from collections.abc import Callable, Mapping, Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from skimage import transform

import palmjax as pj
from experiments import report
from experiments.instruments.families import LEVELS, Case, families, hadamard_patterns
from experiments.instruments.peers import PEERS

Rows = list[dict[str, str]]
_FACTOR = 1.4


def best_mu_of(case: Case, start: float) -> tuple[float, float]:
    """The best μ and its PSNR, by climbing in both directions until a step gains under 0.003 dB."""
    scores = {start: case.psnr(pj.reconstruct(case.m, mu=start))}
    for factor in (_FACTOR, 1 / _FACTOR):
        mu = start
        while len(scores) < 30:
            last, mu = scores[mu], mu * factor
            scores[mu] = case.psnr(pj.reconstruct(case.m, mu=mu))
            if scores[mu] < last + 0.003:
                break
    return max(scores.items(), key=lambda item: item[1])


def _trial(case: Case, peers: Mapping[str, Callable[[Case], float]]) -> dict[str, float]:
    image, summary = pj.reconstruct(case.m, report=True)
    mu, psnr = float(summary.mu), case.psnr(image)
    best_mu, best = best_mu_of(case, mu)
    auto = report.seconds(partial(pj.reconstruct, case.m, report=True))
    one = report.seconds(partial(pj.reconstruct, case.m, mu=mu))
    figures = {"psnr": psnr, "lost": max(best - psnr, 0), "off": best_mu / mu, "cost": auto / one}
    return (
        figures | {"converged": bool(summary.converged)} | {name: peer(case) for name, peer in peers.items()}
    )


def choice_of_mu(
    images: Sequence[np.ndarray], kernels: Sequence[np.ndarray], only: Sequence[str]
) -> tuple[Rows, Rows]:
    rows, rivals = [], []
    for name in only or families(0, kernels):
        peers = PEERS.get(name, {})
        trials = [
            _trial(families(index, kernels)[name](image, level, np.random.default_rng([index, level])), peers)
            for index, image in enumerate(images)
            for level in LEVELS
        ]
        found = {key: np.array([trial[key] for trial in trials]) for key in trials[0]}
        rows.append(
            {
                "family": name,
                "converged": f"{found['converged'].sum()} of {len(trials)}",
                "dB": f"{found['psnr'].mean():.2f}",
                "dB lost: mean": f"{found['lost'].mean():.2f}",
                "worst": f"{found['lost'].max():.2f}",
                "best μ over ours: median": f"{np.median(found['off']):.1f}",
                "time in solves: median": f"{np.median(found['cost']):.1f}",
                "most": f"{found['cost'].max():.1f}",
            }
        )
        jax.clear_caches()
        for peer in peers:
            lead = found["psnr"] - found[peer]
            cells = {
                "its dB": f"{found[peer].mean():.2f}",
                "our lead: mean": f"{lead.mean():.2f}",
                "least": f"{lead.min():.2f}",
            }
            rivals.append({"family": name, "scikit-image": peer} | cells)
    return rows, rivals


def _times(matrix: np.ndarray, image: Array) -> Array:
    return jnp.matmul(matrix, image.ravel())


def pattern_steps(images: Sequence[np.ndarray]) -> Rows:
    """The same patterns and noise, as ±1/2 and as 0 and 1, at the μ that is chosen for the first."""
    rng, shape = np.random.default_rng(0), images[0].shape
    signs = rng.choice(np.array([-0.5, 0.5], np.float32), (1024, 4096))
    forms: dict[str, list[pj.ops.Operator]] = {
        "Hadamard, as a function": [hadamard_patterns(shape, signed=signed) for signed in (True, False)],
        "random, as a function": [
            pj.ops.Function(partial(_times, M), (64, 64)) for M in (signs, signs + 0.5)
        ],
        "random, as a matrix": [M @ pj.ops.Reshape((64, 64), 4096) for M in (signs, signs + 0.5)],
    }
    rows = []
    for name, operators in forms.items():
        steps = []
        for image, sigma in zip(images, itertools.cycle((0.003, 0.02, 0.08))):
            image = transform.resize(image, operators[0].in_shape, anti_aliasing=True).astype(np.float32)
            noise = sigma * len(image) / 2 * rng.standard_normal(operators[0].out_shape, np.float32)
            pair = [pj.Measurements(A, A @ image + noise, bounds=(0, 1)) for A in operators]
            mu = pj.reconstruct(pair[0], report=True)[1].mu
            steps.append(
                [pj.solve(m.operator, m.b, mu=mu, prior=pj.TV((0, 1)), tol=0.03).iterations for m in pair]
            )
        signed, binary = np.transpose(steps)
        cells = {
            "steps as ±1": f"{signed.mean():.0f}",
            "as 0/1": f"{binary.mean():.0f}",
            "largest ratio": f"{max(binary / signed):.2f}",
        }
        rows.append({"patterns": name} | cells)
    return rows
