"""What the checks share: random arguments, comparisons, and the tests under JAX's transformations."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from palmjax.core.blocks import norm
from palmjax.core.dtypes import working_dtype
from palmjax.core.types import Flag, PyTree, Scalar


def require(condition: Flag, message: str) -> None:
    if not condition:
        raise AssertionError(message)


def tolerance(like: PyTree) -> float:
    """A relative error that is far above rounding and far below any mistake."""
    return 3 * float(jnp.finfo(working_dtype(like)).eps) ** 0.5


def random_like(rng: np.random.Generator, like: PyTree, size: float = 1.0) -> PyTree:
    def draw(leaf: Array) -> Array:
        real, imaginary = rng.standard_normal((2, *leaf.shape)) * size
        return jnp.asarray(real + 1j * imaginary if jnp.iscomplexobj(leaf) else real, leaf.dtype)

    return jax.tree.map(draw, like)


def require_close(found: PyTree, wanted: PyTree, size: Scalar, message: str) -> None:
    """``size`` is the length that the error is relative to."""
    error = float(norm(found - wanted))
    require(error <= tolerance(wanted) * size, f"{message} (off by {error / (size or 1):.2g} of its size)")


@contextmanager
def attempting(what: str) -> Iterator[None]:
    try:
        yield
    except Exception as error:
        cause = str(error).partition("\n")[0]
        raise AssertionError(f"{what}: {type(error).__name__}: {cause}") from error


def check_transformations(
    name: str, method: Callable[[PyTree, PyTree], PyTree], part: PyTree, v: PyTree
) -> None:
    """``method(part, v)`` must give the same under ``jit``, with the part traced, and under ``vmap``."""
    plain = method(part, v)
    size = norm(plain) + norm(v)
    advice = "use jax.numpy, branch with jnp.where, and mark the fields that are not arrays as static"
    with attempting(f"{name} fails under jit ({advice})"):
        compiled = jax.jit(lambda part, v: method(part, v))(part, v)
    require_close(compiled, plain, size, f"{name} gives another result under jit")
    with attempting(f"{name} fails under vmap"):
        both = jax.jit(jax.vmap(partial(method, part)))(
            jax.tree.map(lambda leaf: jnp.stack([-leaf, leaf]), v)
        )
    require_close(
        jax.tree.map(lambda leaf: leaf[1], both), plain, size, f"{name} gives another result under vmap"
    )
