"""Scans of random ellipses, whose line integrals and Fourier transforms have closed forms."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.special import j1

import palmjax as pj

SIDE = 64


class Ellipses(NamedTuple):
    """In pixels from the middle, with ``y`` upward."""

    x: np.ndarray
    y: np.ndarray
    a: np.ndarray
    b: np.ndarray
    turn: np.ndarray
    value: np.ndarray

    @classmethod
    def random(cls, rng: np.random.Generator, radius: float) -> "Ellipses":
        """A body, and nine smaller things in it."""
        x, y = radius * np.c_[rng.uniform(-0.05, 0.05, 2), rng.uniform(-0.42, 0.42, (2, 9))]
        a, b = radius * np.c_[rng.uniform(0.8, 0.93, 2), rng.uniform(0.05, 0.25, (2, 9))]
        return cls(x, y, a, b, rng.uniform(0, np.pi, 10), np.r_[0.5, rng.uniform(-0.2, 0.5, 9)])

    def _along(self, theta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each one's half width and middle in that direction, on a last axis."""
        theta = theta[..., None]
        width = np.hypot(self.a * np.cos(theta - self.turn), self.b * np.sin(theta - self.turn))
        return width, self.x * np.cos(theta) + self.y * np.sin(theta)

    def line_integrals(self, theta: np.ndarray, t: np.ndarray) -> np.ndarray:
        width, middle = self._along(theta)
        chord = np.sqrt(np.maximum(width**2 - (t[..., None] - middle) ** 2, 0))
        return (2 * self.value * self.a * self.b * chord / width**2).sum(-1)

    def spectrum(self, kx: np.ndarray, ky: np.ndarray) -> np.ndarray:
        """At frequencies in radians per pixel."""
        (width, middle), k = self._along(np.arctan2(ky, kx)), np.hypot(kx, ky)[..., None] + 1e-9
        shapes = 2 * np.pi * self.a * self.b * j1(k * width) / (k * width)
        return (self.value * shapes * np.exp(-1j * k * middle)).sum(-1)

    def picture(self, side: int) -> np.ndarray:
        places = (np.arange(4 * side) + 0.5) / 4 - side / 2
        z = (places[None, :, None] - self.x + 1j * (-places[:, None, None] - self.y)) * np.exp(
            -1j * self.turn
        )
        fine = (self.value * (np.hypot(z.real / self.a, z.imag / self.b) < 1)).sum(-1)
        return fine.reshape(side, 4, side, 4).mean((1, 3))


class Case(NamedTuple):
    """Ways to reconstruct one scan: with the defaults, as it was described, and with the true instrument."""

    default: Callable[[], Any]
    described: Callable[[], Any]
    true: Callable[[], Any]
    truth: np.ndarray
    timing: tuple[np.ndarray, ...] = ()
    """For MRI: the samples, the trajectory as described, and the matrix of delays."""


def ct(fault: str, seed: int, side: int = SIDE) -> Case:
    """Parallel beams on even seeds, over half a turn, and fan beams on odd ones, over a whole one."""
    rng, is_fan, count = np.random.default_rng(seed), seed % 2, 3 if fault == "tilt" else 1
    views, source = 60, 2.5 * side
    angles = np.linspace(0, np.pi * (1 + is_fan), views, endpoint=False)
    centre = (side - 1) / 2 + (fault != "none") * rng.uniform(-0.06, 0.06) * side
    tilt = (fault == "tilt") * rng.uniform(0.3, 1.5) * rng.choice([-1, 1])
    # Shifts along 1, cos θ and sin θ only move the axis or the image, so they are left out.
    motions = np.linalg.qr(np.stack([np.ones(views), np.cos(angles), np.sin(angles)], 1))[0]
    shifts = (fault == "shifts") * rng.normal(0, rng.uniform(0.3, 1.5), views)
    shifts -= motions @ (motions.T @ shifts)

    objects = [Ellipses.random(rng, 0.38 * side) for _ in range(count)]
    data = np.empty((views, count, side))
    for index, ellipses in enumerate(objects):
        axis = centre + tilt * (index - (count - 1) / 2) + shifts
        places = np.arange(side)[:, None] + (np.arange(4) - 1.5) / 4 - axis[:, None, None]
        bend = is_fan * np.arctan(places / source)
        t = source * np.sin(bend) if is_fan else places
        data[:, index] = ellipses.line_integrals(angles[:, None, None] - bend, t).mean(-1)
    noise = data.max() * 10 ** rng.uniform(-2.5, -1.8)
    data += rng.normal(0, noise, data.shape)
    # A small error of gain in every detector, and a larger one in a few.
    rings = noise * (
        rng.normal(0, rng.uniform(0, 1), side) + rng.normal(0, 4, side) * (rng.random(side) < 0.1)
    )
    rings = (fault == "rings") * rings[None].repeat(count, 0)
    data = (data + rings).astype(np.float32)

    fan: dict[str, Any] = {"source_distance": source, "detector_distance": 0} if is_fan else {}
    true = {"centre": centre, "tilt": tilt, "shifts": shifts, "rings": rings}
    true = {name: value for name, value in true.items() if np.any(value)}

    def by(**options: Any) -> Callable[[], Any]:
        return lambda: pj.ct.reconstruct(data, angles, report=True, **fan, **options)

    described = by(centre=(side - 1) / 2 if fault == "axis" else centre, calibrate=False)
    return Case(by(), described, by(calibrate=true), np.stack([each.picture(side) for each in objects]))


