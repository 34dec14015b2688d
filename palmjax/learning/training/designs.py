"""From free numbers, which an optimiser may move at will, to a setting that an instrument can take.

The optimiser moves each number by a few hundredths in a step, so each design chooses its units to suit that.
"""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from palmjax.core.blocks import root_mean_square, safe_divide, safe_sqrt, squared
from palmjax.core.checks import as_finite
from palmjax.core.closures import user_code_key
from palmjax.core.compiling import compiled
from palmjax.core.dtypes import HIGHEST
from palmjax.core.pytree import Pytree, static
from palmjax.core.types import PyTree
from palmjax.learning.datasets.sources import is_draw
from palmjax.learning.network.conditioning import orthonormalising
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.base import Learnable, Operator
from palmjax.ops.physics.schemes import Sensing

Make = Callable[[PyTree], OperatorLike]

_ODDS = 10.0  # A mask's log odds for one unit of its latent score.
_HEAD_START = 3.0  # The first log odds: for the samples of the given mask, and against the others.
_LEAST_ODDS = -5.0
_CELLS = 5.0  # of k-space, for one unit of a latent point
_USE_MAKE = "give a function from your parameters to the operator in the place of A, and start="
_NOTHING = (
    "no mask of true and false, angles, points, kernel or patterns to learn "
    "(none counts within a stack, a sum or an adjoint, nor does a mask that is not applied last)"
)


class Design(Pytree):
    """A setting of an instrument, as a function of the ``latent`` arrays that are trained."""

    latent: PyTree

    @abstractmethod
    def value(self, key: Array | None = None) -> PyTree:
        """The setting. Given a ``key``, a design that is `for_training` may try a random one near it."""

    def operator(self, A: Operator, key: Array | None = None) -> Operator:
        """``A``, with this setting."""
        return A.learnable()[0].rebuild(self.value(key))

    def result(self, A: Operator) -> PyTree:
        """What the user gets."""
        return _operator(self, A, code=user_code_key(lambda A: A.apply(jnp.zeros(A.in_shape)), A))

    def shared_by(self, parts: Sequence[Learnable]) -> Self:
        """The design as one setting for several operators, whose ``parts`` have the same kind and value."""
        return self

    def for_training(self) -> Self:
        return self

    def with_gradient(self, estimate: Array, signal: Array, A: Operator, key: Array) -> Array:
        """The ``estimate``, with a gradient in ``latent`` if none reaches that through the operator."""
        return estimate


@compiled("code")
def _operator(design: Design, A: Operator, *, code: object) -> Operator:
    return design.operator(A)


class Samples(Design):
    """A mask: the ``count`` samples or lines of the highest scores.

    A choice has no derivative, and the weight of a sample that is already fitted has almost none. So each
    training example has its own mask, from the scores plus noise, and what that mask leaves out is judged by
    the estimate's error there: a score rises if that error is larger than at its rivals for the last places.
    The scores drift apart, and the masks settle on one.
    """

    count: int = static()
    shape: tuple[int, ...] = static()
    explores: bool = static(default=False)

    @classmethod
    def of(cls, part: Learnable) -> "Samples":
        mask = np.asarray(part.value)
        if not np.isin(mask, (0, 1)).all():
            raise ValueError(f"the mask of A holds weights; to learn those, {_USE_MAKE}")
        if mask.all() or not mask.any():
            raise ValueError("the mask of A takes all samples or none; start from one of the size to keep")
        chosen = mask != 0
        for axis in range(mask.ndim):  # Whole lines, or planes, stay whole.
            first = chosen.take([0], axis)
            chosen = first if (chosen == first).all() else chosen
        scores = np.where(chosen, _HEAD_START, -_HEAD_START) / _ODDS
        return cls(jnp.asarray(scores.astype(np.float32)), int(chosen.sum()), mask.shape)

    def for_training(self) -> Self:
        return self.replace(explores=True)

    def _choose(self, key: Array | None) -> tuple[Array, Array]:
        """Which are taken, and the log odds that each had of that."""
        odds = drawn = _ODDS * lax.stop_gradient(self.latent)
        if self.explores and key is not None:
            odds = jnp.maximum(odds, _LEAST_ODDS)  # Without rivals, a poor sample would never be left out.
            drawn = odds + jax.random.logistic(key, odds.shape, odds.dtype)
        highest, places = lax.top_k(drawn.ravel(), self.count)
        return jnp.zeros(odds.size, bool).at[places].set(True).reshape(odds.shape), odds - highest.min()

    def value(self, key: Array | None = None) -> Array:
        return jnp.broadcast_to(self._choose(key)[0], self.shape)

    def with_gradient(self, estimate: Array, signal: Array, A: Operator, key: Array) -> Array:
        """As if each sample that was left out were put right, by a share that is zero but has a gradient."""
        if not self.explores:
            return estimate
        unmasked, (taken, odds) = cast(Operator, A.learnable()[0].unmasked), self._choose(key)
        errors = unmasked.apply(lax.stop_gradient(signal - estimate))
        sizes = (1,) * (errors.ndim - odds.ndim) + odds.shape
        shared = tuple(axis for axis, size in enumerate(sizes) if size == 1)
        energy = squared(errors).sum(shared).reshape(odds.shape)
        rivals = jnp.where(taken, 0, jax.nn.sigmoid(odds))
        rivals = safe_divide(rivals, rivals.sum())
        change = jnp.where(taken, 0, self.latent - lax.stop_gradient(self.latent))
        change -= rivals * change.sum()  # What one gains, its rivals lose.
        # Errors span many orders of magnitude. Counted in full, the few largest would drown all others.
        typical = jnp.sum(rivals * jnp.sqrt(energy)) ** 2
        share = (change * safe_divide(typical, typical + energy)).astype(energy.dtype).reshape(sizes)
        correction = unmasked.adjoint(share * errors)
        return estimate + (correction if jnp.iscomplexobj(estimate) else correction.real)


