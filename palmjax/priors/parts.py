"""An unknown in several parts, each with its own prior."""

import itertools
import math
from collections.abc import Iterable

import jax.numpy as jnp
from jax import Array

from palmjax.core.checks import as_float, as_shape
from palmjax.core.pytree import static
from palmjax.core.types import Numbers, Shape, ShapeLike
from palmjax.ops.algebra.stacks import Segment
from palmjax.ops.base import Operator
from palmjax.priors.base import Prior
from palmjax.priors.own import PriorLike, as_prior
from palmjax.prox.calculus import Separable
from palmjax.prox.split import Penalty, Split
from palmjax.prox.terms import Term, Zero


class _SideBySide(Separable[Array]):
    """One term for each part of an array, where ``pickers`` take the parts out in order."""

    pickers: tuple[Operator, ...]

    def _apart(self, x: Array) -> Iterable[Array]:
        return (picker.apply(x) for picker in self.pickers)

    def _together(self, parts: Iterable[Array]) -> Array:
        return jnp.concatenate([part.ravel() for part in parts]).reshape(self.pickers[0].in_shape)


class Parts(Prior):
    """``P₁(x₁) + P₂(x₂) + …`` for the unknown of ``hstack([A₁, A₂, …])``, which models ``A₁x₁ + A₂x₂ + …``.

    If one part has bounds, all are real.

    Args:
        parts: A pair ``(prior, shape)`` for each part, in the order of the operators. A prior of None leaves
            its part free.

    >>> import numpy as np, palmjax as pj
    >>> prior = pj.Parts((pj.TV(), 8), (pj.L1(), 8))
    >>> b = np.array([1, 1, 5, 1, 1, 1, 1, 1])
    >>> level, spikes = prior.separate(pj.solve(pj.ops.hstack([np.eye(8)] * 2), b, prior=prior).x)
    >>> level.round().tolist(), abs(spikes).round().tolist()
    ([1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0, 1.0], [0.0, 0.0, 4.0, 0.0, 0.0, 0.0, 0.0, 0.0])
    """

    priors: tuple[Prior | None, ...]
    shapes: tuple[Shape, ...] = static()

    def __init__(self, *parts: tuple[PriorLike, ShapeLike]) -> None:
        if not parts or not all(isinstance(part, tuple | list) and len(part) == 2 for part in parts):
            raise TypeError("Parts takes a pair (prior, shape) for each part of the unknown")
        priors = tuple(None if prior is None else as_prior(prior) for prior, _ in parts)
        self._set(priors=priors, shapes=tuple(as_shape(shape) for _, shape in parts))

    @property
    def needs_real(self) -> bool:
        return any(prior is not None and prior.needs_real for prior in self.priors)

    def _pickers(self, shape: Shape) -> tuple[Operator, ...]:
        *starts, total = itertools.accumulate(map(math.prod, self.shapes), initial=0)
        if total != math.prod(shape):
            raise ValueError(f"parts of shapes {self.shapes} have {total} entries, but x has shape {shape}")
        return tuple(Segment(shape, part, start) for part, start in zip(self.shapes, starts, strict=True))

    def separate(self, x: Numbers) -> list[Array]:
        """The parts of a solution, each in its own shape."""
        x = as_float(x, "x")
        return [picker.apply(x) for picker in self._pickers(x.shape)]

    def split(self, shape: Shape) -> Split:
        pickers = self._pickers(shape)
        direct: list[Term] = []
        penalties: list[Penalty] = []
        for prior, picker in zip(self.priors, pickers, strict=True):
            own = Split() if prior is None else prior.split(picker.out_shape)
            direct.append(own.direct or Zero())
            penalties += Split(None, own.penalties).after(picker).penalties
        return Split(_SideBySide(tuple(direct), pickers), tuple(penalties))
