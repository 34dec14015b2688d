"""Real scans, scored by how well each side's image and maps predict samples that were hidden from it."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import palmjax as pj
from experiments.mri_holdout import hide, predict
from experiments.scanner.bart import as_trajectory, bart, gridded_maps, pics

Scores = Iterator[tuple[str, float, np.ndarray]]
"""For palmjax and then for each of BART's settings: a name, a score, and a picture."""


def prediction_error(
    predicted: np.ndarray, data: np.ndarray, hidden: np.ndarray, *, rescale: bool = False
) -> float:
    """BART's scale and phase depend on the size, so its predictions are fitted to the samples that it saw."""
    seen = ~hidden & (data != 0).any(0)
    scale = (
        np.vdot(predicted[:, seen], data[:, seen]) / np.linalg.norm(predicted[:, seen]) ** 2 if rescale else 1
    )
    return float(np.linalg.norm((scale * predicted - data)[:, hidden]) / np.linalg.norm(data[:, hidden]))


def along(points: np.ndarray, coil_images: np.ndarray) -> np.ndarray:
    A = pj.ops.NUFFT(points, coil_images.shape[1:], tol=1e-5)
    return np.stack([A @ image for image in coil_images])


def played(points: np.ndarray, report: pj.Report) -> np.ndarray:
    """The ``(readouts, samples, 2)`` points after any gradient delays that were found."""
    delays = report.calibration.get("delays", np.zeros((1, 1, 2, 2)))[0, 0]
    return np.asarray(points - np.gradient(points, axis=1) @ delays)


def _off_grid(data: np.ndarray, trajectory: np.ndarray, weights: tuple[float, ...], peer: bool) -> Scores:
    kept = np.arange(len(trajectory)) % 8 != 3
    hidden = np.broadcast_to(~kept[:, None], data.shape[1:])
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # that the size is inferred
        scan = pj.mri.Scan(data[:, kept], trajectory=trajectory[kept])
        image, report = pj.mri.reconstruct(scan, report=True)
        maps = np.asarray(pj.mri.coil_maps(scan, calibrate=report.calibration))
    points = (
        len(image) * np.stack([trajectory.real, trajectory.imag], -1)
        if np.iscomplexobj(trajectory)
        else trajectory
    )
    yield (
        "palmjax",
        prediction_error(along(played(points, report), maps * image), data, hidden),
        np.asarray(image),
    )
    if peer:
        k, t = data[:, kept].T[None], as_trajectory(points[kept])
        m = gridded_maps(k, t, len(image))
        for name, image in pics("-i 100 -R W:3:0:{}", weights, k=k, m=m, t=t):
            yield (
                name,
                prediction_error(
                    along(points, m[:, :, 0].transpose(2, 0, 1) * image), data, hidden, rescale=True
                ),
                image,
            )


def _read(path: Path) -> Any:
    return pj.files.read_array(path)


def radial(folder: Path, peer: bool) -> Scores:
    points = _read(folder / "radial_trajectory.cfl").real.T[..., :2]
    return _off_grid(_read(folder / "radial.cfl")[0].T, points, (0.0001, 0.0003, 0.001, 0.003, 0.01), peer)


def spiral(folder: Path, peer: bool) -> Scores:
    data, k = (_read(folder / f"spiral.mat:{name}").T.astype(np.complex64) for name in ("data", "k"))
    return _off_grid(data, k, (0.0001, 0.0003, 0.001, 0.003, 0.01), peer)


def _on_grid(data: np.ndarray, sets: int, weights: tuple[float, ...], peer: bool) -> Scores:
    hidden = hide((data != 0).any(0), seed=0)

    def score(name: str, maps: Any, images: Any) -> tuple[str, float, np.ndarray]:
        maps, images = np.reshape(maps, (sets, *data.shape)), np.reshape(images, (sets, *data.shape[1:]))
        predicted = np.sum(list(map(predict, maps, images)), 0)
        return (
            name,
            prediction_error(predicted, data, hidden, rescale=name != "palmjax"),
            np.linalg.norm(images, axis=0),
        )

    yield score(
        "palmjax", pj.mri.coil_maps(data * ~hidden, sets=sets), pj.mri.reconstruct(data * ~hidden, sets=sets)
    )
    if peer:
        k = (data * ~hidden).transpose(1, 2, 0)[:, :, None]
        m = bart(f"ecalib -m{sets} k", k=k)
        for name, image in pics("-i 100 -R W:3:0:{}", weights, k=k, m=m):
            yield score(name, m.T.swapaxes(-1, -2), image.T.swapaxes(-1, -2))


def folded(folder: Path, peer: bool) -> Scores:
    return _on_grid(
        _read(folder / "folded.cfl")[0].transpose(2, 0, 1), 2, (0.002, 0.005, 0.01, 0.02, 0.05), peer
    )


def head(folder: Path, peer: bool) -> Scores:
    return _on_grid(_read(folder / "head8_kspace.npy"), 1, (0.002, 0.003, 0.004, 0.005, 0.007), peer)
