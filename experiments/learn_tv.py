"""Ten layers of total variation with only scalars learned, against more iterations with the best constants.

    python -m experiments.learn_tv --data DIR [--steps N] [--instruments NAME ...]

DIR holds ``images/train400`` (from cszn/DnCNN) and ``images/set11`` (from jianzhangcs/ISTA-Net-PyTorch).
Training and the search for constants see only the first; Set11 gives the final score. Every network starts
from the constant image that fits best. A run that is stopped goes on from its checkpoints.
"""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from skimage.transform import resize

import palmjax as pj
from experiments import report
from experiments.learning import grey_images, mean_psnr, random_crops

LAYERS, PRIOR = 10, pj.TV(bounds=(0, 1))
GRID = list(itertools.product((2.0, 8.0, 32.0), (0.8, 1.2, 1.6), (0.8, 1.2, 1.6)))
BELL = np.exp(-(np.arange(-4, 5) ** 2) / (2 * 1.5**2))


class Instrument(NamedTuple):
    operator: Callable[[tuple[int, ...]], pj.ops.Operator]
    side: int
    """Of the training crops."""
    snr: float | None = None
    shrinks: bool = False
    """Whether all images are shrunk to that side, since the operator changes with their size."""

    def measure(self, A: pj.ops.Operator, image: np.ndarray) -> np.ndarray:
        b = np.asarray(A @ image)
        level = 0 if self.snr is None else np.sqrt(np.mean(b**2)) * 10 ** (-self.snr / 20)
        return b + np.float32(level) * np.random.default_rng(0).standard_normal(b.shape, np.float32)


INSTRUMENTS = {
    "scrambled": Instrument(lambda shape: pj.sense(np.zeros(shape), 0.25).operator, 96),
    "blur": Instrument(lambda shape: pj.ops.Convolution(np.outer(BELL, BELL), shape), 64, snr=40),
    "ct": Instrument(lambda shape: pj.ops.Radon(shape, np.arange(20) * np.pi / 20), 64, shrinks=True),
}


def loss(estimates: Array, crops: Array) -> Array:
    return -jax.vmap(pj.psnr)(estimates, crops).mean()


@jax.jit
def loss_on(net: pj.Unrolled, A: pj.ops.Operator, bs: Array, crops: Array) -> Array:
    return loss(jax.vmap(lambda b: net(A, b))(bs), crops)


def best_constants(layers: int, instrument: Instrument, A: pj.ops.Operator, crops: np.ndarray) -> pj.Unrolled:
    """The best of a grid, and then of its neighbours at ever smaller distances."""
    bs = np.stack([instrument.measure(A, crop) for crop in crops])

    def network(values: np.ndarray) -> pj.Unrolled:
        beta, tau, gamma, *mu = values.tolist()
        options = {"beta": beta, "tau": tau, "gamma": gamma, "mu": mu[0] if mu else None}
        return pj.Unrolled(layers, prior=PRIOR, frozen="acceleration", **options)

    def cost(values: np.ndarray) -> float:
        return float(loss_on(network(values), A, bs, crops))

    best = min((np.array(each + (0.003,) * (instrument.snr is not None)) for each in GRID), key=cost)
    for factor in (2, 2, 1.4, 1.4, 1.2, 1.1):
        for axis in np.eye(len(best)):
            best = min((best * factor ** (sign * axis) for sign in (0, -1, 1)), key=cost)
    return network(best)


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--steps", type=int, default=1000)
    parser.add_argument("--instruments", nargs="+", choices=INSTRUMENTS, default=list(INSTRUMENTS))
    options = parser.parse_args()
    options.output.mkdir(parents=True, exist_ok=True)
    sets = [list(grey_images(options.data / "images" / name).values()) for name in ("train400", "set11")]
    rows = []
    for name in options.instruments:
        instrument = INSTRUMENTS[name]
        square = (instrument.side, instrument.side)
        photographs, test = (
            [resize(x, square) for x in each] if instrument.shrinks else each for each in sets
        )
        crops = random_crops(np.random.default_rng(0), photographs, instrument.side, 1000)
        A, mu = instrument.operator(square), instrument.snr and 0.003
        nets = {}
        for label, frozen in (("all scalars", ()), ("beta, tau, gamma", "acceleration")):
            checkpoint = pj.Checkpoint(options.output / f"learn_tv {name} {label}.checkpoint")
            start = pj.Unrolled(LAYERS, prior=PRIOR, mu=mu, frozen=frozen)
            settings = {"steps": options.steps, "batch_size": 2, "snr": instrument.snr, "loss": loss}
            nets[f"{label} learned"] = pj.train(start, A, crops, checkpoint=checkpoint, **settings)[0]
        nets |= {f"{n} constant steps": best_constants(n, instrument, A, crops[:8]) for n in (LAYERS, 25, 50)}
        scans = [(A := instrument.operator(x.shape), instrument.measure(A, x)) for x in test]
        scores = {label: mean_psnr((net(*scan) for scan in scans), test) for label, net in nets.items()}
        rows.append({"instrument": name} | {label: f"{score:.2f}" for label, score in scores.items()})
        report.table(options.output / "learn_tv.md", rows)


if __name__ == "__main__":
    main()
