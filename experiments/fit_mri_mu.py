"""Fit the constants of the rule by which MRI chooses μ.

    python -m experiments.fit_mri_mu --data DIR

It simulates Cartesian and radial scans of the training images ``mri/chest100``, from one coil and from
eight, sweeps μ on each, and minimises the squared loss of PSNR against each sweep's best μ. The rule is
internal, so this script reaches past the public API to fit the very code that ships.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import scipy.optimize
from skimage.transform import resize

import palmjax as pj
from experiments import report
from experiments.scanner.simulated import NOISE, _coils, _measure, _psnr
from palmjax.mri.equations import Equations
from palmjax.mri.noise import COEFFICIENTS, Coefficients, choose_mu
from palmjax.mri.series import Series, part_of

MUS = NOISE * 2.0 ** np.arange(-8, 3)
KINDS = ("one coil", "many coils", "radial")


def simulate(
    chest: np.ndarray, kind: str, size: int, rng: np.random.Generator
) -> tuple[pj.mri.Scan, np.ndarray]:
    """A scan, from a grid twice as fine, and the true magnitude. The signal varies, but not the noise."""
    fine = resize(chest / chest.max(), (2 * size,) * 2) * 10 ** rng.uniform(-0.8, 1)
    low = np.fft.fftfreq(size, 1 / size).astype(int)
    truth = np.abs(np.fft.ifft2(np.fft.fft2(fine)[low][:, low])) / 4
    y, x = np.indices(fine.shape) / size - 1
    coils = np.ones((1, *fine.shape)) if kind == "one coil" else _coils(y, x)
    images, maps = coils * fine * np.exp(1j * (x - y**2)), coils[:, ::2, ::2]
    if kind == "radial":
        angles = np.pi * (5**0.5 - 1) / 2 * np.arange(size // 3)[:, None, None]
        points = (np.arange(2 * size)[:, None] - size + 0.5) / 2 * np.dstack([np.cos(angles), np.sin(angles)])
        return pj.mri.Scan(
            np.complex64(_measure(images, points, size, rng)), "ckk", maps=maps, trajectory=points
        ), truth
    kspace = _measure(images, np.moveaxis(np.indices((size, size)), 0, -1) - size // 2, size, rng)
    mask = pj.mri.mask((size, size), rng.uniform(0.15, 0.5), seed=int(rng.integers(2**31)))
    return pj.mri.Scan(np.complex64(kspace), "cyx", maps=maps, mask=mask), truth


@jax.jit
def rule(series: Series, fitted: Coefficients) -> jax.Array:
    equations = Equations.of(series)
    return choose_mu(
        series.kspace, series.mask, series.radius(), equations.zero_filled(), equations.density, fitted
    )


def sweep(scan: pj.mri.Scan, truth: np.ndarray) -> Callable[[Coefficients], float]:
    """The PSNR that the rule loses on this scan, as a function of its constants."""
    scores = np.array([_psnr(np.asarray(pj.mri.reconstruct(scan, mu=mu)), truth) for mu in MUS])
    chosen = partial(rule, part_of(part_of(scan.stack, 0), 0))
    return lambda fitted: np.interp(np.log(chosen(fitted)), np.log(MUS), scores.max() - scores)


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("--cases", type=int, default=30, help="of each kind")
    parser.add_argument("--size", type=int, default=128)
    arguments, rng = parser.parse_args(), np.random.default_rng(0)
    paths = rng.choice(sorted((arguments.data / "mri" / "chest100").glob("*.mat")), arguments.cases)
    chests = [pj.files.read_array(path).astype(float) for path in paths]
    losses = [[sweep(*simulate(chest, kind, arguments.size, rng)) for chest in chests] for kind in KINDS]

    def lost(constants: np.ndarray) -> np.ndarray:
        return np.array([[loss(Coefficients(*map(float, constants))) for loss in kind] for kind in losses])

    best = scipy.optimize.minimize(
        lambda logs: np.mean(lost(np.exp(logs)) ** 2),
        np.log(np.array(COEFFICIENTS)),
        method="Powell",
        options={"xtol": 0.02, "ftol": 0.01},
    )
    rows = []
    for name, constants in (("shipped", np.array(COEFFICIENTS)), ("fitted", np.exp(best.x))):
        row = {"constants": name} | dict(zip(Coefficients._fields, constants.round(2), strict=True))
        means = zip(KINDS, lost(constants).mean(1), strict=True)
        rows.append(row | {f"mean dB lost, {kind}": f"{mean:.2f}" for kind, mean in means})
    report.table(arguments.output / "fit_mri_mu.md", rows)


if __name__ == "__main__":
    main()
