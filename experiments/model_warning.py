"""How often the warning of a wrong model fires: on 40 wrong models and 100 right ones, and on real data.

    python -m experiments.model_warning --data DIR [simulated] [real]

Each wrong model is a right one with one of ten mistakes. CT and MRI are simulated on a grid twice as fine.
DIR is as for ``experiments.instruments`` and ``experiments.scanner``. The objects are Set12 and the
kernels Levin's. With ``--training`` they come from DIR/images/train400 and from random paths, and every draw
differs. The limits of the warning were chosen on those, and on the real scans.
"""

import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal
from skimage import transform

import palmjax as pj
from experiments import report
from experiments.instruments.families import disc, shake
from experiments.learning import grey_images
from palmjax.files.images import read_numbers

SIDE, VIEWS, COILS = 64, 48, 6
_ABOUT_THE_MODEL = ("predicts little", "does not explain", "fits the data better")


class Draw(NamedTuple):
    image: np.ndarray
    """In [0, 1], of twice the side."""
    kernel: np.ndarray
    noise: float
    """Over the standard deviation of the data."""
    rng: np.random.Generator

    def coarse(self, side: int = SIDE) -> np.ndarray:
        return np.asarray(transform.resize(self.image, (side, side), anti_aliasing=True), np.float32)

    def body(self) -> np.ndarray:
        """The image inside an ellipse, in air."""
        y, x = np.indices(self.image.shape) / SIDE - 1
        return (0.2 + self.image) * ((x / self.rng.uniform(0.6, 0.8)) ** 2 + (y / 0.8) ** 2 < 1)

    def noisy(self, clean: Any) -> Any:
        parts = self.rng.standard_normal((2, *clean.shape)) * self.noise * np.std(clean)
        if np.iscomplexobj(clean):
            return np.complex64(clean + (parts[0] + 1j * parts[1]) / 2**0.5)
        return np.float32(clean + parts[0])


Result = tuple[Any, ...]
"""The image, its report, and the truth."""


def _deblurred(draw: Draw, true: np.ndarray, given: np.ndarray, photons: float | None = None) -> Result:
    scene, margin = draw.coarse(SIDE + len(true) - 1), len(true) // 2
    clean = scipy.signal.convolve(scene, true / true.sum(), "valid").clip(0)
    picture = (
        draw.noisy(clean) if photons is None else np.float32(draw.rng.poisson(photons * clean) / photons)
    )
    return *pj.deblur(picture, np.float32(given), report=True), scene[margin:-margin, margin:-margin]


def shaken(draw: Draw, mistake: str | None) -> Result:
    kernel = draw.kernel
    return _deblurred(draw, kernel, {None: kernel, "kernel turned": kernel[::-1, ::-1]}[mistake])


