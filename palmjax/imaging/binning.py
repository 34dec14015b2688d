"""Averaging neighbouring samples, for a smaller problem."""

from collections.abc import Iterable

from palmjax.core.checks import array_namespace
from palmjax.core.types import AnyArray


def binned(array: AnyArray, factor: int, axes: Iterable[int]) -> AnyArray:
    """The means of blocks of ``factor`` samples along each of ``axes``. A remainder is dropped.

    >>> import numpy as np
    >>> binned(np.array([1, 3, 5, 7, 9]), 2, [0]).tolist()
    [2.0, 6.0]
    """
    if factor == 1:
        return array
    xp = array_namespace(array)
    for axis in axes:
        count = max(array.shape[axis] // factor, 1)
        blocks = xp.moveaxis(xp.asarray(array), axis, 0)[: count * factor]
        array = xp.moveaxis(blocks.reshape(count, -1, *blocks.shape[1:]).mean(1), 0, axis)
    return array
