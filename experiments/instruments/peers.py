"""scikit-image's methods, each at the setting that scores best with the truth in hand."""

from collections.abc import Callable

import numpy as np
from skimage import restoration, transform

import palmjax as pj
from experiments.instruments.families import Case


def _padded(case: Case) -> tuple[np.ndarray, np.ndarray, int]:
    """The picture mirrored out by a margin, against ringing; its kernel with a sum of 1; the margin."""
    assert case.kernel is not None
    gain, margin = case.kernel.sum(), 2 * max(case.kernel.shape)
    return np.pad(np.asarray(case.m.b, float) / gain, margin, mode="symmetric"), case.kernel / gain, margin


def _score_picture(case: Case, padded: np.ndarray, margin: int) -> float:
    return float(pj.psnr(padded[margin:-margin, margin:-margin].clip(0, 1), case.truth[case.window]))


def wiener(case: Case) -> float:
    picture, kernel, margin = _padded(case)
    balances = np.geomspace(1e-4, 100, 25)
    return max(_score_picture(case, restoration.wiener(picture, kernel, each), margin) for each in balances)


def richardson_lucy(case: Case) -> float:
    picture, kernel, margin = _padded(case)
    counts = (1, 2, 3, 5, 8, 12, 20, 35, 60, 100)
    return max(
        _score_picture(case, restoration.richardson_lucy(picture.clip(1e-6), kernel, n), margin)
        for n in counts
    )


def _own_sinogram(case: Case) -> tuple[np.ndarray, np.ndarray]:
    """Our noise on scikit-image's own projections, so that it meets no error of geometry."""
    assert case.angles is not None
    degrees, noise = np.rad2deg(case.angles), np.asarray(case.m.b - case.m.operator @ case.truth)
    sinogram = transform.radon(case.truth.astype(float), degrees, circle=False)
    return sinogram + np.resize(noise, sinogram.shape), degrees


def filtered_back_projection(case: Case) -> float:
    sinogram, degrees = _own_sinogram(case)
    images = (
        transform.iradon(sinogram, degrees, len(case.truth), filter_name=name, circle=False)
        for name in ("ramp", "shepp-logan", "cosine", "hamming", "hann")
    )
    return max(case.psnr(image.clip(0, 1)) for image in images)


def sart(case: Case) -> float:
    sinogram, degrees = _own_sinogram(case)
    side, scores = len(case.truth), []
    inside = (slice(len(sinogram) // 2 - side // 2, None),) * 2
    for relaxation in (0.05, 0.15, 0.5):
        image = None
        for _ in range(8):
            image = transform.iradon_sart(sinogram, degrees, image=image, relaxation=relaxation, clip=(0, 1))
            scores.append(case.psnr(image[inside][:side, :side]))
    return max(scores)


_DECONVOLUTION: dict[str, Callable[[Case], float]] = {"Wiener": wiener, "Richardson–Lucy": richardson_lucy}
PEERS: dict[str, dict[str, Callable[[Case], float]]] = {
    "motion blur": _DECONVOLUTION,
    "defocus": _DECONVOLUTION,
    "Poisson counts": _DECONVOLUTION,
    "CT": {"FBP": filtered_back_projection, "SART": sart},
}
