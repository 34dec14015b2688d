"""From the files of ``palmjax mri`` to a stack of slices."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from palmjax.cli.runtime.failures import UsageError
from palmjax.cli.runtime.terminal import Terminal
from palmjax.files.kspace import (
    Convention,
    read_dense,
    read_kspace,
    read_maps,
    read_mask,
)
from palmjax.files.raw import RawScan, is_ismrmrd, read_ismrmrd
from palmjax.mri.evidence import behaves_as_coils, infer_axes, short_axis
from palmjax.mri.layout import Layout
from palmjax.mri.maps import stack_maps
from palmjax.mri.recipe import Recipe
from palmjax.mri.scan import Scan, as_scan, on_host, read_layout, scatter_sets, with_given_maps


class Request(NamedTuple):
    """The files and options that describe a scan."""

    source: Path
    maps: Path | None
    mask: Path | None
    trajectory: Path | None
    axes: str | None
    shape: tuple[int, ...] | None
    units: str | None
    centred: bool | None
    encoding: int | None


class Loaded(NamedTuple):
    stack: Scan
    layout: Layout
    """That of the coil images, with the frames that are solved together marked."""
    axes: str
    """The letters of the file's own axes."""
    source: Path
    convention: Convention | None
    raw: RawScan | None


def _cartesian_layout(
    kspace: np.ndarray,
    request: Request,
    convention: Convention | None,
    terminal: Terminal,
    *,
    has_coils: bool,
) -> Layout:
    """Follow the file's convention, or else the data; and say how a stack was read."""
    if convention is None:
        axes, reason = infer_axes(kspace, has_coils=has_coils, centred=request.centred, option="--axes ")
    else:
        axes, reason = convention.axes, f"that is {convention.owner}'s convention"
    layout = Layout.checked(axes, kspace.shape)
    axis = short_axis(kspace.shape)
    if layout.coils == 1 and axis is not None and behaves_as_coils(kspace, axis, centred=request.centred):
        raise UsageError(
            f"k-space would be {layout}, since {reason}, yet axis {axis} behaves as coils do; "
            f"give --axes {axes[:axis]}c{axes[axis + 1 :]} for coils, or else --axes {axes}"
        )
    if layout.coils > 1 or layout.images > 1 or len(layout.grid) > 2:
        terminal.note(f"read as {layout} (--axes {axes}), since {reason}")
    return layout


def load(request: Request, recipe: Recipe, terminal: Terminal) -> Loaded:
    """Read and check everything. The options take the place of what a raw file holds."""
    # With --trajectory, the file's own goes unused, and must not be refused for its units.
    own_units = request.units if request.trajectory is None else "fov"
    raw = read_ismrmrd(request.source, own_units, request.encoding) if is_ismrmrd(request.source) else None
    if raw is None and request.encoding is not None:
        raise UsageError(f"--encoding is for ISMRMRD files, and {request.source} is none")
    kspace, convention = (
        read_kspace(request.source) if raw is None else (raw.kspace, Convention("ISMRMRD", raw.axes))
    )
    kspace, shape, units = on_host(kspace, "kspace"), request.shape, request.units
    trajectory = request.trajectory and on_host(read_dense(request.trajectory), "the trajectory")
    if raw is not None and raw.trajectory is not None and trajectory is None:
        trajectory, shape, units = raw.trajectory, shape or raw.shape, "fov"
    if request.axes is None and trajectory is None:
        given = _cartesian_layout(
            kspace, request, convention, terminal, has_coils=request.maps is not None or recipe.implies_coils
        )
    else:
        axes = request.axes or (convention and convention.axes)
        given = read_layout(kspace, axes, trajectory, has_coils=False, centred=request.centred)
    mask = (raw and raw.mask) if request.mask is None else read_mask(request.mask, *given)
    stack, layout = as_scan(
        kspace,
        recipe.grouping(given),
        mask=mask,
        centred=request.centred,
        trajectory=trajectory,
        shape=shape,
        units=units,
    )
    named = given if trajectory is None else given.on_grid(layout.grid)
    if request.maps is not None:
        stack = with_given_maps(stack, layout, read_maps(request.maps, *named, recipe.sets), recipe.sets)
    elif raw is not None and raw.calibration is not None and layout.coils > 1:
        reference, shared = as_scan(raw.calibration, Layout(layout.axes, raw.calibration.shape), centred=True)
        stack = with_given_maps(
            stack, layout, scatter_sets(stack_maps(reference, recipe.sets), shared), recipe.sets
        )
    return Loaded(stack, layout, named.axes, request.source, convention, raw)


def with_all_maps(scan: Loaded, sets: int) -> Loaded:
    """With the maps of every slice at once, where a reconstruction would hold one slice's at a time."""
    if scan.layout.coils == 1:
        raise UsageError(f"--save-maps needs several coils, but k-space is {scan.layout}")
    if scan.stack.maps is not None:
        return scan
    maps = stack_maps(scan.stack, sets)
    return scan._replace(
        stack=scan.stack.replace(maps=np.broadcast_to(maps, scan.stack.kspace.shape[:2] + maps.shape[2:]))
    )
