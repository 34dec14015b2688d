"""The shipped model on Set11 with the published 33 × 33 block matrices, as it is or fine-tuned for each.

    python -m experiments.learn_set11 --data DIR [--steps N]

DIR holds ``block_cs/phi_0_R_1089.mat`` and ``images/set11``, from jianzhangcs/ISTA-Net-PyTorch, and for
fine-tuning ``images/cid22``, from imazen/codec-corpus.
"""

from pathlib import Path

import numpy as np

import palmjax as pj
from experiments import report
from experiments.learning import grey_images, mean_and_worst, random_crops
from palmjax.learning.training.losses import image_loss

SIDE, HELD_OUT = 99, 20


def tuned_for(phi: np.ndarray, folder: Path, steps: int) -> pj.Unrolled:
    """On crops of 3 × 3 blocks, from images at half their size."""
    images, rng = list(grey_images(folder).values()), np.random.default_rng(0)
    images = [images[index] for index in rng.permutation(len(images))]  # as palmjax train holds them out
    images = [image.reshape(len(image) // 2, 2, -1, 2).mean((1, 3)) for image in images]
    return pj.train(
        pj.shipped_model("natural"),
        pj.ops.Blockwise(phi, (SIDE, SIDE)),
        random_crops(rng, images[HELD_OUT:], SIDE, 2 * steps),
        validation=random_crops(rng, images[:HELD_OUT], SIDE, 16),
        steps=steps,
        batch_size=2,
        loss=image_loss,
    )[0]


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--steps", type=int, default=0, help="of fine-tuning; none by default")
    parser.add_argument("--percents", type=int, nargs="+", default=(4, 10, 25, 40))
    options = parser.parse_args()
    images = list(grey_images(options.data / "images/set11").values())
    net = pj.shipped_model("natural")
    row = {}
    for percent in options.percents:
        phi = pj.files.read_array(options.data / f"block_cs/phi_0_{percent}_1089.mat").astype(np.float32)
        if options.steps:
            net = tuned_for(phi, options.data / "images/cid22", options.steps)
        operators = [pj.ops.Blockwise(phi, image.shape) for image in images]
        estimates = (net(A, A @ image) for A, image in zip(operators, images, strict=True))
        row[f"{percent} %"] = mean_and_worst(estimates, images)
    report.table(options.output / "learn_set11.md", [row])


if __name__ == "__main__":
    main()
