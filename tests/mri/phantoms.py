"""Small scans with a known image and known maps, and the forward model in plain NumPy."""

import numpy as np

from tests.helpers import normal

SHAPE = (36, 31)


def fft(x, axes=(-2, -1)):
    return np.fft.fftshift(np.fft.fftn(np.fft.ifftshift(x, axes), axes=axes, norm="ortho"), axes)


def ifft(kspace, axes=(-2, -1)):
    return fft(np.conj(kspace), axes).conj()


def grid(shape):
    return np.meshgrid(*(np.linspace(-1, 1, n) for n in shape), indexing="ij")


def phantom(shape=SHAPE, shift=0.0):
    """An ellipse with two insets, which ``shift`` moves."""
    *z, y, x = grid(shape)
    body = (x / 0.7) ** 2 + (y / 0.8) ** 2 + sum(z) ** 2 < 1
    disc, bar = np.hypot(x - 0.2 + shift, y + 0.3) < 0.3, (abs(x - shift) < 0.3) & (abs(y - 0.35) < 0.15)
    return body * (0.6 + 0.4 * disc - 0.4 * bar)


def phase(shape=SHAPE):
    *_, y, x = grid(shape)
    return np.exp(1j * (1 + x - 0.7 * y**2))


def coils(count=4, shape=SHAPE):
    """Smooth maps of unit length, from loops in a ring."""
    *_, y, x = grid(shape)
    away = [x + 1j * y - 1.7 * np.exp(2j * np.pi * (c + 0.3) / count) for c in range(count)]
    maps = np.exp(-(np.abs(away) ** 2) / 6) / np.array(away)
    return maps / np.linalg.norm(maps, axis=0)


def scan(images, mask, noise=0.0, axes=(-2, -1)):
    errors = noise / 2**0.5 * normal(np.random.default_rng(1), images.shape, complex)
    return (mask * (fft(images, axes) + errors)).astype(np.complex64)


def spokes(count, size=32, first=0):
    """Golden-angle spokes in cycles per field of view, sampled twice as finely as they need to be."""
    angles = np.pi * (5**0.5 - 1) / 2 * (first + np.arange(count))[:, None, None]
    radii = (np.arange(2 * size)[:, None] - size + 0.5) / 2
    return radii * np.concatenate([np.cos(angles), np.sin(angles)], -1)


def direct_sum(images, points):
    """The transform of the last axes of ``images`` at the points, by its definition."""
    shape = images.shape[-points.shape[-1] :]
    pixels = (np.indices(shape).reshape(len(shape), -1).T - np.array(shape) // 2) / shape
    matrix = np.exp(-2j * np.pi * points @ pixels.T) / len(pixels) ** 0.5
    return np.inner(images.reshape(*images.shape[: -len(shape)], -1), matrix)
