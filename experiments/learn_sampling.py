"""A learned MRI mask against those of ``pj.mri.mask``, and learned CT angles against even spacing.

    python -m experiments.learn_sampling --data DIR [--steps N] [--instruments NAME ...]

DIR holds ``mri/chest100`` (from yangyan92/Deep-ADMM-Net). The first 70 chests train, the next 10 validate,
and the last 20 give the score. Every row trains ten layers of total variation alike. ``mri`` takes the
images as real, ``mri-phase`` gives each a smooth phase, and ``ct`` shrinks them to 64 × 64. A run that is
stopped goes on from its checkpoints.
"""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from skimage.transform import resize

import palmjax as pj
from experiments import report
from experiments.learning import mean_and_worst

RATIO, VIEWS, CT_SHAPE = 0.2, 6, (64, 64)
LEARNED = "learned"


def with_phase(images: np.ndarray) -> np.ndarray:
    """A random smooth phase of a few radians, as a scanner's images have."""
    knots = np.random.default_rng(0).standard_normal((len(images), 4, 4))
    phases = np.stack([resize(each, images.shape[1:], order=3) for each in knots])
    return (images * np.exp(1j * phases)).astype(np.complex64)


def candidates(name: str, shape: tuple[int, ...]) -> dict[str, pj.ops.Operator]:
    """The fixed instruments, and where the learned one starts."""
    if name == "ct":
        even, cluster = np.arange(VIEWS) * np.pi / VIEWS, np.linspace(0, 1, VIEWS)
        return {"even": pj.ops.Radon(shape, even), LEARNED: pj.ops.Radon(shape, cluster)}
    patterns = ("variable", "poisson", "radial", "lines")
    masks = {pattern: pj.mri.operator(pj.mri.mask(shape, RATIO, pattern)) for pattern in patterns}
    return masks | {LEARNED: masks["variable"], f"{LEARNED} lines": masks["lines"]}


def compare(name: str, chests: np.ndarray, steps: int, folder: Path) -> list[dict[str, str]]:
    chests = np.stack([resize(chest, CT_SHAPE) for chest in chests]) if name == "ct" else chests
    training, validation, test = np.split(with_phase(chests) if name == "mri-phase" else chests, [70, 80])
    start, rows = pj.Unrolled(10, prior=pj.TV(bounds=None if name == "mri-phase" else (0, None))), []
    for label, A in candidates(name, chests.shape[1:]).items():
        stem = folder / f"learn_sampling {name} {label}"
        settings: dict[str, Any] = {
            "validation": validation,
            "steps": steps,
            "batch_size": 2 if name == "ct" else 1,
        }
        settings["checkpoint"] = pj.Checkpoint(f"{stem}.checkpoint")
        if label.startswith(LEARNED):
            A, net, _ = pj.learn_sampling(start, A, training, **settings)
            np.save(f"{stem}.npy", A.learnable()[0].value)
        else:
            net, _ = pj.train(start, A, training, **settings)
        estimates = map(np.abs, map(partial(net, A), (A @ image for image in test)))
        rows.append({"data": name, "sampling": label, "dB (worst)": mean_and_worst(estimates, chests[80:])})
        print(rows[-1], flush=True)
    return rows


def main() -> None:
    names = ["mri", "mri-phase", "ct"]
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--instruments", nargs="+", choices=names, default=names)
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    paths = sorted(options.data.glob("mri/chest100/*.mat"))
    chests = np.stack([pj.files.read_array(path) for path in paths]).astype(np.float32)
    rows = [
        row for name in options.instruments for row in compare(name, chests, options.steps, options.output)
    ]
    report.table(options.output / "learn_sampling.md", rows)


if __name__ == "__main__":
    main()
