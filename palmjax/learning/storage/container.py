"""The safetensors container of models and checkpoints: a kind, a format version, settings and a checksum."""

import hashlib
import json
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import safetensors.numpy
from jax import Array

from palmjax.core.types import PyTree

VERSION = 2
"""Version 2 adds a network's acceleration, and to a checkpoint its best network."""
KEY = "palmjax"

Arrays = dict[str, np.ndarray]
Tree = TypeVar("Tree")


class ContentError(ValueError):
    """Why some bytes cannot be used, in words that follow the name of their file."""


def _checksum(settings: object, arrays: Arrays) -> str:
    digest = hashlib.sha256(json.dumps(settings, sort_keys=True).encode())
    for name, array in sorted(arrays.items()):
        digest.update(f"{name} {array.dtype.name} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()


def pack(kind: str, settings: dict[str, Any], arrays: Arrays, *, plain: bool = False) -> bytes:
    """A ``plain`` file holds nothing that version 1 lacked, and is marked as of that version."""
    version = 1 if plain else VERSION
    # One entry, because safetensors writes several in an order that differs from run to run.
    header = {"kind": kind, "version": version, "settings": settings, "sha256": _checksum(settings, arrays)}
    return safetensors.numpy.save(arrays, metadata={KEY: json.dumps(header)})


def unpack(kind: str, content: bytes, *, or_kind: str | None = None) -> tuple[dict[str, Any], Arrays]:
    """The settings and arrays that `pack` was given."""
    arrays = safetensors.numpy.load(content)
    # The library has checked the layout, but gives the metadata only of a file on disk.
    metadata = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")]).get("__metadata__") or {}
    if KEY not in metadata:
        raise ContentError(f"is a safetensors file, but not a palmjax {kind}")
    header = json.loads(metadata[KEY])
    if header["version"] > VERSION:
        raise ContentError(
            f"has format version {header['version']}, but this palmjax reads up to {VERSION}; upgrade palmjax"
        )
    if header["kind"] not in (kind, or_kind):
        raise ContentError(f"is a {header['kind']}, not a {kind}")
    if header["sha256"] != _checksum(header["settings"], arrays):
        raise ContentError("is damaged: its checksum does not match its contents")
    return header["settings"], arrays


def _name(path: jax.tree_util.KeyPath) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")


def is_key(leaf: Array) -> bool:
    return jnp.issubdtype(jax.typeof(leaf).dtype, jax.dtypes.prng_key)


def _storable(leaf: Array) -> np.ndarray:
    """Random keys as their bits, and complex numbers as pairs, since safetensors holds neither."""
    array = np.array(jax.random.key_data(leaf) if is_key(leaf) else leaf, order="C")
    return np.stack([array.real, array.imag], axis=-1) if np.iscomplexobj(array) else array


def named_leaves(tree: PyTree) -> Arrays:
    """The leaves of a pytree by their paths, such as ``logs.beta``."""
    return {_name(path): _storable(leaf) for path, leaf in jax.tree.leaves_with_path(tree)}


def fill(like: Tree, arrays: Arrays) -> Tree:
    """Undo `named_leaves`, given a pytree of the same structure and shapes."""
    wanted = {name: array.shape for name, array in named_leaves(like).items()}
    found = {name: array.shape for name, array in arrays.items()}
    for name in sorted(wanted | found):
        if wanted.get(name) != found.get(name):
            has, needs = (f"shape {side[name]}" if name in side else "nothing" for side in (found, wanted))
            raise ContentError(f"does not fit the network: for {name} it has {has}, where {needs} is needed")

    def restore(path: jax.tree_util.KeyPath, leaf: Array) -> Array:
        array = arrays[_name(path)]
        if is_key(leaf):
            return jax.random.wrap_key_data(jnp.asarray(array), impl=jax.random.key_impl(leaf))
        array = array[..., 0] + 1j * array[..., 1] if jnp.iscomplexobj(leaf) else array
        return jax.device_put(array.astype(jnp.result_type(leaf)))

    return jax.tree.map_with_path(restore, like)
