"""Moving pytrees between the host and a set of devices, which may belong to several processes."""

import jax
from jax.experimental.multihost_utils import process_allgather
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from palmjax.core.machine import platform
from palmjax.core.types import PyTree

Devices = tuple[jax.Device, ...]

AXIS = "items"


def mesh_of(devices: Devices) -> Mesh:
    return Mesh(devices, (AXIS,), axis_types=(AxisType.Auto,))


def local_devices() -> Devices:
    return tuple(jax.local_devices(backend=platform()))


def all_devices() -> Devices:
    """Those of every process; but only one if the caller has set a mesh, and so does the placing."""
    return tuple(jax.devices(platform()) if jax.sharding.get_abstract_mesh().empty else local_devices()[:1])


def fetch(tree: PyTree) -> PyTree:
    """The whole of each array, on the host. If one is split between processes, all of them must call this."""

    def whole(leaf: PyTree) -> PyTree:
        is_here = not isinstance(leaf, jax.Array) or leaf.is_fully_addressable or leaf.is_fully_replicated
        return leaf if is_here else process_allgather(leaf, tiled=True)

    return jax.device_get(jax.tree.map(whole, tree))


def replicate(tree: PyTree, devices: Devices) -> PyTree:
    """A copy on each device. Every process must give the same values."""
    if len(devices) == 1:
        return jax.device_put(tree)
    # Between processes, device_put would send every leaf round to compare it.
    return jax.jit(_identity, out_shardings=NamedSharding(mesh_of(devices), PartitionSpec()))(fetch(tree))


def _identity(tree: PyTree) -> PyTree:
    return tree
