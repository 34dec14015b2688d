"""A user's k-space, mask and maps, checked and put in one order."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.checks import array_namespace, as_array, as_count, as_finite, check_broadcasts, is_concrete
from palmjax.core.dtypes import complex_dtype
from palmjax.core.types import AnyArray, PyTree
from palmjax.mri.calibration import NARROWEST, block, is_enough, largest_block
from palmjax.mri.espirit import espirit
from palmjax.mri.evidence import infer_axes
from palmjax.mri.layout import Layout
from palmjax.ops.physics.coils import centre, spatial


class Scan(NamedTuple):
    """Centred k-space and maps of shape ``(coils, *grid)``, and a mask of shape ``grid``.

    A stack has one more axis in front. Concrete arrays are NumPy's, which rearranges them without compiling.
    """

    kspace: Any
    mask: Any
    maps: Any


def _host(array: Array) -> Any:
    return np.asarray(array) if is_concrete(array) else array


def _as_mask(mask: Any, layout: Layout) -> Any:
    """A mask of one image's shape, or one that broadcasts to k-space's, as ``(slices, *grid)``."""
    mask = _host(as_array(mask, "mask"))
    if is_concrete(mask) and not np.isin(mask, (0, 1)).all():
        raise ValueError("mask must hold only true and false")
    xp = array_namespace(mask)
    if mask.shape == layout.grid:
        return xp.broadcast_to(mask != 0, (layout.slices, *layout.grid))
    check_broadcasts(mask, layout.shape, "mask")
    return layout.gather(xp.broadcast_to(mask != 0, layout.shape)).any(1)


def _as_maps(maps: Any, layout: Layout, dtype: DTypeLike) -> Any:
    maps = _host(as_finite(maps, "maps"))
    shared = tuple(n for n, letter in zip(layout.shape, layout.axes, strict=True) if letter != "s")
    if maps.shape == shared:
        maps = maps.reshape([1 if a == "s" else n for n, a in zip(layout.shape, layout.axes, strict=True)])
    elif maps.shape != layout.shape:
        raise ValueError(f"maps has shape {maps.shape}, but must have that of k-space, {layout.shape}")
    if is_concrete(maps) and not maps.any():
        raise ValueError("maps holds only zeros")
    return layout.gather(array_namespace(maps).broadcast_to(maps.astype(dtype), layout.shape))


def _warn_if_off_centre(kspace: AnyArray, *, centred: bool) -> None:
    middle = block(kspace.shape[2:], tuple(max(n // 8, 1) for n in kspace.shape[2:]))
    grid = np.abs(kspace).sum((0, 1))
    if np.fft.fftshift(grid)[middle].sum() > 3 * grid[middle].sum():
        where, cure = ("corners", "centred=False or --uncentred") if centred else ("middle", "the default")
        warnings.warn(
            f"k-space is strongest in its {where}; if its origin is there, use {cure}", stacklevel=5
        )


def as_scan(
    kspace: Any, maps: Any, mask: Any, axes: str | None, *, centred: bool, has_coils: bool = False
) -> tuple[Scan, Layout]:
    """The stack of slices that the arguments describe."""
    kspace = _host(as_finite(kspace, "kspace"))
    if axes is None:
        axes, _ = infer_axes(kspace, has_coils=has_coils or maps is not None, centred=centred)
    layout = Layout.checked(axes, kspace.shape)
    kspace = layout.gather(kspace.astype(complex_dtype(kspace.dtype), copy=False))
    if mask is None:
        mask = (kspace != 0).any(1)
    else:
        mask = _as_mask(mask, layout)
        kspace = array_namespace(kspace, mask).where(mask[:, None], kspace, 0)
    if is_concrete(kspace) and not kspace.any():
        raise ValueError("kspace holds only zeros, so nothing was sampled")
    if not centred:
        kspace = _host(centre(kspace.reshape(-1, *layout.grid))).reshape(kspace.shape)
        mask = array_namespace(mask).fft.fftshift(mask, spatial(mask))
    if is_concrete(kspace):
        _warn_if_off_centre(kspace, centred=centred)
    return Scan(kspace, mask, None if maps is None else _as_maps(maps, layout, kspace.dtype)), layout


def each_slice(function: Callable[[Scan], PyTree], stack: Scan) -> PyTree:
    """Stack the results of ``function``, which sees one slice at a time, so that memory stays that of one."""
    count = len(stack.kspace)
    if count == 1 or is_concrete(stack):
        results = [function(jax.tree.map(lambda array, i=i: array[i], stack)) for i in range(count)]
        return jax.tree.map(lambda *each: array_namespace(each).stack(each), *results)
    if is_concrete(stack.mask) and (stack.mask == stack.mask[:1]).all():  # Keep a common mask concrete.
        mask = stack.mask[0]
        return lax.map(lambda one: function(one._replace(mask=mask)), stack._replace(mask=None))
    return lax.map(function, stack)


def estimate_maps(scan: Scan, calibration: int | None = None) -> Any:
    """The maps of one slice, from the given width of its centre or from as much as is fully sampled."""
    kspace, mask, _ = scan
    if is_concrete(kspace) and not kspace.any():
        return np.zeros_like(kspace)
    if calibration is not None:
        sizes = (as_count(calibration, "calibration", least=NARROWEST),) * mask.ndim
        if is_concrete(mask) and not mask[block(mask.shape, sizes)].all():
            found = " × ".join(map(str, largest_block(mask)))
            raise ValueError(f"calibration={calibration} is wider than the fully sampled centre, {found}")
    elif not is_concrete(mask):
        raise TypeError(
            "the calibration region fixes a shape, and traced k-space hides it; "
            "pass a concrete mask=, or find the maps by coil_maps(kspace, calibration=width)"
        )
    elif not is_enough(sizes := largest_block(mask), mask.shape):
        raise ValueError(
            f"k-space has no calibration region to estimate coil maps from: its fully sampled centre is "
            f"{' × '.join(map(str, sizes))}, and must be at least {NARROWEST} wide; give the maps instead"
        )
    return espirit(kspace, mask, kspace[:, *block(mask.shape, sizes)])
