"""Working precision: choosing it, casting to it, and keeping accelerators from lowering it."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from palmjax.core.types import PyTree

Tree = TypeVar("Tree")

HIGHEST = lax.Precision.HIGHEST
"""For every product: the default is TF32 on a GPU and bfloat16 on a TPU, which stalls an iteration."""


def real_dtype(dtype: DTypeLike) -> np.dtype:
    return np.finfo(dtype).dtype


def complex_dtype(dtype: DTypeLike) -> np.dtype:
    return np.result_type(dtype, np.complex64)


def working_dtype(tree: PyTree) -> np.dtype:
    """The widest real precision among the leaves; Python scalars and integers have no say."""
    arrays = [leaf for leaf in jax.tree.leaves(tree) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact)]
    firm = [real_dtype(jnp.result_type(leaf)) for leaf in arrays if not jax.typeof(leaf).weak_type]
    return np.result_type(np.float32, *firm)


def with_precision(tree: Tree, dtype: DTypeLike) -> Tree:
    """Cast each real or complex leaf to the precision of ``dtype``, and leave it real or complex."""

    def cast(leaf: PyTree) -> PyTree:
        if not jnp.issubdtype(jnp.result_type(leaf), jnp.inexact):
            return leaf
        return jnp.asarray(leaf).astype(complex_dtype(dtype) if jnp.iscomplexobj(leaf) else real_dtype(dtype))

    return jax.tree.map(cast, tree)


def by_parts(function: Callable[[Array], Array], x: Array) -> Array:
    """Apply a real linear map to ``x``; to its two parts if it is complex, which halves the arithmetic."""
    if not jnp.iscomplexobj(x):
        return function(x)
    real, imaginary = jax.vmap(function)(jnp.stack([x.real, x.imag]))
    return lax.complex(real, imaginary)
