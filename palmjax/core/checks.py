"""Argument checks. Shapes are always checked; values are checked when they are concrete."""

import numbers
from collections.abc import Sequence
from types import ModuleType

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.sharding import is_spread
from palmjax.core.types import PyTree, Shape, ShapeLike


def is_concrete(tree: PyTree) -> bool:
    """Whether the values are known now, rather than traced by ``jit``, ``vmap`` or ``grad``."""
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def array_namespace(*arrays: PyTree) -> ModuleType:
    """NumPy where the values are known, as it needs no compilation and sorts faster; else ``jax.numpy``."""
    return np if is_concrete(arrays) else jnp


def _as_host_array(value: object, name: str) -> np.ndarray:
    """NumPy's own conversion would drop a mask, and makes objects of a data frame's mixed columns."""
    rows = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(row, np.ma.MaskedArray) and np.ma.is_masked(row) for row in rows):
        raise ValueError(
            f"{name} has masked entries; leave those rows out of A and b, or fill them in and give them "
            "weight 0 with fit=palmjax.fits.Squares(weights=~b.mask)"
        )
    try:
        host = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} must be a rectangular array; its rows differ in length") from None
    if host.dtype == object and host.ndim:
        for index, entry in np.ndenumerate(host):
            if not isinstance(entry, numbers.Number | np.bool_):
                raise TypeError(f"{name} must be an array of numbers, but holds {entry!r} at index {index}")
        host = np.array(host.tolist())
    if host.dtype.kind not in "biufc":
        raise TypeError(f"{name} must be an array of numbers, not {type(value).__name__} of {host.dtype}")
    return host


def as_array(value: object, name: str) -> Array:
    """``value`` as a numeric JAX array, which stays concrete inside ``jit`` if it was."""
    if isinstance(value, Array):
        return value
    if hasattr(value, "todense"):  # a sparse array of SciPy or JAX
        return as_array(value.todense(), name)
    if not is_concrete(value):
        return jnp.asarray(value)
    host = _as_host_array(value, name)
    if host.dtype.kind in "iu" and host.size and np.abs(host.astype(float)).max() >= 2**31:
        host = host.astype(float)  # JAX would wrap these round to 32 bits
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        native = host.astype(host.dtype.newbyteorder("="), copy=False)
        return jax.device_put(value if type(value) in (float, complex) else native, may_alias=False)


def as_float(value: object, name: str) -> Array:
    """``value`` as a real or complex array of at least single precision; integers keep their values."""
    array = as_array(value, name)
    inexact = jnp.issubdtype(array.dtype, jnp.inexact)
    if inexact and array.dtype.itemsize >= 4:
        return array
    with jax.ensure_compile_time_eval():
        return array.astype(jnp.float32 if inexact else float)


def _is_finite(array: Array) -> bool:
    """NumPy needs no compilation, but would copy the array to the host, which a spread one may not fit."""
    if not is_spread(array):
        return bool(np.isfinite(array).all())
    with jax.ensure_compile_time_eval():
        return bool(jnp.isfinite(array).all())


def as_finite(value: object, name: str) -> Array:
    """`as_float`, refusing NaN and infinity."""
    array = as_float(value, name)
    if is_concrete(array) and not _is_finite(array):
        can_point = array.ndim and not is_spread(array)
        where = f" at index {tuple(map(int, np.argwhere(~np.isfinite(array))[0]))}" if can_point else ""
        raise ValueError(f"{name} holds NaN or infinity (in {array.dtype}){where}; remove or replace it")
    return array


def as_nonnegative(value: object, name: str, *, allow_zero: bool = True) -> Array:
    """`as_finite`, refusing complex and negative values. Traced negative values turn into NaN."""
    array = as_finite(value, name)
    if jnp.iscomplexobj(array):
        raise TypeError(f"{name} must be real, not complex")
    if not is_concrete(array):
        return jnp.where(array < 0, jnp.nan, array)
    if array.size:
        least = np.min(np.asarray(array))
        if least < 0 or (least == 0 and not allow_zero):
            raise ValueError(f"{name} must be {'zero or ' * allow_zero}positive, but got {least:g}")
    return array


def as_scalar(value: object, name: str, *, allow_zero: bool = True) -> Array:
    """`as_nonnegative`, refusing more than one number."""
    array = as_nonnegative(value, name, allow_zero=allow_zero)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}; use jax.vmap for several")
    return array.reshape(()) if array.ndim else array


def as_count(value: object, name: str, *, least: int = 1) -> int:
    """``value`` as a Python integer, for things that fix a shape."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        advice = "" if is_concrete(value) else "; under jax.jit, mark it as static"
        raise TypeError(f"{name} must be an integer, not {type(value).__name__}{advice}")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, but got {value}")
    return int(value)


def as_key(seed: int | Array) -> Array:
    """A JAX random key, from a key or an integer."""
    if isinstance(seed, Array) and jnp.issubdtype(seed.dtype, jax.dtypes.prng_key):
        return seed
    if isinstance(seed, Array) and seed.shape == (2,):
        return jax.random.wrap_key_data(seed)
    if not isinstance(seed, Array) and as_count(seed, "seed", least=0) >= 2**32:
        raise ValueError(f"seed must be below 2**32, but got {seed}")
    return jax.random.key(seed)


def as_shape(shape: ShapeLike, name: str = "shape") -> Shape:
    sizes = shape if isinstance(shape, Sequence) else (shape,)
    if not sizes:
        raise ValueError(f"{name} must have at least one axis")
    return tuple(as_count(size, f"each size in {name}") for size in sizes)


def as_axes(axes: ShapeLike | None, shape: Shape, name: str = "axes") -> Shape:
    """Distinct axes of ``shape``, counted from zero and in order; None means all of them."""
    if axes is None:
        return tuple(range(len(shape)))
    given = tuple(axes) if isinstance(axes, Sequence) else (axes,)
    found = sorted({int(axis) % len(shape) for axis in given if -len(shape) <= axis < len(shape)})
    if not given or len(found) != len(given):
        raise ValueError(f"{name}={axes} does not name distinct axes of an array of shape {shape}")
    return tuple(found)


def check_broadcasts(array: Array, shape: Shape, name: str) -> None:
    """Refuse an array that does not broadcast to ``shape``, or that would enlarge it."""
    sizes = zip(array.shape[::-1], shape[::-1], strict=False)
    if array.ndim > len(shape) or any(size not in (1, wanted) for size, wanted in sizes):
        raise ValueError(f"{name} has shape {array.shape}, which does not broadcast to {shape}")


def as_bounds(bounds: object) -> tuple[Array, Array]:
    """``(lower, upper)``, with an infinity in the place of None."""
    if not isinstance(bounds, Sequence | np.ndarray | Array) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), with None for no bound, not {bounds!r}")
    ends = zip(bounds, (-np.inf, np.inf), strict=True)
    lower, upper = (as_float(no_bound if bound is None else bound, "bounds") for bound, no_bound in ends)
    if jnp.iscomplexobj(lower) or jnp.iscomplexobj(upper):
        raise TypeError("bounds must be real, not complex")
    if is_concrete((lower, upper)) and not np.all(np.asarray(lower) <= np.asarray(upper)):
        raise ValueError("bounds must be (lower, upper), with lower ≤ upper and no NaN")
    return lower, upper
