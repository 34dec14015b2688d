"""Real scans, through the commands. They have no truth, so the tooth is scored on views that were hidden."""

import json
import subprocess
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import numpy as np

import palmjax as pj

Rows = list[dict[str, str]]


def _command(*words: object) -> dict[str, Any]:
    line = [sys.executable, "-m", "palmjax", *map(str, words), "--json"]
    return dict(json.loads(subprocess.run(line, capture_output=True, text=True, check=False).stdout))


def _row(name: str, result: Mapping[str, Any], remark: str = "") -> dict[str, str]:
    cells = {"converged": "yes" if result["converged"] else "no", "steps": f"{result['iterations']:,}"}
    return (
        {"data": name}
        | cells
        | {"held out": f"{result['holdout']:.3f}", "s": f"{result['seconds']:.0f}", "": remark}
    )


def tooth(path: Path, output: Path, *options: str) -> dict[str, str]:
    with h5py.File(path) as file:
        scan = {name: file[f"exchange/{name}"][()] for name in ("data", "data_white", "data_dark", "theta")}
    seen = np.linspace(0, len(scan["theta"]), 21, endpoint=False).astype(int)
    with h5py.File(output / "tooth-21.h5", "w") as file:
        for name, array in scan.items():
            file[f"exchange/{name}"] = array[seen] if name in ("data", "theta") else array
    result = _command(
        "ct", output / "tooth-21.h5", "-o", output / "tooth.npy", "--figure", output / "tooth.png", *options
    )
    dark, hidden = scan["data_dark"].mean(0), np.delete(np.arange(len(scan["theta"])), seen)
    integrals = -np.log((scan["data"][hidden] - dark) / (scan["data_white"].mean(0) - dark)).swapaxes(0, 1)
    slices = np.load(output / "tooth.npy")
    A = pj.ops.Radon(slices.shape, np.deg2rad(scan["theta"][hidden]), slices.shape[-1], result["centre"])
    error = np.linalg.norm(A @ slices - integrals) / np.linalg.norm(integrals)
    return _row("tooth, 21 views", result, f"hidden views to {error:.4f}; axis at {result['centre']:.2f}")


def real_data(folder: Path, output: Path) -> Rows:
    output.mkdir(parents=True, exist_ok=True)
    camera, hand = folder / "single_pixel.npz", folder / "lensless_hand.tif"
    lensless = _command("deblur", hand, "--psf", folder / "lensless_psf.tif", "-o", output / "lensless.png")
    single = _command(
        "reconstruct", f"{camera}:counts", "--patterns", f"{camera}:patterns", "-o", output / "single.png"
    )
    return [
        tooth(folder / "ct_tooth.h5", output),
        _row("lensless camera", lensless),
        _row("single-pixel camera", single),
    ]
