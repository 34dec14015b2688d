"""Radial, spiral, folded and moving MRI, untuned, beside BART at the best of five weights.

    python -m experiments.scanner --data DIR [--only radial ...] [--figure FILE]

``DIR/mri`` holds the scans that docs/mri.md credits. Each side finds its own coil maps, and BART's weight is
picked on the very score that is reported.
"""

import multiprocessing
import shutil
from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from experiments import mri_brain, report
from experiments.scanner import real, simulated

PARTS = ("radial", "spiral", "folded", "head", "beating", "brains", "memory")


def draw(path: Path, images: dict[str, np.ndarray]) -> None:
    figure = Figure(figsize=(2 * len(images), 8.6), layout="constrained")
    panels = figure.subplots(2, (len(images) + 1) // 2, squeeze=False).T.flat
    for panel, (name, image) in zip(panels, images.items(), strict=False):
        panel.imshow(np.abs(image), cmap="gray", vmin=0, vmax=np.percentile(np.abs(image), 99.8))
        panel.set(title=name, xticks=[], yticks=[])
    figure.savefig(path)


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--only", nargs="+", choices=PARTS, default=PARTS)
    parser.add_argument("--figure", type=Path, metavar="FILE", help="draw the images side by side")
    arguments = parser.parse_args()
    folder, peer = arguments.data / "mri", shutil.which("bart") is not None
    compared = {name: partial(getattr(real, name), folder) for name in PARTS[:4]} | {
        "beating": partial(simulated.beating)
    }
    rows: list[dict[str, str]] = []
    images: dict[str, np.ndarray] = {}
    for part in filter(compared.__contains__, arguments.only):
        scores, is_psnr = list(compared[part](peer)), part == "beating"
        ours = [score for score in scores if score[0].startswith("palmjax")]
        theirs = sorted(scores[len(ours) :], key=lambda score: score[1], reverse=is_psnr)
        print(f"{part}: " + "; ".join(f"{name} {score:.4g}" for name, score, _ in scores), flush=True)
        best = [(f"pics {name}", score, image) for name, score, image in theirs[:1]]
        rows += [
            {"scan": part, "method": name, "score": f"{score:.2f} dB" if is_psnr else f"{score:.4f}"}
            for name, score, _ in ours + best
        ]
        images |= {f"{part}: {name.split()[0]}": image for name, _, image in ours[:1] + best}
    if "brains" in arguments.only:
        psnr = mri_brain.scores(folder, 20)["total variation"]
        rows.append(
            {"scan": "brains", "method": "palmjax", "score": f"{psnr.mean():.2f} dB, worst {psnr.min():.2f}"}
        )
    for spokes in (2000, 4000) if "memory" in arguments.only else ():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = pool.apply(simulated.volume, (spokes,))
        rows.append(
            {
                "scan": f"128³, {spokes} spokes",
                "method": "palmjax",
                "score": f"{peak:.2f} GiB",
            }
        )
    report.table(arguments.output / "scanner.md", rows)
    if arguments.figure and images:
        draw(arguments.figure, images)


if __name__ == "__main__":
    main()
