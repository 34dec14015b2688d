"""Networks to and from safetensors files."""

import functools
from collections.abc import Callable
from functools import partial
from importlib import resources
from pathlib import Path
from typing import TypeVar

import jax

from palmjax.files.atomic import write_bytes
from palmjax.files.errors import FileError, StrPath, reading
from palmjax.files.limits import check_size
from palmjax.learning.network.network import Unrolled
from palmjax.learning.storage.container import ContentError
from palmjax.learning.storage.encoding import decode_network, encode_network

T = TypeVar("T")


def save(path: StrPath, net: Unrolled) -> None:
    """Write a network atomically, as safetensors with its settings and a format version.

    Raises:
        FileError: The file cannot be written.
    """
    if not isinstance(net, Unrolled):
        raise TypeError(f"save takes a path and then an Unrolled network, not {type(net).__name__}")
    write_bytes(path, encode_network(net))


def load(path: StrPath, *, like: Unrolled | None = None) -> Unrolled:
    """Read a network that `save` wrote, or the best so far of a `Checkpoint`. No code is run from the file.

    Args:
        path: The file.
        like: A network built as the saved one was, to take its arrays. It is needed only for what a file
            cannot describe: a prox of your own, or a prior with weights or a basis, or made of several.

    Raises:
        FileError: The file is missing, damaged, not a model, or from a newer palmjax.
    """
    if not isinstance(like, Unrolled | None):
        raise TypeError(f"like must be an Unrolled network, not {type(like).__name__}")
    return read_encoded(Path(path), "a model", partial(decode_network, like=like))


def read_encoded(path: Path, kind: str, decode: Callable[[bytes], T]) -> T:
    """Decode a whole file, and report whatever goes wrong under its name."""
    with reading(path, kind):
        check_size(path, path.stat().st_size)
        try:
            return decode(path.read_bytes())
        except ContentError as error:
            raise FileError(path, str(error)) from error


SHIPPED = ("natural",)


@functools.cache
def shipped_model(name: str) -> Unrolled:
    """A network from the package, to apply to an operator of your own or to train further.

    >>> import palmjax as pj
    >>> print(pj.shipped_model("natural").scope)
    any operator
    """
    if name not in SHIPPED:
        raise ValueError(
            f"unknown model {name!r}; choose from {', '.join(SHIPPED)}, or read a file with palmjax.load"
        )
    content = resources.files(__package__).joinpath(f"{name}.safetensors").read_bytes()
    with jax.ensure_compile_time_eval():  # the cache must hold no tracer, even if first filled under jit
        return decode_network(content)
