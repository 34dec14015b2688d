"""The instruments whose files become one image each: how a file is posed, and how the solution is shown."""

import abc
import math
from abc import abstractmethod
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from palmjax.cli.tasks.figures import Panel, back_projection
from palmjax.cli.tasks.pictures import (
    binned,
    describe_shape,
    holds_only_fractions,
    read_finite_image,
    read_finite_picture,
    save_image,
    shown_range,
)
from palmjax.core.types import Shape
from palmjax.files.errors import FileError, warn
from palmjax.files.images import Look, read_numbers
from palmjax.files.measurements import read_measurements
from palmjax.files.values import FileArray, dense, finite
from palmjax.fits.base import Fit
from palmjax.fits.poisson import Poisson
from palmjax.fits.robust import Absolute
from palmjax.fits.squares import Squares
from palmjax.ops.algebra.foreign import as_operator
from palmjax.ops.algebra.matrix import Matrix
from palmjax.ops.algebra.pointwise import Transpose
from palmjax.ops.algebra.stacks import Channels
from palmjax.ops.algebra.unitary import Reshape
from palmjax.ops.base import Columns, Operator
from palmjax.ops.physics.convolution import Convolution
from palmjax.solver.measurements import Measurements

_LENSLESS_PIXELS = 40_000  # a picture whose kernel is about as large is binned down to this many
_TINT = 0.01  # of its peak: so much the colours of one kernel may differ, from rounding to 8 bits


class Instrument(abc.ABC):
    """It reads the files of one kind of measurement."""

    files: Sequence[Path] = ()
    """Its own inputs, which no output may replace."""

    @abstractmethod
    def read(self, path: Path) -> tuple[Measurements, Look]: ...

    def picture(self, m: Measurements, solution: np.ndarray) -> np.ndarray:
        """The image to write and to score."""
        return solution

    def suffix(self, source: Path) -> str:
        """Of an output in a folder, unless the user chooses one."""
        return ".png"

    def save(self, path: Path, m: Measurements, picture: np.ndarray, look: Look) -> None:
        save_image(path, picture, stretch=True)

    def raw_panel(self, m: Measurements) -> Panel:
        """What the measurements show with no solver."""
        panel = back_projection(m)
        return panel._replace(image=self.picture(m, np.asarray(panel.image)))


def _fit(noise: str | None, offset: bool = False) -> Fit:
    return {"poisson": Poisson(), "outliers": Absolute()}.get(noise or "", Squares(offset=offset))


def _finite(path: Path) -> FileArray:
    array = read_numbers(path)
    if np.iscomplexobj(array):
        raise FileError(path, "holds complex numbers, but must hold real ones")
    return finite(path, array)


class MeasurementFiles(Instrument):
    """Files that hold their own operator."""

    def read(self, path: Path) -> tuple[Measurements, Look]:
        return read_measurements(path), Look()

    def save(self, path: Path, m: Measurements, picture: np.ndarray, look: Look) -> None:
        save_image(path, picture, m.bounds)


class Patterns(Instrument):
    """A single-pixel camera: one count for each pattern, or three for colour. Light is never negative."""

    def __init__(
        self, path: Path, shape: Shape | None, column_major: bool, noise: str | None, offset: bool
    ) -> None:
        self.files, self._patterns = [path], _finite(path)
        self._shape, self._column_major, self._fit = shape, column_major, _fit(noise, offset)
        self._operators: dict[int, tuple[Operator, bool]] = {}
        if noise == "poisson" and self._patterns.min() < 0:
            raise FileError(
                path, "has negative entries, so its counts are differences and not Poisson; leave out --noise"
            )

    def _operator(self, count: int, source: Path) -> tuple[Operator, bool]:
        """For so many counts; and whether it takes the image transposed."""
        (path,), patterns, shape = self.files, self._patterns, self._shape
        if patterns.ndim not in (2, 3) or count not in (patterns.shape[0], patterns.shape[-1]):
            raise FileError(
                source, f"holds {count} counts, but the patterns in {path} have shape {patterns.shape}"
            )
        if patterns.ndim == 3:
            is_first = patterns.shape[0] == count and shape in (None, patterns.shape[1:])
            stack = patterns if is_first else np.moveaxis(patterns, -1, 0)
            if len(stack) != count or shape not in (None, stack.shape[1:]):
                raise FileError(
                    path, f"has shape {patterns.shape}, which is no stack of {count} patterns of --shape"
                )
            return Matrix(stack.reshape(count, -1)) @ Reshape(stack.shape[1:], stack[0].size), False
        rows = patterns if patterns.shape[0] == count else patterns.T
        pixels = rows.shape[1]
        height, width = shape or (math.isqrt(pixels),) * 2
        if height * width != pixels:
            wanted = f"--shape has {height * width}" if shape else "that is no square; give --shape"
            raise FileError(path, f"has patterns of {pixels} pixels, but {wanted}")
        order = (width, height) if self._column_major else (height, width)
        return as_operator(rows) @ Reshape(order, pixels), self._column_major

    def read(self, path: Path) -> tuple[Measurements, Look]:
        counts = dense(path, _finite(path)).squeeze()
        counts = counts.T if counts.ndim == 2 and len(counts) == 3 else counts
        if counts.ndim != 1 and counts.shape[1:] != (3,):
            raise FileError(
                path,
                f"has shape {counts.shape}; give one count for each pattern, or three columns for colour",
            )
        if len(counts) not in self._operators:
            self._operators[len(counts)] = self._operator(len(counts), path)
        A, is_transposed = self._operators[len(counts)]
        A = A @ Transpose(A.in_shape[::-1], (1, 0)) if is_transposed else A
        A = A if counts.ndim == 1 else Columns(A, 3)
        return Measurements(A, counts, bounds=(0, None), fit=self._fit), Look()