def mri(fault: str, seed: int, side: int = SIDE) -> Case:
    """Spokes, or a spiral on every fourth seed; one coil on even seeds, and six on odd ones."""
    rng, coils, is_spiral = np.random.default_rng(seed), 1 + 5 * (seed % 2), seed % 4 == 3
    count = 12 if is_spiral else 34
    turns = np.exp(2j * np.pi * np.arange(count) / count if is_spiral else 1j * 1.9416 * np.arange(count))

    def played(late: float) -> np.ndarray:
        """``k₀ + i·k₁`` of each readout, if its gradients start so many samples late."""
        if not is_spiral:
            return turns[:, None] * (np.arange(2 * side) - side + 0.5 - late) / 2 * 0.95
        share = np.maximum(np.arange(6 * side) - late, 0) / (6 * side)
        share = share**2 / (share + 0.05) * 1.05  # The gradients take time to rise.
        return turns[:, None] * 0.475 * side * share * np.exp(1j * np.pi * side / count / 1.5 * share)

    delays = (fault in ("delays", "both")) * rng.uniform(-1.5, 1.5, 2)
    oblique = np.exp(1j * rng.uniform(0, np.pi))  # The slice's axes are not those of the gradients.
    k = oblique * ((played(delays[0]) / oblique).real + 1j * (played(delays[1]) / oblique).imag)
    phases = (fault in ("phases", "both")) * rng.normal(0, rng.uniform(0.1, 0.5), count)
    phases -= phases.mean()

    # A coil's sensitivity is a constant and a wave, so its samples are two copies of the object's spectrum.
    ellipses, places = Ellipses.random(rng, 0.4 * side), np.arange(side) - side // 2
    waves = 0.5 * np.exp(2j * np.pi * np.arange(coils) / coils)[:, None, None] * (coils > 1)

    def spectrum(k: np.ndarray) -> np.ndarray:
        k = 2 * np.pi * k / side  # The origin is half a pixel from the middle, and rows run downward.
        return ellipses.spectrum(k.imag, -k.real) * np.exp(0.5j * (k.real + k.imag)) / side

    data = (spectrum(k) + 1j * spectrum(k - waves)) * np.exp(1j * phases)[:, None]
    maps = 1 + 1j * np.exp(2j * np.pi * (waves.real * places[:, None] + waves.imag * places) / side)
    data += rng.normal(0, 10 ** rng.uniform(-2.2, -1.5), (*data.shape, 2)) @ [1, 1j]

    def by(data: np.ndarray, k: np.ndarray, **options: Any) -> Callable[[], Any]:
        def run() -> Any:
            given: dict[str, Any] = {"trajectory": k, "shape": (side, side), "units": "fov", "report": True}
            image, report = pj.mri.reconstruct(data.astype(np.complex64), axes="ckk", **given, **options)
            return abs(image), report

        return run

    true = by(data * np.exp(-1j * phases)[:, None], k, calibrate=False)
    truth = abs(ellipses.picture(side)) * np.linalg.norm(maps, axis=0)
    axes = np.array([[oblique.real, -oblique.imag], [oblique.imag, oblique.real]])
    timing = data, played(0), axes * delays @ axes.T
    return Case(by(data, played(0)), by(data, played(0), calibrate=False), true, truth, timing)
