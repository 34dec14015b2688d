"""How the package compiles its programs, whatever JAX settings and meshes the caller uses."""

from collections.abc import Callable
from functools import lru_cache, partial, wraps
from typing import Any, TypeVar, cast

import jax
import numpy as np
from jax.extend.core import get_opaque_trace_state
from jax.sharding import NamedSharding, PartitionSpec

from palmjax.core.checks import is_concrete
from palmjax.core.host import units
from palmjax.core.host.program import WRITING, Program
from palmjax.core.host.rules import to_numpy
from palmjax.core.machine import platform, setting
from palmjax.core.sharding import meshes_of
from palmjax.core.types import PyTree

Function = TypeVar("Function", bound=Callable[..., Any])

# Once glibc has freed a block this large, it keeps smaller ones for reuse. Else each call pages them in.
np.empty(31 << 20, np.uint8)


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


def _jit(function: Function, static: tuple[str, ...], donate: tuple[int, ...] = ()) -> Any:
    placed = standard_promotion(_auto_sharded(function))
    placed.__name__ = f"{function.__module__}.{function.__qualname__}"
    return jax.jit(placed, static_argnames=static, donate_argnums=donate)


def compiled(*static: str, donate: tuple[int, ...] = ()) -> Callable[[Function], Function]:
    """``jax.jit`` with standard promotion and automatic sharding. The ``static`` arguments go by keyword.

    Its work on arrays is compiled even where an `interpreted` function calls it.
    """

    def decorate(function: Function) -> Function:
        jitted = _jit(function, static, donate)
        units.COMPILED.add(jitted.__name__)
        return cast(Function, jitted)

    return decorate


def interpreted(*static: str) -> Callable[[Function], Function]:
    """`compiled`, for work that is quick to do and slow to compile. Called on values, it runs from the host.

    Which part goes to NumPy and which to XLA depends on shapes alone, so a call always gives the same bits.
    """

    def decorate(function: Function) -> Function:
        jitted = _jit(function, static)

        @wraps(function)
        def call(*arguments: PyTree, **options: PyTree) -> PyTree:
            fixed = tuple((name, options.pop(name)) for name in static if name in options)
            leaves, structure = jax.tree.flatten((arguments, options))
            if _suits_host(leaves):
                types = tuple(map(jax.typeof, leaves))
                with WRITING:
                    run = _from_host(jitted, structure, types, fixed, (setting("enable_x64"), platform()))
                if run is not None:
                    return run(leaves)
            return jitted(*arguments, **options, **dict(fixed))

        return cast(Function, call)

    return decorate


def on_host(function: Function) -> Function:
    """Called with the values of its scalars where the caller is `interpreted`, and else not at all."""

    def nothing(*_: Any) -> None: ...

    nothing.__name__ = f"{function.__module__}.{function.__qualname__}"
    units.CALLBACKS[nothing.__name__] = function
    return cast(Function, jax.jit(nothing))


def traced_once(function: Function) -> Function:
    """For a function of arrays that one program calls many times: later calls copy the first's trace."""
    return cast(Function, jax.jit(function, inline=True))


@jax.jit
def _to_device(values: list[Any]) -> list[Any]:
    """Ten times as fast as ``jax.device_put``, for many small arrays."""
    return values


def _suits_host(leaves: list[Any]) -> bool:
    """Not if the caller has placed arrays, or wants JAX to watch each operation."""
    if not is_eager(leaves) or setting("disable_jit") or not jax.sharding.get_abstract_mesh().empty:
        return False
    return not any(getattr(leaf, "committed", False) for leaf in leaves)


@lru_cache(maxsize=256)
def _from_host(jitted: Any, structure: Any, types: Any, fixed: Any, settings: Any) -> Any:
    arguments, options = structure.unflatten(
        jax.ShapeDtypeStruct(a.shape, a.dtype, weak_type=a.weak_type) for a in types
    )
    traced = jitted.trace(*arguments, **options, **dict(fixed))
    closed, results = traced.jaxpr, cast(Any, jax.tree.structure(traced.out_info))
    if len(closed.in_avals) != len(types) or not is_concrete(closed.consts) or units.is_large(closed.eqns):
        return None
    program = Program(closed)

    def run(leaves: list[Any]) -> PyTree:
        given = [
            leaf if a.ndim and isinstance(leaf, jax.Array) else to_numpy(leaf, a.dtype)
            for leaf, a in zip(leaves, types, strict=True)
        ]
        with np.errstate(all="ignore"):
            values = program()(given)
        here = [
            value.item() if a.weak_type and not a.ndim else value
            for value, a in zip(values, closed.out_avals, strict=True)
            if not isinstance(value, jax.Array)
        ]
        # The copy is made in the background, and must be done before the caller can write to its arrays.
        moved = iter(jax.block_until_ready(_to_device(here)) if here else ())
        return results.unflatten(value if isinstance(value, jax.Array) else next(moved) for value in values)

    return run


def is_eager(arguments: PyTree) -> bool:
    """Whether work on these would give values. Inside ``jit`` it does not, even if they are concrete."""
    return is_concrete(arguments) and is_concrete(jax.lax.stop_gradient(np.float32(0)))


def is_transformed() -> bool:
    """Whether this is inside ``jit``, ``vmap`` or ``grad``, where any function may close over a tracer."""
    with jax.core.eval_context():
        outside = get_opaque_trace_state()
    return get_opaque_trace_state() != outside
