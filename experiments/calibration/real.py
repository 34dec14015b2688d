"""Real scans, each by one call with the defaults."""

import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from skimage import filters, transform

import palmjax as pj
from experiments.scanner.bart import as_trajectory, bart, gridded_maps, pics
from experiments.scanner.real import along, played, prediction_error

Figures = Iterator[tuple[str, str]]


def fan(data: Path) -> Figures:
    """The truth spans 512 detectors. A threshold by Otsu's method makes a mask of the result."""
    scan = pj.ct.read(data / "instruments/ct_fan_limited.mat:sinogram", angles=(0, 60))
    geometry: dict[str, Any] = {"source_distance": 410.66, "detector_distance": 143.08, "pitch": 0.2}
    image, report = pj.ct.reconstruct(scan, bin=4, report=True, **geometry)
    truth = (
        pj.files.read_array(data / "instruments/ct_fan_limited_truth.png").reshape(512, 512, -1)[..., 0] > 0
    )
    enlarged = transform.resize(image[0, 6:-6, 6:-6], truth.shape)
    found = enlarged > filters.threshold_otsu(enlarged)
    yield "Matthews' correlation", f"{np.corrcoef(found.ravel(), truth.ravel())[0, 1]:.3f}"
    yield "axis, and doubts", f"{report.calibration['centre']:.2f} {report.warnings}"


def neutron(data: Path) -> Figures:
    scan = pj.ct.read(data / "instruments/ct_neutron.tif", angles=(0, 360))
    for name, views in (("whole turn", 459), ("first 90°", 115)):
        part = pj.ct.Scan(scan.data[:views], scan.angles[:views])
        _, report = pj.ct.reconstruct(part, bin=2, report=True)
        yield f"axis from the {name}", f"{report.calibration['centre']:.2f} {report.warnings}"


def _errors(predicted: np.ndarray, samples: np.ndarray, hidden: np.ndarray, *, rescale: bool = False) -> str:
    """On the hidden spokes: as they are, and if each may fit one phase."""
    mask = np.broadcast_to(hidden[:, None], samples.shape[1:])
    if rescale:
        seen = predicted[:, ~hidden]
        predicted = predicted * np.vdot(seen, samples[:, ~hidden]) / np.vdot(seen, seen)
    turns = np.exp(1j * np.angle((predicted.conj() * samples).sum((0, 2))))[:, None]
    return ", ".join(
        f"{prediction_error(each, samples, mask):.4f}" for each in (predicted, predicted * turns)
    )


def radial(data: Path) -> Figures:
    """Every eighth spoke is hidden, from calibration too."""
    points = pj.files.read_array(data / "mri/radial_trajectory.cfl").real.T[..., :2]
    samples = pj.files.read_array(data / "mri/radial.cfl")[0].T
    hidden = np.arange(len(points)) % 8 == 3
    scan = pj.mri.Scan(samples[:, ~hidden], trajectory=points[~hidden])
    for calibrate in (False, True):
        image, report = pj.mri.reconstruct(scan, calibrate=calibrate, report=True)
        maps = np.asarray(pj.mri.coil_maps(scan, calibrate=report.calibration))
        predicted = along(played(points, report), maps * np.asarray(image))
        yield f"palmjax, {calibrate=}", _errors(predicted, samples, hidden)
    yield "delays in samples", str(report.calibration.get("delays"))
    if shutil.which("bart"):
        k, t = samples[:, ~hidden].T[None], as_trajectory(points[~hidden])
        yield "bart estdelay -R", str(bart("estdelay -R t k", t=t, k=k).real.ravel().round(3).tolist())
        m = gridded_maps(k, t, len(image))
        for name, peer in pics("-i 100 -R W:3:0:{}", (0.0003, 0.001, 0.003), k=k, m=m, t=t):
            predicted = along(points, m[:, :, 0].transpose(2, 0, 1) * peer)
            yield name, _errors(predicted, samples, hidden, rescale=True)
