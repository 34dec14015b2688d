"""A scan of three discs, whose line integrals have a closed form."""

import numpy as np

DEGREES = np.arange(0, 180, 7.5)
ANGLES = np.deg2rad(DEGREES)
DETECTORS = 40
CENTRE = 21.3
DENSITIES = np.array([0.5, 1])  # of the two slices; the second attenuates most, and so leads
_DISCS = ((0, 0, 13, 0.03), (5, 3, 4, 0.04), (-6, -2, 3, -0.03))  # x, y, radius and attenuation


def along(theta, t):
    """The integrals along the lines ``x·cos θ + y·sin θ = t``."""
    offsets = ((t - x * np.cos(theta) - y * np.sin(theta), radius, a) for x, y, radius, a in _DISCS)
    return sum(2 * a * np.sqrt(np.maximum(radius**2 - offset**2, 0)) for offset, radius, a in offsets)


def line_integrals(angles=ANGLES, centre=CENTRE, detectors=DETECTORS, pitch=1):
    """Of shape (views, detectors)."""
    return along(angles[:, None], (np.arange(detectors) - centre) * pitch)


def truth():
    """The mean attenuation in each pixel, with y upward."""
    places = (np.arange(4 * DETECTORS) + 0.5) / 4 - DETECTORS / 2
    fine = sum(a * (np.hypot(places - x, places[:, None] + y) < radius) for x, y, radius, a in _DISCS)
    return fine.reshape(DETECTORS, 4, DETECTORS, 4).mean((1, 3))


def counts():
    """Data, white and dark frames of two slices, with a dead pixel in one and a stuck pixel in the other."""
    rng = np.random.default_rng(0)
    beam = 20_000 * rng.uniform(0.8, 1.2, (2, DETECTORS))
    beam[1, 17] = 0
    data = 100 + rng.poisson(beam * np.exp(-line_integrals()[:, None] * DENSITIES[:, None]))
    data[:, 0, 25] = 300
    white, dark = 100 + rng.poisson(beam, (9, 2, DETECTORS)), np.full((3, 2, DETECTORS), 100)
    return tuple(each.astype(np.uint16) for each in (data, white, dark))
