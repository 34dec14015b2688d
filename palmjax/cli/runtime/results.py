"""A reconstructed image and its report, with any scores: as a row, in words and as a figure."""

from pathlib import Path

import numpy as np

import palmjax as pj
from palmjax.cli.runtime.jobs import Job
from palmjax.cli.runtime.terminal import Lines, Row, report_fields
from palmjax.files import FileError, Panel


def checked(job: Job, result: "tuple[np.ndarray, pj.Report]") -> "tuple[np.ndarray, pj.Report]":
    """An image that holds NaN is not worth writing."""
    image, report = result
    if not np.isfinite(image).all():
        raise FileError(job.source, "; ".join(report.warnings) or "gave NaN or infinity")
    return image, report


def describe(
    image: np.ndarray,
    report: "pj.Report",
    model: str | None,
    reference: np.ndarray | None = None,
    **settings: bool,
) -> tuple[Row, Lines]:
    """The method, how it went, and any scores."""
    row = (settings if model is None else {"model": model}) | report_fields(report)
    method = _method(row)
    if report.method == "direct":
        row["method"] = method = "filtered back-projection"
    elif model is None:
        weight = "" if row["mu"] is None else f", mu {row['mu']:.3g}"
        method += f"{weight}, {row['iterations']:,} iterations" + ", not converged" * (not row["converged"])
    lines: Lines = [("method", method)]
    if row["holdout"] is not None:
        lines.append(("noise", f"about {row['noise']:.3g} in each measurement"))
        lines.append(("held out", f"predicted to {row['holdout']:.3f} of their spread"))
    if reference is not None:
        row |= scores(image, reference)
        lines += [("PSNR", f"{row['psnr']:.2f} dB"), ("RMSE", f"{row['rmse']:.4g}")]
        lines.append(("SSIM", "needs 11 × 11 pixels" if row["ssim"] is None else f"{row['ssim']:.4f}"))
    return row, lines


def _method(row: Row) -> str:
    if "method" in row:
        return str(row["method"])
    if "model" in row:
        return f"network {Path(row['model']).name}"
    return "total variation" + " with impulses" * row.get("impulses", False)


_CORRECTIONS = {
    "tilt": "{:.3g} detectors from one slice to the next",
    "shifts": "of the views, up to {:.3g} detectors",
    "rings": "up to {:.3g} in the line integrals",
    "delays": "of the gradients, up to {:.3g} samples",
    "phases": "of the readouts, up to {:.3g} radians",
}
_MOST_LISTED = 4096


def corrections(report: "pj.Report") -> Lines:
    """The faults of the instrument that were corrected."""
    found = report.calibration
    return [
        (name, text.format(np.abs(found[name]).max())) for name, text in _CORRECTIONS.items() if name in found
    ]


def calibration(report: "pj.Report") -> Row:
    """All that was found of the instrument. Of a long array, only its largest magnitude is given."""

    def listed(value: np.ndarray) -> object:
        return value.tolist() if value.size <= _MOST_LISTED else {"largest": float(np.abs(value).max())}

    return {"calibration": {name: listed(np.asarray(value)) for name, value in report.calibration.items()}}


def scores(image: np.ndarray, reference: np.ndarray) -> Row:
    """PSNR, RMSE and SSIM, whose peak is the reference's own range."""
    black, white = pj.files.reference_range(reference)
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


def draw(
    path: Path, measured: Panel, image: np.ndarray, row: Row, reference: np.ndarray | None = None
) -> None:
    """Any reference, what was ``measured``, and the result."""
    title = _method(row)[0].upper() + _method(row)[1:]
    if reference is None:
        pj.files.write_panels(path, [measured, Panel(image, title)])
    else:
        panels = [Panel(reference, "Reference"), measured, Panel(image, title, score_caption(row))]
        pj.files.write_panels(path, panels, pj.files.reference_range(reference))


def back_projection(m: "pj.Measurements") -> Panel:
    """What the measurements show with no solver. Its scale means little, so its contrast is stretched."""
    image = np.asarray(m.operator.H @ m.b).real
    black, white = np.percentile(image, (0.5, 99.5))
    caption = f"{m.b.size:,} measurements ({100 * m.ratio:.3g} %)"
    return Panel(image, "Back-projection", caption, (black, white if white > black else black + 1))
