"""What each axis of a k-space array stands for."""

import math
from typing import Any, NamedTuple

from palmjax.core.types import Shape

MEANINGS = "c for coils, s for slices, and x, y and z for the axes of k-space"


class Layout(NamedTuple):
    """One letter for each axis, and its length. The methods serve NumPy's arrays and JAX's alike."""

    axes: str
    shape: Shape

    @classmethod
    def checked(cls, axes: object, shape: Shape) -> "Layout":
        if not isinstance(axes, str):
            raise TypeError(f"axes must be a string such as 'cyx', not {type(axes).__name__}")
        if len(axes) != len(shape) or set(axes) - set("csxyz") or any(axes.count(a) > 1 for a in "cxyz"):
            raise ValueError(
                f"axes {axes!r} must have one letter for each axis of shape {shape}: {MEANINGS}; "
                "only s may repeat"
            )
        layout = cls(axes, shape)
        if len(layout.grid) < 2:
            raise ValueError(
                f"k-space needs two or three axes longer than 1, but {axes!r} in {shape} has fewer"
            )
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
    def grid(self) -> Shape:
        """The shape of one image."""
        return tuple(n for n in self._sizes("xyz") if n > 1)

    @property
    def without_coils(self) -> "Layout":
        return Layout(self.axes.replace("c", ""), self._sizes("sxyz"))

    @property
    def _order(self) -> list[int]:
        return [*self._where("s"), *self._where("c"), *self._where("xyz")]

    def gather(self, array: Any) -> Any:
        """From this layout to ``(slices, coils, *grid)``."""
        return array.transpose(self._order).reshape(self.slices, self.coils, *self.grid)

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
        kind = "a volume" if len(self.grid) == 3 else "an image"
        kind = kind if self.slices == 1 else f"{self.slices} {'volumes' if len(self.grid) == 3 else 'slices'}"
        coils = "one coil" if self.coils == 1 else f"{self.coils} coils"
        return f"{kind} of {' × '.join(map(str, self.grid))}, from {coils}"
