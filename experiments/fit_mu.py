"""Fit the coefficients of the rule behind ``mu="auto"``.

    python -m experiments.fit_mu --data DIR

It sweeps μ on crops of the training sets ``images/train400`` and ``images/t91``, clean and noisy, over
several ratios and schemes, and minimises the squared loss of PSNR against each sweep's best μ. The rule
and its pilot are internal, so this script reaches past the public API to fit the very code that ships.
"""

from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from skimage import transform, util

import palmjax as pj
from experiments import report
from experiments.learning import grey_images
from palmjax.imaging.pilot import COEFFICIENTS, Pilot, PilotStatistics, best_mu, judge_pilot
from palmjax.imaging.posing import pose_image
from palmjax.solver.minimise import minimise
from palmjax.solver.settings import Settings

SIDE = 128
MUS = np.array([1e-4, 1e-3, 3e-3, 0.008, 0.018, 0.035, 0.06, 0.1, 0.17, 0.3, 0.5], np.float32)
SETUPS = [("scrambled", ratio) for ratio in (0.1, 0.25, 0.25, 0.5, 0.5, 0.5, 0.8)]
SETUPS += [("fourier", 0.25), ("pixels", 0.5), ("block", 0.25)]


@jax.jit
def sweep(m: pj.Measurements, clean: Array) -> tuple[PilotStatistics, Array]:
    """The statistics of the pilot, and the PSNR lost at each μ."""
    problem, limits = pose_image(m)[0], Settings(tol=0.05, max_iter=200)
    first = cast(Pilot, problem.rule).first(problem, limits)
    pilot = minimise(problem.replace(**first.problem), limits.replace(**first.settings))
    images = pj.path(problem.A, problem.b, MUS, prior=problem.prior, tol=0.05, max_iter=200).x
    scores = jax.vmap(lambda image: pj.psnr(image, clean))(images)
    return judge_pilot(problem, pilot.x), scores.max() - scores


def draw(rng: np.random.Generator, images: list[Any]) -> tuple[pj.Measurements, Any, bool]:
    image = images[rng.integers(len(images))]
    side = SIDE if rng.random() < 0.6 else min(*image.shape, 2 * SIDE)
    top, left = (rng.integers(size - side + 1) for size in image.shape)
    clean = noisy = transform.resize(image[top : top + side, left : left + side], (SIDE, SIDE))
    kind = str(rng.choice(["clean", "gaussian", "speckle"]))
    if kind != "clean":
        variance = 10 ** rng.uniform(-3.3 if kind == "gaussian" else -2, -0.7)
        noisy = util.random_noise(clean, kind, rng=rng, var=variance)
    scheme, ratio = SETUPS[rng.integers(len(SETUPS))]
    return pj.sense(noisy, ratio, seed=int(rng.integers(2**31)), scheme=scheme), clean, kind == "clean"


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--cases", type=int, default=600)
    arguments = parser.parse_args()
    images = grey_images(arguments.data / "images/train400", arguments.data / "images/t91").values()
    large, rng = [image for image in images if min(image.shape) >= SIDE], np.random.default_rng(0)
    cases = (draw(rng, large) for _ in range(arguments.cases))
    rows = [(*sweep(m, clean), is_clean) for m, clean, is_clean in cases]
    pilots, losses, is_clean = jax.tree.map(lambda *leaves: np.stack(leaves), *rows)

    def lost(coefficients: Array) -> Array:
        return jax.vmap(lambda pilot, loss: jnp.interp(best_mu(pilot, coefficients), MUS, loss))(
            pilots, losses
        )

    # On a clean image half a decibel matters as much as a whole one on a noisy image.
    cost = jax.jit(jax.value_and_grad(lambda c: jnp.mean((lost(c) * np.where(is_clean, 2, 1)) ** 2)))
    fitted = scipy.optimize.minimize(lambda c: jax.tree.map(np.float64, cost(c)), COEFFICIENTS, jac=True).x
    print("coefficients:", tuple(fitted.round(2).tolist()))
    summary = []
    for name, chosen in (("clean", is_clean), ("noisy", ~is_clean)):
        loss = np.asarray(lost(fitted))[chosen]
        cells = {"mean dB lost": f"{loss.mean():.2f}", "worst": f"{loss.max():.2f}"}
        summary.append({"images": name, "cases": len(loss)} | cells)
    report.table(arguments.output / "fit_mu.md", summary)


if __name__ == "__main__":
    main()
