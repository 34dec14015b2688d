"""Generated images, which have the sharp edges and flat regions that photographs are short of."""

import numpy as np
from scipy.ndimage import gaussian_filter


def dead_leaves(rng: np.random.Generator, side: int) -> np.ndarray:
    """Ellipses and rectangles of all sizes on top of each other: flat, shaded or striped, and in colour."""
    y, x = np.indices((2 * side, 2 * side), np.float32) / 2
    image = np.full((2 * side, 2 * side, 3), rng.random() * (rng.random() < 0.6), np.float32)
    texture, smallest = rng.choice([0, 0.15, 0.5]), rng.uniform(1.5, 10)
    for radius in np.sort(smallest / rng.random(rng.integers(5, 60)) ** 0.7)[::-1]:
        turn, (top, left) = rng.uniform(0, np.pi), rng.uniform(0, side, 2)
        along, across = (
            (y - top) * np.float32(np.cos(a)) + (x - left) * np.float32(np.sin(a))
            for a in (turn, turn + np.pi / 2)
        )
        u, v = np.abs(along) / radius, np.abs(across) / (radius * rng.uniform(0.1, 1))
        inside = (u * u + v * v if rng.random() < 0.6 else np.maximum(u, v)) < 1
        shade = rng.random() + rng.normal(0, 0.06, 3) + np.zeros((inside.sum(), 1))
        if rng.random() < texture:
            shade += rng.uniform(0, 0.25) * np.sin(along[inside, None] * np.exp(rng.uniform(-3, 0.9)))
        image[inside] = shade
    smooth = gaussian_filter(image.clip(0, 1), (*[rng.uniform(0, 1.2)] * 2, 0))
    return smooth.reshape(side, 2, side, 2, 3).mean((1, 3))
