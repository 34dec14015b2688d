"""Names for the kinds of value that pass between the layers."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from jax import Array
from numpy.typing import ArrayLike

Shape: TypeAlias = tuple[int, ...]
ShapeLike: TypeAlias = int | Sequence[int]

Numbers: TypeAlias = ArrayLike
"""What a user may give for an array: a number, a nested list, a NumPy or JAX array, a data frame."""

Bounds: TypeAlias = Sequence[Numbers | None]
"""``(lower, upper)``, with None for no bound."""

AnyArray: TypeAlias = Array | np.ndarray
"""NumPy's where the values are known and no compilation is wanted; else JAX's."""

Scalar: TypeAlias = Array | float
"""One number, which may be traced."""

Flag: TypeAlias = Array | bool
"""A truth value, which may be traced."""

PyTree: TypeAlias = Any
"""Any nest of containers and arrays, as JAX understands them."""
