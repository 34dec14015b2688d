"""The Fourier transform at scattered points: the forward model of non-Cartesian MRI and of interferometry.

The image is divided by a kernel's spectrum, padded and transformed, and the kernel then interpolates.
"""

import math
from functools import partial, reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.sharding import PartitionSpec

from palmjax.core.blocks import materialise
from palmjax.core.checks import as_finite, as_scalar, as_shape, is_concrete
from palmjax.core.compiling import standard_promotion
from palmjax.core.dtypes import complex_dtype
from palmjax.core.pytree import static
from palmjax.core.types import Numbers, PyTree, Shape, ShapeLike
from palmjax.ops.algebra.pointwise import Identity
from palmjax.ops.base import Learnable, Operator
from palmjax.ops.transforms.gridding import Kernel, interpolate, spread

_FINEST_TOL = 1e-13
_DENSITY_TOL = 1e-2


class _Plan(NamedTuple):
    shape: Shape
    grid: Shape
    kernel: Kernel

    @classmethod
    def meeting(cls, shape: Shape, tol: float) -> "_Plan":
        """A coarse grid needs a wider kernel, and magnifies rounding, so it serves only loose tolerances."""
        from scipy.fft import next_fast_len

        oversampling, factor = (1.25, 1.5) if tol >= 1e-3 else (2.0, 3.4)
        decay = math.pi * math.sqrt(1 - 1 / oversampling)  # of the error, for each cell of width
        width = max(math.ceil(math.log(factor * math.sqrt(len(shape)) / tol) / decay), 3)
        halves = (math.ceil(max(oversampling * n, width) / 2) for n in shape)
        grid = tuple(2 * next_fast_len(half, real=True) for half in halves)
        return cls(shape, grid, Kernel.optimal(width, oversampling))

    def along(self, axis: int, values: np.ndarray, like: Array) -> Array:
        """``values`` for one axis of the image, to broadcast against a stack of images."""
        shape = [-1 if a == axis else 1 for a in range(-1, len(self.shape))]
        return jnp.asarray(values.reshape(shape), like.real.dtype)

    def pixels(self, axis: int) -> np.ndarray:
        return np.arange(self.shape[axis]) - self.shape[axis] // 2

    def deapodise(self, images: Array, gain: float = 1.0) -> Array:
        factor = jnp.asarray(gain, images.real.dtype)
        for axis, (n, cells) in enumerate(zip(self.shape, self.grid, strict=True)):
            factor *= self.along(axis, 1 / (self.kernel.spectrum(self.pixels(axis) / cells) * n**0.5), images)
        return lax.complex(factor * images.real, factor * images.imag)

    def margins(self) -> list[tuple[int, int]]:
        """The padding on both sides that puts the image's origin in the middle of the grid."""
        return [(g // 2 - n // 2, g // 2 - (n + 1) // 2) for n, g in zip(self.shape, self.grid, strict=True)]

    def alternate(self, channels: Array) -> Array:
        """Flip the sign of every other cell of the spectrum, which moves that origin to the FFT's.

        To roll the image instead would copy it several times. This is why the grid is even.
        """
        for axis, cells in enumerate(self.grid):
            signs = self.along(axis, (-1.0) ** np.arange(cells), channels)
            channels *= jnp.moveaxis(signs, 0, -1)
        return channels

    def places(self, points: Array) -> Array:
        return points * jnp.asarray([np.divide(self.grid, self.shape)], points.dtype)

    def ramp(self, axis: int, like: Array) -> Array:
        """The factor on the image that differentiates its transform along an axis."""
        return -2j * np.pi * self.along(axis, self.pixels(axis) / self.shape[axis], like)


def _as_channels(stack: Array) -> Array:
    return jnp.moveaxis(jnp.concatenate([stack.real, stack.imag]), 0, -1)


def _as_stack(channels: Array) -> Array:
    """Transposed one row at a time, which stays in a CPU's cache, and then by whole rows."""
    rows = materialise(jnp.swapaxes(channels, -1, -2))
    return lax.complex(*jnp.split(jnp.moveaxis(rows, -2, 0), 2))


def _forward(plan: _Plan, images: Array, points: Array) -> Array:
    """From ``(stack, *shape)`` to ``(stack, points)``."""
    padded = jnp.pad(plan.deapodise(images), [(0, 0), *plan.margins()])
    spectra = plan.alternate(_as_channels(jnp.fft.fftn(padded, axes=range(1, images.ndim))))
    return _as_stack(interpolate(plan.kernel, spectra, plan.places(points)))


def _adjoint(plan: _Plan, samples: Array, points: Array) -> Array:
    spectra = spread(plan.kernel, _as_channels(materialise(samples)), plan.places(points), plan.grid)
    padded = jnp.fft.ifftn(_as_stack(plan.alternate(spectra)), axes=range(1, spectra.ndim))
    inside = (slice(before, before + n) for (before, _), n in zip(plan.margins(), plan.shape, strict=True))
    return plan.deapodise(padded[:, *inside], math.prod(plan.grid))


# One primitive serves both directions. JAX has no other way to give a function rules for all of
# differentiation, transposition and vmap.
_primitive = Primitive("nufft")


def _transform(plan: _Plan, stack: Array, points: Array, *, adjoint: bool = False) -> Array:
    return _primitive.bind(stack, points, plan=plan, adjoint=adjoint)


def _evaluate(stack: Array, points: Array, *, plan: _Plan, adjoint: bool) -> Array:
    return standard_promotion(_adjoint if adjoint else _forward)(plan, stack, points)


def _type(stack: Any, points: Any, *, plan: _Plan, adjoint: bool) -> Any:
    shape = (stack.shape[0], *(plan.shape if adjoint else points.shape[:1]))
    return stack.update(shape=shape, weak_type=False, sharding=stack.sharding.update(spec=PartitionSpec()))


@standard_promotion
def _jvp(primals: PyTree, tangents: PyTree, *, plan: _Plan, adjoint: bool) -> tuple[Array, Array]:
    """The derivative in the points is a transform too, which is more accurate than that of the kernel."""
    (stack, points), (change, moves), transform = (
        primals,
        tangents,
        partial(_transform, plan, adjoint=adjoint),
    )
    parts = [] if isinstance(change, ad.Zero) else [transform(change, points)]
    for axis in () if isinstance(moves, ad.Zero) else range(len(plan.shape)):
        ramp, move = plan.ramp(axis, stack), moves[None, :, axis]
        parts.append(
            -ramp * transform(move * stack, points) if adjoint else move * transform(ramp * stack, points)
        )
    return transform(stack, points), reduce(jnp.add, parts)


def _transpose(result: Any, _: Any, points: Array, *, plan: _Plan, adjoint: bool) -> tuple[Array, None]:
    return _transform(plan, ad.instantiate_zeros(result).conj(), points, adjoint=not adjoint).conj(), None


def _batched(operands: PyTree, axes: PyTree, **options: Any) -> tuple[Array, int]:
    """Items with the same points join one stack, and so share the work of finding their cells."""
    (stack, points), (axis, own) = operands, axes
    if own is not None:
        count = points.shape[own]
        stacks = (
            jnp.broadcast_to(stack, (count, *stack.shape)) if axis is None else jnp.moveaxis(stack, axis, 0)
        )
        return lax.map(
            lambda one: _primitive.bind(*one, **options), (stacks, jnp.moveaxis(points, own, 0))
        ), 0
    stack = jnp.moveaxis(stack, axis, 0)
    joined = _primitive.bind(stack.reshape(-1, *stack.shape[2:]), points, **options)
    return joined.reshape(*stack.shape[:2], *joined.shape[1:]), 0


_primitive.def_impl(jax.jit(_evaluate, static_argnames=("plan", "adjoint")))
_primitive.def_abstract_eval(_type)
mlir.register_lowering(_primitive, mlir.lower_fun(_evaluate, multiple_results=False))
ad.primitive_jvps[_primitive], ad.primitive_transposes[_primitive] = _jvp, _transpose
batching.primitive_batchers[_primitive] = _batched


def check_within(points: np.ndarray, shape: Shape, name: str) -> None:
    """Refuse points that would wrap round. One cell is allowed, as measured trajectories overshoot."""
    for axis, (reach, n) in enumerate(zip(np.abs(points).reshape(-1, len(shape)).max(0), shape, strict=True)):
        if reach > n / 2 + 1:
            raise ValueError(
                f"{name} leaves the grid: along axis {axis} it reaches {reach:.4g} cycles per field of view, "
                f"but {n} pixels hold only ±{n / 2:g}; check its units and the order of its columns, "
                f"or use at least {2 * math.ceil(reach)} pixels"
            )


class NUFFT(Operator):
    """``Σ x[r] · exp(−2πi Σ k·r/n) / √size`` at each point ``k``, with ``r`` counted from pixel ``n // 2``.

    On whole-number points that is the centred, orthonormal FFT. The adjoint is exact, memory is linear in the
    points and pixels, and the points are differentiable. The solver evens out their density by itself.

    Args:
        points: Of shape ``(..., d)``, in cycles per field of view, so within ``±n/2``; one column for each
            axis of the image. The output has shape ``points.shape[:-1]``.
        shape: That of the image, with one to three axes.
        tol: The relative error, in the 2-norm, for an image of white noise. Single precision reaches 1e-5.

    >>> import numpy as np, palmjax as pj
    >>> abs(pj.ops.NUFFT([[0.0], [0.5], [1.0]], 4) @ np.ones(4)).round(2).tolist()  # doctest: +ELLIPSIS
    [2.0, 1.3..., 0.0]
    """

    points: Array
    plan: _Plan = static()

    def __init__(self, points: Numbers, shape: ShapeLike, *, tol: float = 1e-4) -> None:
        shape, points = as_shape(shape), as_finite(points, "points")
        if len(shape) > 3:
            raise ValueError(f"shape must have one to three axes, not {shape}; use jax.vmap for a stack")
        if jnp.iscomplexobj(points):
            raise TypeError("points must be real; for kx + i·ky, give numpy.stack([k.real, k.imag], -1)")
        points = points[:, None] if points.ndim == len(shape) == 1 else points
        if points.ndim < 2 or points.shape[-1] != len(shape) or not points.size:
            raise ValueError(
                f"points must have shape (..., {len(shape)}), one column for each axis of an image of shape "
                f"{shape}, but has shape {points.shape}"
            )
        if not is_concrete(tol):
            raise TypeError("tol fixes the width of the kernel, so it cannot be traced")
        if not _FINEST_TOL <= as_scalar(tol, "tol").item() * (1 + 1e-6) < 1:
            raise ValueError(f"tol must lie between {_FINEST_TOL:g} and 1, but got {tol:g}")
        if is_concrete(points):
            check_within(np.asarray(points), shape, "points")
        plan = _Plan.meeting(shape, float(tol))
        self._set(in_shape=shape, out_shape=points.shape[:-1], points=points, plan=plan)

    def _operands(self, values: Array) -> tuple[Array, Array]:
        points = self.points.reshape(-1, len(self.plan.shape))
        dtype = jnp.result_type(values, points)
        return values.astype(complex_dtype(dtype)), points.astype(jnp.finfo(dtype).dtype)

    def apply(self, x: Array) -> Array:
        x, points = self._operands(x)
        return _transform(self.plan, x[None], points).reshape(self.out_shape)

    def adjoint(self, y: Array) -> Array:
        y, points = self._operands(y)
        return _transform(self.plan, y.reshape(1, -1), points, adjoint=True).reshape(self.in_shape)

    def _density(self, used: Array | float = 1.0) -> Array:
        """``Σⱼ |⟨aᵢ, aⱼ⟩|²`` for each row ``aᵢ``: how many ``used`` samples say what that one does.

        Its inverse is the best diagonal preconditioner (Ong, Uecker and Lustig, IEEE Transactions on Medical
        Imaging 39, 2020). It is the transform of the point-spread function under a triangular window.
        """
        ones, points = self._operands((jnp.ones_like(self.points[..., 0]) * used).reshape(1, -1))
        plan = _Plan.meeting(tuple(2 * n for n in self.plan.shape), _DENSITY_TOL)
        spread_function = _transform(plan, ones, 2 * points, adjoint=True)
        for axis, n in enumerate(self.plan.shape):
            spread_function *= plan.along(axis, 2 - 2 * np.abs(plan.pixels(axis)) / n, points)
        return jnp.maximum(_transform(plan, spread_function, 2 * points).real, 1).reshape(
            self.points.shape[:-1]
        )

    def whitening(self) -> tuple[Operator, Numbers]:
        return Identity(self.out_shape), lax.rsqrt(lax.stop_gradient(self)._density())

    def learnable(self) -> list[Learnable]:
        return [Learnable("points", self.points, lambda new: self.replace(points=new), band=self.in_shape)]
