"""How the package compiles its programs, whatever JAX settings and meshes the caller uses."""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, TypeVar, cast

import jax
from jax.sharding import NamedSharding, PartitionSpec

from palmjax.core.checks import is_concrete
from palmjax.core.sharding import meshes_of
from palmjax.core.types import PyTree

Function = TypeVar("Function", bound=Callable[..., Any])


def _auto_sharded(function: Function) -> Function:
    """Leave the sharding of the work to the compiler, even if the positional arguments' mesh is explicit.

    An explicit mesh, the default of ``jax.make_mesh``, wants each product to name its result's sharding.
    """

    @wraps(function)
    def placed(*arrays: PyTree, **options: object) -> PyTree:
        meshes = (jax.sharding.get_abstract_mesh(), *meshes_of(arrays))
        mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
        if mesh is None:
            return function(*arrays, **options)
        whole = NamedSharding(mesh, PartitionSpec())
        with jax.sharding.use_abstract_mesh(mesh):
            run = jax.sharding.auto_axes(
                partial(function, **options), axes=mesh.explicit_axes, out_sharding=whole
            )
            return run(*arrays)

    return cast(Function, placed)


def standard_promotion(function: Function) -> Function:
    """Run under JAX's default type promotion, even if the caller has made it strict.

    Real and complex arrays, masks and counters meet throughout the solver, and their precision is already
    settled by `dtypes.with_precision`. JAX traces a derivative or batching rule after the call that set it up
    has returned, so each such rule needs this too.
    """

    @wraps(function)
    def promoting(*arguments: object, **options: object) -> object:
        with jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return cast(Function, promoting)


def compiled(*static: str, donate: tuple[int, ...] = ()) -> Callable[[Function], Function]:
    """``jax.jit`` with standard promotion and automatic sharding. The ``static`` arguments go by keyword."""

    def decorate(function: Function) -> Function:
        placed = standard_promotion(_auto_sharded(function))
        return cast(Function, jax.jit(placed, static_argnames=static, donate_argnums=donate))

    return decorate


_identity = jax.jit(lambda value: value)


def is_eager(arguments: PyTree) -> bool:
    """Whether work on these would give values. Inside ``jit`` it does not, even if they are concrete."""
    return is_concrete(arguments) and is_concrete(_identity(True))