def defocused(draw: Draw, mistake: str | None) -> Result:
    """With the noise of photons, which the fit takes for Gaussian."""
    radius = draw.rng.uniform(2, 3.5)
    true, given = (np.pad(each, (15 - len(each)) // 2) for each in map(disc, (radius, 1.5 * radius)))
    return _deblurred(draw, true, given if mistake else true, photons=10 / draw.noise**2)


def _scan(draw: Draw, turn: float, mistake: str | None) -> Result:
    body, degrees = draw.body() / SIDE, np.arange(VIEWS) * turn / VIEWS + np.arange(VIEWS) % 2
    fine = transform.radon(body, degrees).T / 2
    counts = draw.rng.poisson((beam := 20 / draw.noise**2) * np.exp(-fine).reshape(VIEWS, SIDE, 2).mean(2))
    centre = SIDE / 2 - 0.25 + (mistake == "axis 2 to 4 detectors off") * draw.rng.choice([-4, -2, 2, 3])
    angles = np.deg2rad(degrees) * (draw.rng.choice([0.5, 0.8]) if mistake == "wrong angles" else 1)
    found = pj.ct.reconstruct(np.float32(counts), angles, white=beam, centre=centre, report=True)
    return *found, transform.downscale_local_mean(body, 2)


def half_turn(draw: Draw, mistake: str | None) -> Result:
    return _scan(draw, 180, mistake)


def full_turn(draw: Draw, mistake: str | None) -> Result:
    return _scan(draw, 360, mistake)


def _coils(draw: Draw) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fine coil images, and the maps and the object on the coarse grid."""
    y, x = np.indices(draw.image.shape) / SIDE - 1
    away = np.stack([x + 1j * y - 1.6 * np.exp(2j * np.pi * (c + 0.3) / COILS) for c in range(COILS)])
    maps, body = 1 / away / np.linalg.norm(1 / away, axis=0), draw.body()
    coarse = scipy.ndimage.gaussian_filter(body, 0.7)[::2, ::2]
    return maps * body * np.exp(1j * (x - y**2)), maps[:, ::2, ::2].astype(np.complex64), coarse


def cartesian(draw: Draw, mistake: str | None) -> Result:
    images, maps, truth = _coils(draw)
    fine = np.fft.fftshift(np.fft.fft2(np.fft.ifftshift(images, (1, 2)), norm="ortho"), (1, 2)) / 2
    mask = pj.mri.mask((SIDE, SIDE), 0.35, "lines", seed=int(draw.rng.integers(99)))
    kspace = mask * draw.noisy(fine[:, SIDE // 2 : -SIDE // 2, SIDE // 2 : -SIDE // 2])
    choices = [maps[[1, 0, *range(2, COILS)]], maps[:, ::-1], maps.conj(), np.roll(maps, 12, 2)]
    given = choices[draw.rng.integers(4)] if mistake else (maps, None)[draw.rng.integers(2)]
    image, summary = pj.mri.reconstruct(kspace, given, axes="cyx", report=True)
    return abs(image), summary, truth


def radial(draw: Draw, mistake: str | None) -> Result:
    def spokes(step: float) -> np.ndarray:
        angles = step * np.arange(32)[:, None, None]
        radii = (np.arange(2 * SIDE)[:, None] - SIDE + 0.5) / 2
        return np.asarray(radii * np.concatenate([np.cos(angles), np.sin(angles)], -1), np.float32)

    (images, maps, truth), golden = _coils(draw), np.pi * (5**0.5 - 1) / 2
    down, across = np.exp(
        -1j * np.pi * spokes(golden).reshape(-1, 2).T[..., None] * (np.arange(2 * SIDE) / SIDE - 1)
    )
    kspace = draw.noisy(((down @ images) * across).sum(2).reshape(COILS, 32, -1) / (4 * SIDE))
    points = spokes(np.deg2rad(draw.rng.choice([111, 110])) if mistake else golden)
    image, summary = pj.mri.reconstruct(kspace, maps, trajectory=points, shape=(SIDE, SIDE), report=True)
    return abs(image), summary, truth


def single_pixel(draw: Draw, mistake: str | None) -> Result:
    """Patterns of 0 and 1, under a lamp that may drift by a twentieth."""
    image, patterns = draw.coarse(32), np.float32(draw.rng.random((400, 1024)) < 0.5)
    counts = draw.noisy(patterns @ image.ravel()) * np.linspace(1, 0.95 if mistake else 1, 400, dtype="f")
    return *pj.reconstruct(pj.Measurements(patterns, counts, (32, 32), (0, None)), report=True), image


def sparse(draw: Draw, mistake: str | None) -> Result:
    A, x = np.float32(draw.rng.standard_normal((200, 400))), np.zeros(400, np.float32)
    x[draw.rng.permutation(400)[:15]] = draw.rng.standard_normal(15)
    b = draw.noisy(A @ x)
    lost = draw.rng.integers(20, 150)
    solution = pj.solve(A, np.append(np.delete(b, lost), b[-1]) if mistake else b, mu="auto")
    return solution.x, solution.report, x


def missing_pixels(draw: Draw, mistake: str | None) -> Result:
    image, kept = draw.coarse(), np.sort(draw.rng.permutation(SIDE**2)[: SIDE**2 // 2])
    b = draw.noisy(image.ravel()[kept])
    order = np.sort(kept % SIDE * SIDE + kept // SIDE) if mistake else kept
    return *pj.reconstruct(pj.Measurements(pj.ops.Select(order, image.shape), b), report=True), image


def fan_beam(draw: Draw, mistake: str | None) -> Result:
    angles, body = np.arange(VIEWS) * 2 * np.pi / VIEWS, np.float32(draw.body())
    fine = pj.ops.Radon(body.shape, angles, 192, source_distance=240, detector_distance=100) @ body
    b = draw.noisy(np.asarray(fine).reshape(VIEWS, 96, 2).mean(2) / 2)
    A = pj.ops.Radon(
        (SIDE, SIDE), -angles if mistake else angles, 96, source_distance=120, detector_distance=50
    )
    return *pj.reconstruct(
        pj.Measurements(A, b, bounds=(0, None)), report=True
    ), transform.downscale_local_mean(body, 2)


INSTRUMENTS: dict[Callable[[Draw, str | None], Result], str] = {
    shaken: "kernel turned",
    defocused: "kernel half as wide again",
    half_turn: "axis 2 to 4 detectors off",
    full_turn: "wrong angles",
    fan_beam: "turning the other way",
    cartesian: "wrong coil maps",
    radial: "golden angle rounded",
    single_pixel: "the lamp drifts",
    sparse: "one measurement skipped",
    missing_pixels: "mask transposed",
}


def is_warned(summary: pj.Report) -> bool:
    return any(words in warning for warning in summary.warnings for words in _ABOUT_THE_MODEL)


def simulated(images: list[np.ndarray], kernels: list[np.ndarray], seed: int) -> Iterator[dict[str, str]]:
    for number, (instrument, mistake) in enumerate(INSTRUMENTS.items()):

        def draw(index: int, number: int = number) -> Draw:
            rng = np.random.default_rng([seed, number, index])
            image = transform.resize(images[rng.integers(len(images))], (2 * SIDE,) * 2, anti_aliasing=True)
            return Draw(image, kernels[index % len(kernels)], 10 ** rng.uniform(-2.3, -0.7), rng)

        right = [instrument(draw(index), None) for index in range(10)]
        wrong = [instrument(draw(index), mistake) for index in range(4)]
        lost = [pj.psnr(a[0], a[2]) - pj.psnr(b[0], b[2]) for a, b in zip(right, wrong, strict=False)]
        yield {
            "instrument": instrument.__name__.replace("_", " "),
            "right: warned of 10": str(sum(is_warned(each[1]) for each in right)),
            "mistake": mistake,
            "warned of 4": str(sum(is_warned(each[1]) for each in wrong)),
            "dB lost": ", ".join(
                f"{dB:.0f}{'' if is_warned(b[1]) else ' (missed)'}" for dB, b in zip(lost, wrong, strict=True)
            ),
        }


def real(data: Path) -> Iterator[tuple[str, pj.Report]]:
    read, folder, mri = pj.files.read_array, data / "instruments", data / "mri"
    photos, camera = np.load(folder / "shaken.npz"), np.load(folder / "single_pixel.npz")
    for number, turns in ((1, 2), (2, 0)):
        picture, kernel = photos[f"picture{number}"], np.rot90(photos[f"kernel{number}"], turns)
        yield f"shaken photograph {number}", pj.deblur(picture, kernel, report=True)[1]
        yield "the same, kernel turned (wrong)", pj.deblur(picture, np.rot90(kernel, 2), report=True)[1]
    hand, psf = (np.float32(read_numbers(folder / f"lensless_{name}.tif")) - 34 for name in ("hand", "psf"))
    yield "lensless camera", pj.deblur(hand, psf.clip(0), bin=16, report=True)[1]
    m = pj.Measurements(camera["patterns"].reshape(1024, -1), camera["counts"], (32, 32), (0, None))
    yield "single-pixel camera", pj.reconstruct(m, report=True)[1]
    tooth = pj.ct.read(folder / "ct_tooth.h5", slices=(0, 1))
    yield "tooth", pj.ct.reconstruct(tooth, bin=8, report=True)[1]
    yield (
        "the same, axis in the middle (wrong)",
        pj.ct.reconstruct(tooth, bin=8, centre=319.5, report=True)[1],
    )
    counts = np.asarray(read_numbers(folder / "ct_neutron.tif"), np.float32)[::4]
    angles, white = np.linspace(0, 2 * np.pi, 459)[::4], counts[:, :30].mean()
    yield "neutrons", pj.ct.reconstruct(counts, angles, white=white, centre=245, bin=4, report=True)[1]
    sinogram = (
        np.float32(read(f"{folder / 'ct_fan_limited.mat'}:CtDataLimited.sinogram"))
        .reshape(121, -1, 8)
        .mean(2)
    )
    pixel = 1.6 * 410.66 / 553.74
    A = pj.ops.Radon(
        (70, 70),
        np.deg2rad(np.arange(121) / 2),
        70,
        spacing=1.6 / pixel,
        source_distance=410.66 / pixel,
        detector_distance=143.08 / pixel,
    )
    yield "fan beam", pj.reconstruct(pj.Measurements(A, sinogram, bounds=(0, None)), report=True)[1]
    yield "8-coil head", pj.mri.reconstruct(read(mri / "head8_kspace.npy"), report=True)[1]
    yield "folded head", pj.mri.reconstruct(pj.mri.read(mri / "folded.cfl"), sets=2, report=True)[1]
    points = read(mri / "radial_trajectory.cfl").real.T[..., :2]
    yield (
        "radial",
        pj.mri.reconstruct(read(mri / "radial.cfl")[0].T, trajectory=points, virtual_coils=6, report=True)[1],
    )
    samples, spirals = (read(f"{mri / 'spiral.mat'}:{name}") for name in ("data", "k"))
    yield "spiral", pj.mri.reconstruct(samples, trajectory=spirals, virtual_coils=4, report=True)[1]


def main() -> None:
    parser = report.parser(__doc__, data=True)
    parser.add_argument("parts", nargs="*", default=["simulated", "real"], help="both by default")
    parser.add_argument("--training", action="store_true", help="use training images, and other draws")
    arguments = parser.parse_args()
    data, output = arguments.data, arguments.output / "model-warning"
    warnings.simplefilter("ignore", pj.ModelWarning)
    if "simulated" in arguments.parts:
        images = list(grey_images(data / "images" / ("train400" if arguments.training else "set12")).values())
        kernels = [shake(np.random.default_rng(seed)) for seed in range(10)]
        if not arguments.training:
            kernels = [
                np.pad(each, (27 - len(each)) // 2)
                for each in np.load(data / "instruments/camera_shake.npz").values()
            ]
        report.table(
            output / "simulated.md", list(simulated(images, kernels, seed=int(not arguments.training)))
        )
    if "real" in arguments.parts:
        rows = [{"data": name, "warned": "yes" if is_warned(found) else "no"} for name, found in real(data)]
        report.table(output / "real.md", rows)


if __name__ == "__main__":
    main()
