"""Users' functions under ``jit``, without the stale values that its cache would keep.

``jax.jit`` knows a function by its identity, and bakes in whatever the function read when it was first
traced. Were an array that it closes over replaced, a second solve would certify the old problem. So a user's
code is traced afresh at every call, which is far cheaper than compiling, and is known by that trace.
"""

import hashlib
import inspect
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal
from jax.tree_util import Partial
from jax.typing import DTypeLike

from palmjax.core.checks import is_concrete
from palmjax.core.compiling import standard_promotion
from palmjax.core.pytree import Pytree, find
from palmjax.core.types import PyTree, Shape


class Keyed:
    """Carries any value as the static part of a pytree, and is compared by ``key`` alone."""

    def __init__(self, key: Hashable, value: Any) -> None:
        self.key, self.value = key, value

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Keyed) and other.key == self.key


def _inner_constants(program: object) -> Iterator[object]:
    """The values inside a program that its text may not show: literals, and constants of nested programs."""
    if isinstance(program, tuple | list):
        for part in program:
            yield from _inner_constants(part)
    elif isinstance(program, ClosedJaxpr | Jaxpr):
        yield from getattr(program, "consts", ())
        for equation in program.eqns:
            yield from (operand.val for operand in equation.invars if isinstance(operand, Literal))
            yield from _inner_constants(list(equation.params.values()))


def _digest(traced: ClosedJaxpr, *, hoisted: bool) -> Hashable:
    """What identifies a program; its own constants count unless they are ``hoisted`` to arguments."""
    digest = hashlib.sha256(str(traced.jaxpr).encode())
    for constant in list(_inner_constants(traced))[len(traced.consts) if hoisted else 0 :]:
        if not is_concrete(constant):
            return object()
        is_key = jnp.issubdtype(jax.typeof(constant).dtype, jax.dtypes.prng_key)
        digest.update(
            np.asarray(jax.random.key_data(cast(Array, constant)) if is_key else constant).tobytes()
        )
    return digest.digest()


def user_code_key(probe: Callable[..., PyTree], *parts: PyTree) -> Hashable:
    """A static argument that changes whenever the user's code in ``parts`` would compute something else.

    ``probe(*parts)`` must run that code. Without any, the key is None, and nothing is traced.
    """
    if not find(parts, Pytree, lambda part: part._runs_user_code):
        return None
    return program_key(probe, *parts)


def program_key(function: Callable[..., PyTree], *arguments: PyTree) -> Hashable:
    """What ``function`` computes now, with the values of all that it closes over."""
    fresh = standard_promotion(function)  # a new object, so JAX has no trace of it in its cache
    return _digest(jax.make_jaxpr(fresh)(*arguments), hoisted=False)


def as_function(function: object, name: str) -> Callable[..., Array]:
    """Refuse what cannot be called as it is."""
    if all(hasattr(function, method) for method in ("init", "apply", "unbind")):
        if getattr(function, "scope", None) is None:
            raise TypeError(
                f"{name} is a Flax linen module, which holds no weights; "
                "pass jax.tree_util.Partial(module.apply, variables)"
            )
    elif isinstance(function, type) or not callable(function):
        raise TypeError(f"{name} must be a function, not {function!r}")
    return cast(Callable[..., Array], function)


def as_partial(function: Callable[..., Array]) -> Partial:
    """A pytree that holds ``function``. A module is held whole, since it may be changed in place."""
    if isinstance(function, Partial):
        return function
    return Partial(function if inspect.isfunction(function) else lambda *arguments: function(*arguments))


def without_captures(tree: PyTree) -> PyTree:
    """Each `Closure` as it was given, for a file: what a function closes over belongs to its program."""

    def is_closure(node: object) -> bool:
        return isinstance(node, Closure)

    return jax.tree.map(lambda node: node.as_given() if is_closure(node) else node, tree, is_leaf=is_closure)


class _Parted(NamedTuple):
    """A callable pytree, such as a ``Partial`` or an Equinox or NNX module, without its arrays."""

    structure: jax.tree_util.PyTreeDef
    others: tuple[object, ...]

    @classmethod
    def of(cls, function: Callable[..., Array]) -> tuple["_Parted", list[PyTree]]:
        leaves, structure = jax.tree.flatten(function)
        # A module's Python numbers are settings; those given to a Partial are meant to be traced.
        traced = (Array, np.ndarray, np.generic) + (int, float, complex) * isinstance(function, Partial)
        others = tuple(None if isinstance(leaf, traced) else leaf for leaf in leaves)
        return cls(structure, others), [leaf for leaf in leaves if isinstance(leaf, traced)]

    def joined(self, arrays: Sequence[Array]) -> Callable[..., Array]:
        given = iter(arrays)
        return jax.tree.unflatten(self.structure, [next(given) if it is None else it for it in self.others])

    def trace(self, arrays: Sequence[Array], arguments: Sequence[PyTree]) -> ClosedJaxpr:
        def run(arrays: Sequence[Array], *arguments: Array) -> Array:
            with jax.default_matmul_precision("highest"):
                return jnp.asarray(self.joined(arrays)(*arguments))

        return jax.make_jaxpr(run)(arrays, *arguments)


@jax.tree_util.register_pytree_node_class
class Closure:
    """A user's function of arrays, as a pytree whose leaves are all the arrays that it reads.

    Those are its own leaves, and the arrays that it closes over. It is traced with ``examples`` of its
    arguments to find them, whenever it is flattened. So new values need no new compilation, and traced ones
    are differentiated.
    """

    def __init__(self, function: Callable[..., Array], *examples: jax.ShapeDtypeStruct) -> None:
        self._function, self._examples = function, examples
        self._captured: tuple[PyTree, Keyed] | None = None

    def tree_flatten(self) -> tuple[PyTree, Keyed]:
        if self._captured is not None:
            return self._captured
        parted, arrays = _Parted.of(self._function)
        traced = parted.trace(arrays, self._examples)
        # Code that differs only on complex arguments has the same trace on real ones.
        code = getattr(getattr(self._function, "func", self._function), "__code__", None)
        key = _digest(traced, hoisted=True), code and (code.co_code, code.co_names)
        return (arrays, list(traced.consts)), Keyed(key, (parted, traced))

    def as_given(self) -> Partial:
        """The function without what it closes over."""
        (arrays, _), program = self.tree_flatten()
        return as_partial(program.value[0].joined(arrays))

    @classmethod
    def tree_unflatten(cls, program: Keyed, leaves: PyTree) -> "Closure":
        closure = object.__new__(cls)
        closure._captured = tuple(leaves), program
        return closure

    def __call__(self, *arguments: Array) -> Array:
        (arrays, constants), program = self.tree_flatten()
        parted, traced = program.value
        given = [*arrays, *arguments]
        if _types(traced.in_avals) != _types(map(jax.typeof, given)):
            traced = parted.trace(arrays, arguments)
        # At other argument types the trace reads the same arrays, in the same order.
        waiting, values = list(constants), []
        for found in traced.consts:
            wanted = jax.typeof(found)
            value = waiting.pop(0) if waiting and jnp.shape(waiting[0]) == wanted.shape else found
            values.append(value if jax.typeof(value).dtype == wanted.dtype else value.astype(wanted.dtype))
        return jax.core.eval_jaxpr(traced.jaxpr, values, *given)[0]


def _types(values: Iterable[Any]) -> list[tuple[Shape, DTypeLike]]:
    return [(value.shape, value.dtype) for value in values]
