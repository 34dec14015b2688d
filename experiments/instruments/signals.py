"""The defaults for a signal and for a microscope's volume."""

from pathlib import Path

import numpy as np
import pywt

import palmjax as pj
from palmjax.core.types import Numbers

Rows = list[dict[str, str]]
LENGTH = 2048


def _snr(x: Numbers, signal: np.ndarray) -> float:
    return float(10 * np.log10(signal.var() / np.mean((np.asarray(x) - signal) ** 2)))


def _scores(signal: np.ndarray, is_sampled: bool, seed: int) -> dict[str, float]:
    rng, W = np.random.default_rng(seed), pj.ops.Wavelet(LENGTH)
    kept = np.sort(rng.permutation(LENGTH)[: round(0.3 * LENGTH) if is_sampled else None])
    b = signal[kept] + (0 if is_sampled else 0.1 * signal.std()) * rng.standard_normal(len(kept))
    m = pj.Measurements(pj.ops.Select(kept, LENGTH), b.astype(np.float32))
    priors = {
        "default": None,
        "TV": pj.TV(),
        "order 2": pj.TV(order=2),
        "wavelets": pj.L1(W.weights(), basis=W),
    }
    found = {name: pj.reconstruct(m, prior=prior) for name, prior in priors.items()}
    found["interpolation"] = np.interp(np.arange(LENGTH), kept, b)
    return {name: _snr(x, signal) for name, x in found.items()}


def signals(folder: Path) -> Rows:
    """Mean SNR over four draws, each with its own quarter of the ECG."""
    quarters = np.load(folder / "ecg.npy").reshape(4, LENGTH).astype(float)
    made = {name: [pywt.data.demo_signal(name, LENGTH)] * 4 for name in ("Blocks", "HeaviSine")}
    rows = []
    for is_sampled in (True, False):
        for name, draws in ({"ECG": quarters} | made).items():
            scores = [_scores(signal, is_sampled, seed) for seed, signal in enumerate(draws)]
            means = {key: f"{np.mean([each[key] for each in scores]):.1f}" for key in scores[0]}
            rows.append({"signal": name, "data": "30 % of the samples" if is_sampled else "noisy"} | means)
    return rows


def microscope(folder: Path) -> Rows:
    bars, rows = np.load(folder / "microscope_bars.npz"), []
    for fit in (pj.fits.Squares(), pj.fits.Poisson()):
        x, report = pj.deblur(bars["volume"], bars["psf"], fit=fit, report=True)
        correlation = np.corrcoef(np.ravel(x), bars["truth"].ravel())[0, 1]
        cells = {
            "correlation": f"{correlation:.3f}",
            "μ": f"{report.mu:.2g}",
            "steps": f"{report.iterations}",
        }
        rows.append({"fit": type(fit).__name__} | cells | {"warnings": "; ".join(report.warnings)})
    return rows
