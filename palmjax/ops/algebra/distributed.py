"""One operator whose coils or views are shared among devices."""

import operator
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import NamedSharding, PartitionSpec
from jax.tree_util import Partial

from palmjax.core.checks import is_concrete
from palmjax.core.mapping import spread
from palmjax.core.placement import AXIS, Devices, all_devices, mesh_of
from palmjax.core.pytree import static
from palmjax.core.types import Numbers, PyTree
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.algebra.pointwise import Identity
from palmjax.ops.base import Operator


def _apply(x: Array, part: Operator) -> Array:
    return part.apply(x)


def _adjoint(y: Array, part: Operator) -> Array:
    return part.adjoint(y)


def _numbered(function: Callable[..., Array], *arguments: PyTree) -> Array:
    return function(*arguments[:-1])


class Distributed(Operator):
    """Like operators, each with an output of its own along a first axis, and with a share on each device."""

    parts: Operator
    """Their arrays, stacked."""
    devices: Devices = static()
    share_input: bool = static(default=True)
    """Otherwise each has an input of its own too."""

    def _each(self, function: Callable[..., Array], value: Array, is_shared: bool) -> Array:
        # The parts may hold no arrays, so an index for each tells ``spread`` how many there are.
        shared, own = ((value,), ()) if is_shared else ((), (value,))
        items = *own, self.parts, jnp.arange(self.out_shape[0])
        return spread(Partial(_numbered, Partial(function), *shared), items, self.devices, 1)

    def apply(self, x: Array) -> Array:
        return self._each(_apply, x, self.share_input)

    def adjoint(self, y: Array) -> Array:
        each = self._each(_adjoint, y, False)
        return each.sum(0) if self.share_input else each

    def whitening(self) -> tuple[Operator, Numbers] | None:
        count = self.out_shape[0]
        offered = jax.vmap(operator.methodcaller("whitening"), axis_size=count)(self.parts)
        if offered is None:
            return None
        basis, scales = offered
        scales = jnp.expand_dims(scales, range(1, len(basis.out_shape) + 2 - scales.ndim))
        if basis._only_reshapes and basis.in_shape == basis.out_shape:
            return Identity(self.out_shape), scales
        return Distributed(self.out_shape, (count, *basis.out_shape), basis, self.devices, False), scales

    @property
    def orthonormal_rows(self) -> bool:
        return not self.share_input and self.parts.orthonormal_rows

    @property
    def _is_balanced(self) -> bool:
        return self.parts._is_balanced


def distribute(operators: Sequence[OperatorLike], devices: Sequence[jax.Device] | None = None) -> Operator:
    """One operator that applies all of ``operators`` to its input, with a share of them on each device.

    Its output holds theirs along a new first axis. Every device keeps the whole unknown, and the adjoint sums
    what the devices find.

    Args:
        operators: Of one kind and shape, such as one for each coil or for each group of views.
        devices: Such as ``mesh.devices.ravel()``; by default all.

    >>> import numpy as np, palmjax as pj
    >>> A = pj.ops.distribute([pj.ops.Diagonal([1, 2]), pj.ops.Diagonal([3, 4])])
    >>> (A @ [1, 10]).tolist()
    [[1.0, 20.0], [3.0, 40.0]]
    """
    parts, devices = list(map(as_operator, operators)), all_devices() if devices is None else tuple(devices)
    if not parts or not devices:
        raise ValueError("distribute needs at least one operator and one device")
    forms = [(jax.tree.structure(part), list(map(jnp.shape, jax.tree.leaves(part)))) for part in parts]
    if odd := [index for index, form in enumerate(forms) if form != forms[0]]:
        raise ValueError(
            f"distribute needs operators that differ only in the values of their arrays, but number {odd[0]} "
            "differs from the first in its kind, its settings or a shape; vstack joins unlike ones"
        )
    stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *parts)
    if len(devices) > 1 and len(parts) % len(devices) == 0 and is_concrete(stacked):
        stacked = jax.device_put(stacked, NamedSharding(mesh_of(devices), PartitionSpec(AXIS)))
    return Distributed(parts[0].in_shape, (len(parts), *parts[0].out_shape), stacked, devices)
