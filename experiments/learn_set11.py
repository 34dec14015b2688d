"""The shipped model on Set11 with the published 33 × 33 block matrices, none of which it was trained on.

    python -m experiments.learn_set11 --data DIR

DIR holds ``block_cs/phi_0_R_1089.mat`` and ``images/set11``, from jianzhangcs/ISTA-Net-PyTorch.
"""

import numpy as np

import palmjax as pj
from experiments import report
from experiments.learning import grey_images, mean_and_worst


def main() -> None:
    options = report.parser(__doc__, data=True).parse_args()
    images = list(grey_images(options.data / "images/set11").values())
    net = pj.shipped_model("natural")
    row = {}
    for percent in (4, 10, 25, 40):
        phi = pj.files.read_array(options.data / f"block_cs/phi_0_{percent}_1089.mat").astype(np.float32)
        operators = [pj.ops.Blockwise(phi, image.shape) for image in images]
        estimates = (net(A, A @ image) for A, image in zip(operators, images, strict=True))
        row[f"{percent} %"] = mean_and_worst(estimates, images)
    report.table(options.output / "learn_set11.md", [row])


if __name__ == "__main__":
    main()