class Angles(Design):
    """Any angles, in units of twice the gap between evenly spread views."""

    @classmethod
    def of(cls, part: Learnable) -> "Angles":
        return cls(part.value * (len(part.value) / (2 * math.pi)))

    def value(self, key: Array | None = None) -> Array:
        # Beyond two turns, angles that have left their golden sequence would be taken for degrees.
        return jnp.fmod(self.latent * (2 * math.pi / len(self.latent)), 2 * math.pi)


class Points(Design):
    """Points of k-space. One that leaves the band is reflected back into it, and so keeps its gradient."""

    edge: Array

    @classmethod
    def of(cls, part: Learnable) -> "Points":
        edge = np.broadcast_to(np.divide(part.band, 2), part.value.shape).astype(part.value.dtype)
        return cls(part.value / _CELLS, jnp.asarray(edge))

    def shared_by(self, parts: Sequence[Learnable]) -> Self:
        narrowest = tuple(np.min([part.band for part in parts], 0))
        return self.replace(edge=self.of(parts[0]._replace(band=narrowest)).edge)

    def value(self, key: Array | None = None) -> Array:
        points = _CELLS * self.latent
        points = jnp.where(jnp.abs(points) > self.edge, 2 * jnp.sign(points) * self.edge - points, points)
        return jnp.where(jnp.abs(points) > self.edge, jnp.sign(points) * self.edge, points)


class Kernel(Design):
    """A non-negative kernel of sum 1 for each channel. An entry that starts at zero can still grow."""

    @classmethod
    def of(cls, part: Learnable) -> "Kernel":
        kernel = np.asarray(part.value)
        sums = kernel.sum(tuple(range(kernel.ndim - 1)))
        if np.iscomplexobj(kernel) or kernel.min() < 0 or not sums.all():
            raise ValueError(f"a kernel must start non-negative and not zero; to learn another, {_USE_MAKE}")
        return cls(part.value / root_mean_square(part.value))

    def value(self, key: Array | None = None) -> Array:
        kernel = jnp.where(self.latent < 0, -self.latent, self.latent)
        return kernel / kernel.sum(tuple(range(kernel.ndim - 1)), keepdims=True)


class Patterns(Design):
    """The entries of a matrix. Their energy is held, or it would grow to drown the noise."""

    size: Array

    def value(self, key: Array | None = None) -> Array:
        return self.latent * (self.size / root_mean_square(self.latent))


class OrthonormalPatterns(Patterns):
    def value(self, key: Array | None = None) -> Array:
        rows = self.latent
        for _ in range(2):  # The second pass removes what the ridge and rounding leave of the first.
            rows = jnp.matmul(orthonormalising(rows), rows, precision=HIGHEST)
        # The ridge leaves them a little short.
        return safe_divide(rows, safe_sqrt(squared(rows).sum(1, keepdims=True)))


