"""What each axis of a k-space array stands for."""

import math
from typing import Any, NamedTuple

from palmjax.core.types import Shape

MEANINGS = (
    "c for coils, s for slices, e for echoes, t for frames in time, and x, y and z for the axes of k-space"
)
_SAMPLES = "xyzk"


class Layout(NamedTuple):
    """One letter for each axis, and its length. The methods serve NumPy's arrays and JAX's alike.

    Samples along a trajectory may lie on any number of axes, which ``k`` names.
    """

    axes: str
    shape: Shape

    @classmethod
    def checked(cls, axes: object, shape: Shape, *, cartesian: bool = True) -> "Layout":
        if not isinstance(axes, str):
            raise TypeError(f"axes must be a string such as 'cyx', not {type(axes).__name__}")
        known = set("csetxyz" if cartesian else "csetxyzk")
        if len(axes) != len(shape) or set(axes) - known or any(axes.count(a) > 1 for a in "cxyz"):
            meanings = MEANINGS if cartesian else f"{MEANINGS}, or k for each axis of samples"
            raise ValueError(
                f"axes {axes!r} must have one letter for each axis of shape {shape}: {meanings}; "
                "c, x, y and z may not repeat"
            )
        layout = cls(axes, shape)
        if cartesian and len(layout.grid) < 2:
            raise ValueError(
                f"k-space needs two or three axes longer than 1, but {axes!r} in {shape} has fewer"
            )
        if not layout.grid:
            raise ValueError(f"axes {axes!r} in {shape} name no axis of samples; mark those with k")
        return layout

    def _where(self, letters: str) -> list[int]:
        return [axis for axis, letter in enumerate(self.axes) if letter in letters]

    def _sizes(self, letters: str) -> Shape:
        return tuple(self.shape[axis] for axis in self._where(letters))

    @property
    def coils(self) -> int:
        return math.prod(self._sizes("c"))

    @property
    def slices(self) -> int:
        return math.prod(self._sizes("s"))

    @property
    def echoes(self) -> int:
        return math.prod(self._sizes("e"))

    @property
    def frames(self) -> int:
        return math.prod(self._sizes("t"))

    @property
    def images(self) -> int:
        return math.prod(self._sizes("set"))

    @property
    def grid(self) -> Shape:
        """The shape of the samples of one image, from one coil."""
        return tuple(n for n in self._sizes(_SAMPLES) if n > 1)

    @property
    def without_coils(self) -> "Layout":
        return Layout(self.axes.replace("c", ""), self._sizes(f"set{_SAMPLES}"))

    def shared_by(self, letters: str) -> "Layout":
        """With length 1 along the axes of these letters."""
        return self._replace(shape=tuple(1 if a in letters else n for a, n in zip(*self, strict=True)))

    def on_grid(self, grid: Shape) -> "Layout":
        """With the axes of an image in the place of the samples along a trajectory."""
        where = self._where(_SAMPLES)
        # BART gives the samples three axes, and so the image.
        letters = "xyz" if self.axes.startswith("xyz") else "zyx"[-len(grid) :]
        image = list(zip(letters, (*grid, 1, 1), strict=False))
        pairs = [pair for pair in zip(*self, strict=True) if pair[0] not in _SAMPLES]
        axes, shape = zip(*pairs[: where[0]], *image, *pairs[where[0] :], strict=True)
        return Layout("".join(axes), shape)

    def arrange(self, array: Any, optional: str) -> Any:
        """``array`` with all these axes, or None if it does not fit.

        Along the ``optional`` ones it may have length 1, and it may leave out the last few kinds of them.
        """
        for count in range(len(optional) + 1):
            kept = [
                axis
                for axis, letter in enumerate(self.axes)
                if letter not in optional[len(optional) - count :]
            ]
            if len(kept) == array.ndim:
                sizes = dict(zip(kept, array.shape, strict=True))
                if all(n == self.shape[a] or (n == 1 and self.axes[a] in optional) for a, n in sizes.items()):
                    return array.reshape([sizes.get(axis, 1) for axis in range(len(self.axes))])
        return None

    @property
    def _order(self) -> list[int]:
        return [axis for letters in (*"setc", _SAMPLES) for axis in self._where(letters)]

    def gather(self, array: Any) -> Any:
        """From this layout to ``(slices, echoes, frames, coils, *grid)``."""
        return array.transpose(self._order).reshape(
            self.slices, self.echoes, self.frames, self.coils, *self.grid
        )

    def scatter(self, array: Any) -> Any:
        """The inverse of `gather`."""
        order = self._order
        return array.reshape([self.shape[a] for a in order]).transpose(
            [order.index(a) for a in sorted(order)]
        )

    def __str__(self) -> str:
        """
        >>> print(Layout("scyx", (3, 8, 64, 48)))
        3 slices of 64 × 48, from 8 coils
        """
        is_volume = len(self.grid) == 3
        counts = {
            "volumes" if is_volume else "slices": self.slices,
            "echoes": self.echoes,
            "frames": self.frames,
        }
        kind = " × ".join(f"{n} {name}" for name, n in counts.items() if n > 1)
        coils = "one coil" if self.coils == 1 else f"{self.coils} coils"
        kind = kind or ("a volume" if is_volume else "an image")
        return f"{kind} of {' × '.join(map(str, self.grid))}, from {coils}"