def _read_kernel(path: Path) -> np.ndarray:
    """One kernel, also from a picture that only tints it; or one for each colour."""
    kernel = np.atleast_3d(read_finite_image(path))
    lit = kernel[..., kernel.any((0, 1))]
    if not lit.size or not np.all(lit.sum((0, 1)) > 0):
        raise FileError(path, "is no point spread function: its values do not add up to more than zero")
    shapes = lit / lit.sum((0, 1))
    if np.ptp(shapes, axis=2).max() <= _TINT * shapes.max():
        return lit.mean(2)
    if lit.shape != kernel.shape:
        raise FileError(path, "differs between two colours and is black in the third; save it in grey")
    return kernel


class Blur(Instrument):
    """A camera with a known point spread function. The scene is wider than the picture by that function."""

    def __init__(self, path: Path, noise: str | None, photons: float | None, binning: int | None) -> None:
        self.files, self._noise, self._photons, self._binning = [path], noise, photons, binning
        self._kernel = _read_kernel(path)

    def _factor(self, path: Path, picture: np.ndarray) -> int:
        pixels, taps = math.prod(picture.shape[:2]), math.prod(self._kernel.shape[:2])
        if self._binning is not None or 4 * taps < pixels or pixels <= 4 * _LENSLESS_PIXELS:
            return self._binning or 1
        factor = 2 ** math.ceil(math.log2(pixels / _LENSLESS_PIXELS) / 2)
        warn(path, f"is binned by {factor}, as so wide a blur would take hours at full size; --bin sets that")
        return factor

    def read(self, path: Path) -> tuple[Measurements, Look]:
        (picture, look), (rows, columns) = read_finite_picture(path), self._kernel.shape[:2]
        if rows > picture.shape[0] or columns > picture.shape[1]:
            sizes = f"{rows} × {columns}, is larger than the picture, {picture.shape[0]} × {picture.shape[1]}"
            raise FileError(path, f"the kernel, {sizes}; are the two exchanged?")
        if self._kernel.ndim > picture.ndim:
            raise FileError(path, "is grey, but the kernel differs between colours; give the kernel in grey")
        factor = self._factor(path, picture)
        picture, kernel = binned(picture, factor), binned(self._kernel, factor)
        if self._noise == "poisson" and self._photons is None and picture.max() <= 1:
            raise FileError(
                path, "is read on a scale from 0 to 1; for --noise poisson, give the --photons of white"
            )
        gain = (self._photons or 1) * factor**2 if self._noise == "poisson" else 1
        kernel = gain * kernel / kernel.sum((0, 1))
        scene = tuple(size + taps - 1 for size, taps in zip(picture.shape[:2], kernel.shape[:2], strict=True))
        A = (
            Convolution(kernel, scene + picture.shape[2:], "valid")
            if kernel.ndim == 2
            else Channels([Convolution(each, scene, "valid") for each in np.moveaxis(kernel, 2, 0)])
        )
        is_light = picture.min() >= -0.5 * picture.max()  # and not a signed quantity
        m = Measurements(A, gain * picture, bounds=(0 if is_light else None, None), fit=_fit(self._noise))
        return m, look.binned(factor)

    def suffix(self, source: Path) -> str:
        """One that holds the input's depth."""
        return ".png" if holds_only_fractions(source) else ".tif"

    def picture(self, m: Measurements, solution: np.ndarray) -> np.ndarray:
        """The part of the scene that the picture shows."""
        starts = ((whole - size) // 2 for whole, size in zip(m.shape, m.b.shape, strict=True))
        return solution[
            tuple(slice(start, start + size) for start, size in zip(starts, m.b.shape, strict=True))
        ]

    def save(self, path: Path, m: Measurements, picture: np.ndarray, look: Look) -> None:
        """A photograph keeps its own black and white, beyond which only a few highlights overshoot."""
        black, white = np.percentile(picture, [2, 98])
        is_photograph = holds_only_fractions(path) and black > -0.1 and 0.25 < white < 1.1
        save_image(path, picture.clip(0, 1) if is_photograph else picture, stretch=True, look=look)

    def raw_panel(self, m: Measurements) -> Panel:
        picture = np.asarray(m.b)
        return Panel(picture, "Blurred", describe_shape(picture.shape), shown_range(picture))