class TwoLevels(Patterns):
    """Patterns whose entries are ``low`` or ``size``. The gradient passes straight through the rounding."""

    low: Array

    def value(self, key: Array | None = None) -> Array:
        slope = (self.size - self.low) * jnp.tanh(self.latent) / 2
        return jnp.where(self.latent > 0, self.size, self.low) + (slope - lax.stop_gradient(slope))


def _patterns(part: Learnable, binary: bool | None) -> Patterns:
    matrix, is_free = part.value, part.kind == "patterns"
    levels = np.array([0, 1], matrix.dtype) if binary else np.unique(matrix)
    if binary and jnp.iscomplexobj(matrix):
        raise ValueError("binary=True needs real patterns to start from, but those of A are complex")
    is_sparse = matrix.ndim == 1
    if (binary or (binary is None and is_sparse)) and len(np.unique(matrix)) == 1:
        raise ValueError(
            "the patterns of A hold only one level, besides any zeros of a sparse matrix, which are kept; "
            "to learn which entries are on, give a dense matrix of two levels; for any numbers, binary=False"
        )
    if binary or (binary is None and is_free and len(levels) == 2 and not jnp.iscomplexobj(matrix)):
        centred = matrix - matrix.mean()
        return TwoLevels(safe_divide(centred, root_mean_square(centred)), *jnp.asarray(levels[::-1]))
    size = root_mean_square(matrix)
    return (Patterns if is_free else OrthonormalPatterns)(safe_divide(matrix, size), size)


class Made(Design):
    """The parameters of a user's function, in ``units``. Any constraint is that function's."""

    units: PyTree
    make: Make = static()

    _runs_user_code = True

    def value(self, key: Array | None = None) -> PyTree:
        return jax.tree.map(jnp.multiply, self.latent, self.units)

    def operator(self, A: Operator, key: Array | None = None) -> Operator:
        return as_operator(self.make(self.value()))

    def result(self, A: Operator) -> PyTree:
        return self.value()


def _made(make: Make, start: PyTree, *, rescale: bool) -> Made:
    def unit(leaf: Array) -> np.ndarray:
        size = np.sqrt(np.mean(np.abs(np.asarray(leaf)) ** 2))
        return np.asarray(size if rescale and size > 0 else 1, leaf.real.dtype)

    start = jax.tree.map(lambda leaf: as_finite(leaf, "start"), start)
    units = jax.tree.map(unit, start)
    return Made(jax.tree.map(jnp.divide, start, units), units, lambda theta: make(theta))


def with_free_patterns(A: PyTree) -> PyTree:
    """Each scheme of block patterns in ``A`` as a plain product, which does not claim orthonormal rows."""

    def is_scheme(node: object) -> bool:
        return isinstance(node, Sensing) and "matrix" in node.arrays

    return jax.tree.map(lambda node: node.inner if is_scheme(node) else node, A, is_leaf=is_scheme)


def as_design(A: Any, start: PyTree, binary: bool | None, *, rescale: bool) -> tuple[Operator, Design]:
    """The first operator, and what is to be learned of it. ``rescale`` is for the units of ``start``."""
    if is_draw(A) != (start is not None):
        raise TypeError(
            "a function in the place of A needs start=, its first parameters; an operator takes no start="
        )
    if start is not None:
        if binary:
            raise ValueError("binary= is for the patterns in a matrix; with start=, round them yourself")
        made = _made(A, start, rescale=rescale)
        return as_operator(A(made.value())), made
    A = with_free_patterns(as_operator(A)) if binary else as_operator(A)
    if len(parts := A.learnable()) != 1:
        several = f"several settings ({', '.join(part.kind for part in parts)}) to learn"
        raise ValueError(f"A has {several if parts else _NOTHING}; to say what may change, {_USE_MAKE}")
    if parts[0].kind.endswith("patterns"):
        return A, _patterns(parts[0], binary)
    if binary and parts[0].kind != "mask":
        raise ValueError(f"binary= is for the patterns in a matrix, not for the {parts[0].kind} of A")
    designs: dict[str, Any] = {"mask": Samples, "angles": Angles, "points": Points, "kernel": Kernel}
    return A, designs[parts[0].kind].of(parts[0])
