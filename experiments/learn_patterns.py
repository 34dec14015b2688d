"""Learn the patterns of ``scheme="learned"``, for a network that is held fixed.

    python -m experiments.learn_patterns --data DIR --model FILE [--steps N] [--refine]

DIR holds ``images/cid22`` (from imazen/codec-corpus). The result, ``patterns.npy``, has 64 rows of 8 × 8
pixels, in order.
"""

import itertools

import numpy as np
import optax
import scipy.fft

import palmjax as pj
from experiments import report
from experiments.learning import grey_images, random_crops
from palmjax.learning.network.network import PARTS
from palmjax.learning.training.losses import image_loss
from palmjax.ops.physics.schemes import Sensing

BLOCK, SIDE, HELD_OUT = 8, 64, 20
RATIOS = (0.05, 0.5)


def blurred_cosines(rng: np.random.Generator) -> np.ndarray:
    """The DCT from smooth to fine, with each pattern mixed with those near it in that order."""
    cosines = scipy.fft.dct(np.eye(BLOCK), axis=0, norm="ortho")
    order = np.argsort(np.hypot(*np.indices((BLOCK, BLOCK))).ravel(), stable=True)
    ranks = np.log(np.arange(BLOCK**2) + 0.5)
    mixing = rng.standard_normal((BLOCK**2, BLOCK**2)) * np.exp(-2 * np.abs(ranks - ranks[:, None]))
    return np.linalg.qr((mixing @ np.kron(cosines, cosines)[order]).T)[0].T.astype(np.float32)


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--model", required=True, help="a file from palmjax train --prior multiscale")
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--refine", action="store_true", help="start from the shipped patterns")
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    images, rng = list(grey_images(options.data / "images/cid22").values()), np.random.default_rng(0)
    images = [images[index] for index in rng.permutation(len(images))]  # as palmjax train holds them out
    halved = [image.reshape(len(image) // 2, 2, -1, 2).mean((1, 3)) for image in images]
    training = images[HELD_OUT:] + halved[HELD_OUT:]
    drawn = Sensing.draw("learned", (SIDE, SIDE), RATIOS[1], seed=0).arrays
    A, _, history = pj.learn_sampling(
        pj.load(options.model).replace(frozen=PARTS),
        Sensing(
            "learned", (SIDE, SIDE), drawn if options.refine else drawn | {"matrix": blurred_cosines(rng)}
        ),
        (random_crops(rng, training, SIDE, 4) for _ in itertools.count()),
        fewest=round(RATIOS[0] * SIDE**2),
        steps=options.steps,
        optimizer=optax.chain(
            optax.clip_by_global_norm(0.05), optax.adam(optax.linear_schedule(0.012, 0, options.steps))
        ),
        validation=random_crops(rng, images[:HELD_OUT] + halved[:HELD_OUT], SIDE, 48),
        batch_size=4,
        loss=image_loss,
        checkpoint=pj.Checkpoint(options.output / "patterns.checkpoint"),
    )
    recipe = A.recipe()
    assert recipe is not None
    np.save(options.output / "patterns.npy", np.asarray(recipe.arrays["matrix"], np.float32))
    print(f"validation loss from {history.validation[0]:.2f} to {history.best_loss:.2f} dB")


if __name__ == "__main__":
    main()
