"""Scoring a result against the true image, on the scale that the true image has."""

import warnings

import numpy as np

import palmjax as pj
from palmjax.cli.runtime.terminal import Row

_DEPTHS = {2**16 - 1: (8, 10, 12, 14), 2**31 - 1: (8, 10, 12, 14, 16), 2**32 - 1: (8, 10, 12, 14, 16)}


def black_and_white(image: np.ndarray) -> tuple[float, float]:
    """[0, 1], widened to hold the image, or its magnitude if it is complex."""
    image = np.abs(image) if np.iscomplexobj(image) else image
    return min(float(image.min()), 0.0), max(float(image.max()), 1.0)


def _used_depth(image: np.ndarray) -> tuple[int, float] | None:
    """If an image is a camera's counts in a deeper integer type: their bits, and the value of their white."""
    peak = float(image.max())
    for full, depths in _DEPTHS.items():
        counts = np.asarray(image, float) * full
        bits = next((bits for bits in depths if 0 < peak * full < 2**bits - 0.5), None)
        # An 8-bit image is in multiples of 257 on the scale of 16 bits.
        if bits and abs(counts - counts.round()).max() < 0.01 and (counts.round() % 257).any():
            return bits, (2**bits - 1) / full
    return None


def scores(image: np.ndarray, reference: np.ndarray) -> Row:
    """PSNR, RMSE and SSIM, whose peak is the reference's `black_and_white`, or the white of its own bits."""
    black, white = black_and_white(reference)
    if depth := _used_depth(reference):
        bits, white = depth
        warnings.warn(
            f"the reference uses only {bits} bits, so scores take {white:.4g} as white", stacklevel=1
        )
    psnr = float(pj.psnr(image, reference, peak=white - black))
    try:
        ssim = pj.ssim(image, reference, peak=white - black)
    except ValueError:  # The image is smaller than the window.
        ssim = None
    return {"psnr": psnr, "rmse": (white - black) / 10 ** (psnr / 20), "ssim": ssim}


def score_caption(row: Row) -> str:
    """
    >>> score_caption({"psnr": 30.04, "ssim": 0.9})
    'PSNR 30.0 dB   SSIM 0.900'
    """
    return f"PSNR {row['psnr']:.1f} dB" + ("" if row["ssim"] is None else f"   SSIM {row['ssim']:.3f}")
