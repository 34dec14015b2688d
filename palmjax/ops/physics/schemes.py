"""The sensing schemes: how each is drawn at random, and the operator that its arrays define.

The arrays, not the seed, are a scheme's identity, since random streams change between releases. Colour
images are measured as planes ``(3, height, width)``, each with its own pattern.
"""

import functools
import math
from collections.abc import Callable, Mapping
from importlib import resources
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.checks import array_namespace, as_array, as_key, is_concrete
from palmjax.core.dtypes import HIGHEST
from palmjax.core.pytree import find, static
from palmjax.core.types import AnyArray, Numbers, Shape
from palmjax.ops.algebra.matrix import Blockwise
from palmjax.ops.algebra.pointwise import Identity, Real, Select, Signs, Transpose
from palmjax.ops.algebra.tight import Tight
from palmjax.ops.base import Bound, Learnable, Operator, Recipe
from palmjax.ops.transforms.fourier import FFT, PartialHartley
from palmjax.ops.transforms.hadamard import Hadamard

Arrays = dict[str, Array]

BLOCK = 32
RATE_SLOPE = 0.3
"""The learned scheme samples pattern ``k`` at a rate that falls by this much for each unit of ``log k``. The
energy of photographs falls as a power of ``k``, and measurements are best shared out by its logarithm."""


def to_planes(shape: Shape) -> Operator:
    """From an image to its planes, channels first, where each plane is contiguous in memory."""
    return Transpose(shape, (2, 0, 1)) if len(shape) == 3 else Identity(shape)


def _lowest(scores: AnyArray, count: int) -> Array:
    xp = array_namespace(scores)
    return xp.sort(xp.argsort(xp.asarray(scores).ravel(), stable=True)[:count])


def _count(ratio: float, size: int) -> int:
    return max(1, round(ratio * size))


def _draw_pixels(key: Array, planes: Shape, ratio: float) -> Arrays:
    size = math.prod(planes)
    return {"indices": _lowest(jax.random.bits(key, (size,), jnp.uint32), _count(ratio, size))}


def _draw_scrambled(key: Array, planes: Shape, ratio: float) -> Arrays:
    bits = jax.random.bits(key, (math.prod(planes),), jnp.uint32)
    bits = array_namespace(bits).asarray(bits)
    signs = (bits & 1).astype(np.int8) * 2 - 1
    return {"signs": signs.reshape(planes), "indices": _lowest(bits >> 1, _count(ratio, bits.size))}


def _padded(planes: Shape) -> Shape:
    return (*planes[:-2], 1 << (math.prod(planes[-2:]) - 1).bit_length())


def _draw_hadamard(key: Array, planes: Shape, ratio: float) -> Arrays:
    padded, pixels = _padded(planes), math.prod(planes[-2:])
    bits = jax.random.bits(key, (2, math.prod(padded[:-1]), padded[-1]), jnp.uint32)
    xp = array_namespace(bits)
    order, scores = xp.asarray(bits)
    places = xp.argsort(order, stable=True)[:, :pixels] + padded[-1] * np.arange(len(order))[:, None]
    # The all-ones pattern comes first: no other one sees the mean.
    scores = xp.where(np.arange(padded[-1])[None] == 0, 0, scores | 1)
    return {"places": places.ravel(), "indices": _lowest(scores, _count(ratio, math.prod(planes)))}


def _draw_fourier(key: Array, planes: Shape, ratio: float) -> Arrays:
    waits = jax.random.exponential(key, planes, jnp.float32)
    radius = np.hypot(*np.meshgrid(*map(np.fft.fftfreq, planes[-2:]), indexing="ij"))
    scores = array_namespace(waits).asarray(waits) * np.broadcast_to(radius**2, planes).astype(np.float32)
    return {"indices": _lowest(scores, _count(ratio, waits.size))}


def _draw_block(key: Array, planes: Shape, ratio: float) -> Arrays:
    normal = jax.random.normal(key, (BLOCK**2, _count(ratio, BLOCK**2)), jnp.float32)
    xp = array_namespace(normal)
    return {"matrix": xp.linalg.qr(xp.asarray(normal))[0].T}


@functools.cache
def learned_patterns() -> np.ndarray:
    """An orthonormal basis of small blocks, one pattern in each row, in order of importance."""
    with resources.files(__package__).joinpath("patterns.npy").open("rb") as file:
        return np.load(file)


def _responses(planes: Shape, matrix: AnyArray) -> Operator:
    """For each plane and each pattern, the map of its product with every block."""
    blocks = _block(planes, matrix)
    return Transpose(blocks.out_shape, (*range(2, len(blocks.out_shape)), 0, 1)) @ blocks


def _draw_learned(key: Array, planes: Shape, ratio: float) -> Arrays:
    """The measurements are in the order in which a growing ratio adds them."""
    matrix = learned_patterns()
    shape = _responses(planes, matrix).out_shape
    draws = jax.random.uniform(key, (2, *shape), jnp.float32)
    xp = array_namespace(draws)
    coins, waits = xp.asarray(draws)
    head_starts = RATE_SLOPE * np.log(np.arange(len(matrix), dtype=np.float32) + 0.5)[:, None, None]
    order = xp.argsort((waits + xp.broadcast_to(head_starts, shape)).ravel(), stable=True)
    signs = (coins < 0.5).astype(np.int8) * 2 - 1
    return {
        "matrix": xp.asarray(matrix),
        "signs": signs,
        "indices": order[: _count(ratio, math.prod(planes))],
    }


