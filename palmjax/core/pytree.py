"""The base class that makes a frozen dataclass a JAX pytree."""

import abc
import dataclasses
from collections.abc import Callable, Hashable, Iterable
from typing import Any, ClassVar, Self, TypeVar, dataclass_transform

import jax

from palmjax.core.types import PyTree

Node = TypeVar("Node")


def static(**options: Any) -> Any:
    """Mark a field as structure: it must be hashable, and a new value means a new compilation."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, eq_default=False, field_specifiers=(static,))
class Pytree(abc.ABC):
    """Subclasses are frozen dataclasses whose fields are leaves, unless marked `static`.

    A subclass may write its own ``__init__`` to check its arguments, and store them with ``_set``. JAX
    rebuilds pytrees around tracers and placeholders, so rebuilding bypasses ``__init__``.
    """

    _runs_user_code: ClassVar[bool]
    """True of every subclass that is defined outside this package; see `closures.user_code_key`."""

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        cls._runs_user_code = vars(cls).get("_runs_user_code", not cls.__module__.startswith("palmjax."))
        dataclasses.dataclass(frozen=True, eq=False, init="__init__" not in vars(cls))(cls)
        fields = dataclasses.fields(cls)  # type: ignore[arg-type]
        leaves = [field.name for field in fields if not field.metadata.get("static")]
        statics = [field.name for field in fields if field.metadata.get("static")]

        defaults = {field.name: field.default for field in fields if field.default is not dataclasses.MISSING}

        def flatten(node: Pytree) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            held = defaults | vars(node) if defaults else vars(node)
            return [held[name] for name in leaves], tuple(held[name] for name in statics)

        def flatten_with_keys(node: Pytree) -> tuple[list[PyTree], tuple[Hashable, ...]]:
            children, structure = flatten(node)
            return list(zip(map(jax.tree_util.GetAttrKey, leaves), children, strict=True)), structure

        def unflatten(structure: tuple[Hashable, ...], children: Iterable[PyTree]) -> Pytree:
            node = object.__new__(cls)
            vars(node).update(zip(statics + leaves, (*structure, *children), strict=True))
            return node

        jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)

    def _set(self, **fields: object) -> None:
        vars(self).update(fields)

    def replace(self, **changes: object) -> Self:
        """A copy with some fields changed."""
        if unknown := changes.keys() - vars(self).keys():
            raise TypeError(f"{type(self).__name__} has no field {', '.join(sorted(unknown))}")
        copy = object.__new__(type(self))
        vars(copy).update(vars(self), **changes)
        return copy


def find(tree: PyTree, kind: type[Node], wanted: Callable[[Node], bool] = lambda _: True) -> list[Node]:
    """The outermost nodes of a tree that are of the given kind, and wanted."""

    def matches(node: PyTree) -> bool:
        return kind in type(node).__mro__ and wanted(node)  # isinstance is slow for an abstract class

    return list(filter(matches, jax.tree.leaves(tree, is_leaf=matches)))
