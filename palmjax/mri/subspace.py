"""Projectors on principal components, whose derivatives survive tied eigenvalues."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from palmjax.core.blocks import safe_divide
from palmjax.core.compiling import standard_promotion
from palmjax.core.dtypes import HIGHEST
from palmjax.core.types import PyTree

times = partial(jnp.matmul, precision=HIGHEST)


@jax.custom_jvp
def projector(gram: Array, values: Array, vectors: Array, kept: Array) -> Array:
    """The projector on the ``kept`` eigenvectors of ``gram``."""
    return times(vectors * kept[None], vectors.conj().T)


@projector.defjvp
@standard_promotion
def _projector_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    _, values, V, kept = primals
    slopes = safe_divide(kept[:, None] - kept[None], values[:, None] - values[None])
    turned = slopes * times(times(V.conj().T, tangents[0]), V)
    return projector(*primals), times(times(V, turned), V.conj().T)


def spectrum(columns: Array) -> tuple[Array, Array, Array]:
    """The first three arguments of `projector`, with the eigenvalues rising."""
    gram = times(columns, columns.conj().T)
    values, vectors = jnp.linalg.eigh(lax.stop_gradient(gram))
    return gram, values, vectors


def principal_components(columns: Array, count: int) -> Array:
    """Orthonormal columns that span the strongest directions. Only their span has a meaningful slope."""
    gram, values, vectors = spectrum(columns)
    return times(
        projector(gram, values, vectors, jnp.zeros_like(values).at[-count:].set(1)), vectors[:, -count:]
    )
