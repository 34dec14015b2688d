"""ISMRMRD's readouts, sorted by their counters into arrays. Sizes are in the order z, y, x."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from palmjax.files.errors import FileError
from palmjax.files.limits import check_size, dense_bytes

COUNTERS = {"slice": "s", "contrast": "e", "set": "e", "user": "e", "repetition": "t", "phase": "t"}
"""Those that tell images apart, and their letters. Sets, such as flow encodings, share maps as echoes do."""


class Readout(NamedTuple):
    """Without its discarded samples, and running forwards."""

    data: np.ndarray
    """Of shape ``(coils, samples)``."""
    points: np.ndarray
    """Of shape ``(samples, columns)``, with x first."""
    image: tuple[Any, ...]
    """The values of `COUNTERS`."""
    start: tuple[int, int, int]
    """The place of its first sample on a Cartesian grid, from the centre."""


class Space(NamedTuple):
    matrix: np.ndarray
    millimetres: np.ndarray

    @property
    def voxel(self) -> np.ndarray:
        return self.millimetres / self.matrix


def _ranks(readouts: Sequence[Readout]) -> tuple[list[tuple[int, ...]], tuple[int, ...]]:
    """The index of each readout's image, and the number of images along each axis."""
    orders = [sorted(set(column)) for column in zip(*(one.image for one in readouts), strict=True)]
    ranks = np.array([list(map(list.index, orders, one.image)) for one in readouts])
    return list(map(tuple, ranks)), tuple(ranks.max(0) + 1)


def enclosing(readouts: Sequence[Readout], matrix: np.ndarray) -> np.ndarray:
    """The matrix, enlarged where partial Fourier sampling reaches beyond it."""
    places = np.array([np.add(one.start, (0, 0, x)) for one in readouts for x in (0, one.data.shape[1] - 1)])
    needed = np.maximum(-2 * places, 2 * places + 1).max(0)
    return np.where(needed > matrix, needed + needed % 2, matrix)


def on_grid(path: Path, readouts: Sequence[Readout], grid: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Centred k-space, with repeated lines averaged, and its mask."""
    (ranks, series), coils = _ranks(readouts), len(readouts[0].data)
    check_size(path, dense_bytes((*series, coils, *grid), 8))
    kspace, counts = (
        np.zeros((*series, coils, *grid), np.complex64),
        np.zeros((*series, 1, *grid), np.float32),
    )
    for one, index in zip(readouts, ranks, strict=True):
        z, y, x = one.start + grid // 2
        line: Any = (*index, slice(None), z, y, slice(x, x + one.data.shape[1]))
        kspace[line] += one.data
        counts[line] += 1
    kspace /= np.maximum(counts, 1)
    return kspace, counts > 0


def _cycles_per_unit(
    path: Path, readouts: Sequence[Readout], columns: int, encoded: Space, image: Space, units: str | None
) -> np.ndarray:
    """Cycles across the image for each unit of the trajectory, whose units the specification leaves open.

    Writers put the edge of the encoded k-space at ±0.5, ±1 or ±π, or count cycles across either space. How
    far the trajectory reaches tells which.
    """
    matrix = image.matrix[-columns:]
    if units is not None:
        return {"fov": np.ones(columns), "pixel": matrix, "radians": matrix / (2 * math.pi)}[units]
    has_sizes = encoded.millimetres.all() and image.millimetres.all()
    zoom = (image.millimetres / encoded.millimetres if has_sizes else np.ones(3))[-columns:]
    width = zoom * encoded.matrix[-columns:]
    reach = np.max([np.abs(one.points[:, columns - 1 :: -1]).max(0) for one in readouts], axis=0)
    for unit in (width, width / 2, width / (2 * math.pi), np.ones(columns), zoom):
        if (reach * unit / np.minimum(width, matrix)).max() > 0.4 and (
            reach * unit <= 0.51 * np.minimum(width, matrix) + 0.5
        ).all():
            return unit
    cause = f"its trajectory reaches {reach.max():.3g}, which its header does not explain"
    raise FileError(path, f"{cause}; give units= as fov, pixel or radians")


def along_trajectory(
    path: Path, readouts: Sequence[Readout], encoded: Space, image: Space, units: str | None
) -> tuple[np.ndarray, np.ndarray, np.ndarray, Space]:
    """Each image's samples, padded to the most that any has; their mask; their points; and their space."""
    if (columns := min(one.points.shape[1] for one in readouts)) < 2:
        raise FileError(path, "is not a Cartesian scan, but its readouts hold no trajectory")
    # In a flat scan, a third column holds density weights, which the solver has no use for.
    columns = min(columns, 3 if encoded.matrix[0] > 1 else 2)
    unit, (ranks, series), coils = (
        _cycles_per_unit(path, readouts, columns, encoded, image, units),
        _ranks(readouts),
        len(readouts[0].data),
    )
    sizes = np.unique(ranks, axis=0, return_counts=True)[1].max(), max(len(one.points) for one in readouts)
    check_size(path, dense_bytes((*series, coils + 2, *sizes), 8))
    samples, mask = np.zeros((*series, coils, *sizes), np.complex64), np.zeros((*series, 1, *sizes), bool)
    points, filled = np.zeros((*series, *sizes, 3), np.float32), np.zeros(series, int)
    for one, index in zip(readouts, ranks, strict=True):
        line = filled[index], slice(len(one.points))
        samples[index][:, *line], mask[index][:, *line] = one.data, True
        points[index][*line, 0] = one.start[0]  # the plane of a stack of stars or spirals
        points[index][*line, -columns:] = unit * one.points[:, columns - 1 :: -1]
        filled[index] += 1
    if columns == 2:  # The planes are counted in the encoded slab.
        image = Space(*(np.array([own[0], *other[1:]]) for own, other in zip(encoded, image, strict=True)))
    return samples, mask, points, image
