"""A beating phantom, and a volume whose memory is measured. Their samples come from FINUFFT."""

import resource
import warnings
from typing import Any

import finufft
import numpy as np

import palmjax as pj
from experiments.scanner.bart import as_trajectory, gridded_maps, pics
from experiments.scanner.real import Scores

FRAMES, SPOKES, SIZE, COILS = 24, 13, 128, 8
NOISE = 0.02
_FINER = 2  # the simulation's grid, so that it is not the one that is solved on


def _coils(y: np.ndarray, x: np.ndarray) -> np.ndarray:
    away = np.array([x + 1j * y - 1.6 * np.exp(2j * np.pi * c / COILS) for c in range(COILS)])
    return 1 / away / np.linalg.norm(1 / away, axis=0)


def _heart(y: np.ndarray, x: np.ndarray, beat: float) -> np.ndarray:
    """A chest with lungs, a spine, and two ventricles that contract."""

    def ellipse(cy: float, cx: float, ry: float, rx: float) -> np.ndarray:
        return ((y - cy) / ry) ** 2 + ((x - cx) / rx) ** 2 < 1

    size = 1 - 0.35 * np.sin(np.pi * beat) ** 2
    image = 0.7 * ellipse(0, 0, 0.68, 0.88)
    for part, value in [
        (ellipse(0, 0, 0.62, 0.82), 0.35),
        (ellipse(0.05, -0.5, 0.4, 0.22) | ellipse(0.05, 0.55, 0.38, 0.18), 0.05),
        (ellipse(0.48, 0, 0.08, 0.08), 0.6),
        (ellipse(-0.15, -0.13, 0.22 * size, 0.14 * size), 0.85),
        (ellipse(-0.1, 0.12, 0.1 + 0.14 * size, 0.1 + 0.13 * size), 0.25),
        (ellipse(-0.1, 0.12, 0.17 * size, 0.16 * size), 1.0),
    ]:
        image = np.where(part, value, image)
    return image * (1 + 0.1 * np.sin(5 * x + 3 * y))


def _measure(coil_images: np.ndarray, points: np.ndarray, size: int, rng: np.random.Generator) -> np.ndarray:
    fine, axes = coil_images.shape[-1], points.shape[-1]
    angles = np.ascontiguousarray(2 * np.pi / fine * points.reshape(-1, axes).T, np.float32)
    transform: Any = finufft.nufft2d2 if axes == 2 else finufft.nufft3d2
    clean = np.stack([transform(*angles, image.astype(np.complex64), eps=1e-4) for image in coil_images])
    noise = rng.standard_normal((*clean.shape, 2), np.float32).view(np.complex64)[..., 0]
    return (clean * (size**0.5 / fine) ** axes + NOISE / 2**0.5 * noise).reshape(-1, *points.shape[:-1])


def _psnr(images: np.ndarray, truth: np.ndarray, *, rescale: bool = False) -> float:
    size = np.abs(images)
    return float(pj.psnr(size * (np.sum(size * truth) / np.sum(size**2) if rescale else 1), truth))


def beating(peer: bool) -> Scores:
    """Golden-angle spokes. The score is the PSNR of the magnitudes, to which BART's scale is fitted."""
    rng, (y, x) = np.random.default_rng(0), np.indices((_FINER * SIZE,) * 2) / (_FINER * SIZE / 2) - 1
    fine = np.stack([_heart(y, x, frame / FRAMES) for frame in range(FRAMES)])
    low = np.fft.fftfreq(SIZE, 1 / SIZE).astype(int)
    truth = np.abs(np.fft.ifft2(np.fft.fft2(fine)[:, low][:, :, low])) / _FINER**2
    angles = np.pi * (5**0.5 - 1) / 2 * np.arange(FRAMES * SPOKES).reshape(FRAMES, SPOKES, 1, 1)
    radii = (np.arange(2 * SIZE)[:, None] - SIZE + 0.5) / 2
    points = radii * np.concatenate([np.cos(angles), np.sin(angles)], -1)
    shading = _coils(y, x) * np.exp(1j * (x - y**2))
    data = np.stack(
        [_measure(shading * frame, spokes, SIZE, rng) for frame, spokes in zip(fine, points, strict=True)]
    )

    for name, prior in {
        "palmjax": None,
        "palmjax, lowrank": "lowrank",
        "palmjax, frame by frame": "tv",
    }.items():
        images = np.asarray(pj.mri.reconstruct(data, trajectory=points, axes="tckk", prior=prior))
        yield name, _psnr(images, truth), images[FRAMES // 2]
    if peer:
        k = data.T.reshape(1, 2 * SIZE, SPOKES, COILS, *(1,) * 6, FRAMES)
        t = np.stack(list(map(as_trajectory, points)), -1).reshape(3, 2 * SIZE, SPOKES, *(1,) * 7, FRAMES)
        pooled = np.concatenate(data, 1).T[None], as_trajectory(np.concatenate(points))
        options, weights = "-i 100 -u 1 -R T:1024:0:{}", (0.001, 0.003, 0.01, 0.03, 0.1)
        for name, images in pics(options, weights, k=k, m=gridded_maps(*pooled, SIZE), t=t):
            images = np.moveaxis(images.squeeze(), -1, 0)
            yield name, _psnr(images, truth, rescale=True), images[FRAMES // 2]


def volume(spokes: int) -> float:
    """The peak memory of a fresh process on a 128³ radial scan, in GiB. More steps would need no more."""
    z, y, x = np.indices((SIZE,) * 3, np.float32) / (SIZE / 2) - 1
    truth = _heart(y / np.sqrt(np.maximum(1 - z**2 / 0.7, 1e-6)), x, 0) * (z**2 < 0.7)
    height, turn = (np.arange(spokes) + 0.5) / spokes, np.pi * (3 - 5**0.5) * np.arange(spokes)
    ends = np.stack([height, *(np.sqrt(1 - height**2) * f(turn) for f in (np.cos, np.sin))], -1)
    points = (ends[:, None] * (np.arange(2 * SIZE)[:, None] - SIZE + 0.5) / 2).astype(np.float32)
    data = _measure(
        _coils(y[:1], x[:1]).astype(np.complex64) * truth.astype(np.float32),
        points,
        SIZE,
        np.random.default_rng(0),
    )
    with warnings.catch_warnings(action="ignore", category=pj.ConvergenceWarning):
        pj.mri.reconstruct(data, trajectory=points, max_iter=10).block_until_ready()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
