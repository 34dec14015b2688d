"""Brain MRI from 20 % of k-space, by the shipped model fine-tuned on chest images or their measurements.

    python -m experiments.learn_mri --data DIR [--steps N]

DIR holds ``mri/mask_20.mat`` and ``mri/brain50`` (from jianzhangcs/ISTA-Net-PyTorch), and ``mri/chest100``
(from yangyan92/Deep-ADMM-Net). No brain is seen before the final score.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import palmjax as pj
from experiments import report
from experiments.learning import grey_images, mean_and_worst, random_crops

HELD_OUT = 10


def sampling(mask: np.ndarray) -> pj.ops.Operator:
    return pj.ops.Select(mask) @ pj.ops.FFT(mask.shape) @ pj.ops.Real(mask.shape)


def tuned_on(mask: np.ndarray, chests: Sequence[np.ndarray], steps: int, *, clean: bool) -> pj.Unrolled:
    """From ``clean`` images or from their measurements alone.

    Every other line of the mask suits crops of half the side, which take a quarter of the time.
    """
    rng, side, A = np.random.default_rng(0), len(mask) // 2, sampling(mask[::2, ::2])
    held, crops = (
        jnp.asarray(random_crops(rng, *each))
        for each in ((chests[-HELD_OUT:], side, 8), (chests[:-HELD_OUT], side, steps))
    )
    train = partial(pj.train, pj.shipped_model("natural"), A, steps=steps, batch_size=1)
    if clean:
        return train(crops, validation=held)[0]
    measure = jax.vmap(A.apply)
    return train(None, measurements=measure(crops), validation=measure(held))[0]


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--steps", type=int, default=600, help="of fine-tuning")
    options = parser.parse_args()
    folder = options.data / "mri"
    mask = pj.files.read_array(folder / "mask_20.mat").astype(bool)
    chests = [pj.files.read_array(path).astype(np.float32) for path in sorted(folder.glob("chest100/*.mat"))]
    brains = list(grey_images(folder / "brain50").values())
    A = sampling(mask)
    methods: dict[str, Callable[..., Any]] = {
        "zero filling": lambda A, b: A.H @ b,
        "natural as it is": pj.shipped_model("natural"),
        "after training on chest images": tuned_on(mask, chests, options.steps, clean=True),
        "on their measurements alone": tuned_on(mask, chests, options.steps, clean=False),
    }
    rows = [
        {"method": name, "dB (worst)": mean_and_worst((method(A, A @ brain) for brain in brains), brains)}
        for name, method in methods.items()
    ]
    report.table(options.output / "learn_mri.md", rows)


if __name__ == "__main__":
    main()