def _scrambled(planes: Shape, signs: Array, indices: Array) -> Operator:
    if is_concrete(signs) and (signs.shape != planes or not np.isin(signs, (-1, 1)).all()):
        raise ValueError(f"signs must hold ±1, in shape {planes}")
    return PartialHartley(indices, planes) @ Signs(signs)


def _hadamard(planes: Shape, places: Array, indices: Array) -> Operator:
    padded = _padded(planes)
    return Select(indices, padded) @ Hadamard(padded, axes=-1) @ Select(places, padded).H @ Identity(planes)


def _fourier(planes: Shape, indices: Array) -> Operator:
    return Select(indices, planes) @ FFT(planes, axes=(-2, -1)) @ Real(planes)


def _pixels(planes: Shape, indices: Array) -> Operator:
    return Select(indices, planes)


def _block(planes: Shape, matrix: AnyArray) -> Operator:
    shape = (*planes[-2:], *planes[:-2])
    return Blockwise(matrix, shape) @ to_planes(shape).H


def _learned(planes: Shape, matrix: Array, signs: Array, indices: Array) -> Operator:
    """Scrambling across the blocks lets busy ones use the measurements that flat ones do not need."""
    responses = _responses(planes, matrix)
    return _scrambled(responses.out_shape, signs, indices) @ responses


class Scheme(NamedTuple):
    draw: Callable[[Array, Shape, float], Arrays]
    build: Callable[..., Operator]
    arrays: frozenset[str]


SCHEMES = {
    "scrambled": Scheme(_draw_scrambled, _scrambled, frozenset({"signs", "indices"})),
    "hadamard": Scheme(_draw_hadamard, _hadamard, frozenset({"places", "indices"})),
    "fourier": Scheme(_draw_fourier, _fourier, frozenset({"indices"})),
    "block": Scheme(_draw_block, _block, frozenset({"matrix"})),
    "learned": Scheme(_draw_learned, _learned, frozenset({"matrix", "signs", "indices"})),
    "pixels": Scheme(_draw_pixels, _pixels, frozenset({"indices"})),
}


def _scheme(name: str) -> Scheme:
    if name not in SCHEMES:
        raise ValueError(f"unknown scheme {name!r}; choose from {', '.join(SCHEMES)}")
    return SCHEMES[name]


class Sensing(Tight):
    """The operator of a scheme, which keeps the arrays that define it so that it can be saved.

    Every scheme is some rows of an orthonormal transform, so its norm is 1, or with padding just under.
    """

    arrays: Arrays
    scheme: str = static()

    def __init__(self, scheme: str, shape: Shape, arrays: Mapping[str, Numbers]) -> None:
        _, build, names = _scheme(scheme)
        if arrays.keys() != names:
            raise ValueError(f"the {scheme} scheme needs the arrays {sorted(names)}, not {sorted(arrays)}")
        arrays = {name: as_array(array, name) for name, array in arrays.items()}
        planes = to_planes(shape)
        inner = build(planes.out_shape, **arrays) @ planes
        self._set(in_shape=shape, out_shape=inner.out_shape, inner=inner, arrays=arrays, scheme=scheme)

    @classmethod
    def draw(cls, scheme: str, shape: Shape, ratio: float, seed: int | Array) -> "Sensing":
        with jax.ensure_compile_time_eval():
            arrays = _scheme(scheme).draw(as_key(seed), to_planes(shape).out_shape, ratio)
        return cls(scheme, shape, arrays)

    def recipe(self) -> Recipe:
        return Recipe(self.scheme, self.arrays)

    def learnable(self) -> list[Learnable]:
        def having(**arrays: Numbers) -> Sensing:
            return Sensing(self.scheme, self.in_shape, {**self.arrays, **arrays})

        if "matrix" in self.arrays:
            return [Learnable("orthonormal patterns", self.arrays["matrix"], lambda new: having(matrix=new))]
        mask = find(self.inner, Select)[0].mask.ravel()

        def rebuild(mask: Array) -> Operator:
            return having(indices=jnp.flatnonzero(mask, size=self.shape[0]))

        return [Learnable("mask", mask, rebuild, having(indices=np.arange(mask.size)))]

    def norm_bound(self) -> Bound:
        return 1.0

    @property
    def _row_energies(self) -> float | None:
        if "matrix" not in self.arrays:
            return 1.0 if self.orthonormal_rows else None
        side = math.isqrt(self.arrays["matrix"].shape[-1])
        return None if any(size % side for size in self.in_shape[:2]) else 1.0  # padding shortens rows


class Masked(Operator):
    """``mask · T (signs · x) T``, for a symmetric orthogonal ``T``, on each plane of a patch.

    With one Hartley matrix as ``T`` this behaves as scrambled sensing does, and with a chain of small
    ones as block sensing does. Its shapes depend on neither the scheme nor the ratio, so nothing recompiles.
    """

    signs: AnyArray
    transform: AnyArray
    mask: AnyArray

    def _transformed(self, planes: AnyArray) -> Array:
        return jnp.einsum("ih,chw,wj->cij", self.transform, planes, self.transform, precision=HIGHEST)

    def apply(self, x: Array) -> Array:
        return self._transformed(self.signs * jnp.moveaxis(jnp.atleast_3d(x), 2, 0)) * self.mask

    def adjoint(self, y: Array) -> Array:
        return jnp.moveaxis(self.signs * self._transformed(self.mask * y), 0, 2).reshape(self.in_shape)

    @property
    def norm_is_exact(self) -> bool:
        return True

    def norm_bound(self) -> Bound:
        return 1.0

    @property
    def _is_balanced(self) -> bool:
        return True
