"""The batches of `palmjax.train`: signals that it measures itself, measured pairs, or measurements alone."""

from collections.abc import Callable, Hashable, Iterable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from palmjax.core.blocks import safe_divide, safe_sqrt, squared
from palmjax.core.checks import as_key
from palmjax.core.closures import user_code_key
from palmjax.core.compiling import compiled
from palmjax.core.placement import all_devices, fetch, replicate
from palmjax.core.types import PyTree
from palmjax.learning.datasets.batch import Batch, Dataset
from palmjax.learning.datasets.examples import Stream
from palmjax.learning.datasets.self_supervision import SelfSupervision, hide_rows, self_supervision_for
from palmjax.learning.network.conditioning import normalise_for_network
from palmjax.learning.network.network import Unrolled
from palmjax.ops.algebra.foreign import OperatorLike, as_operator
from palmjax.ops.algebra.pointwise import Identity
from palmjax.ops.base import Operator

Draw = Callable[[Array], OperatorLike]
"""From a random key to an operator."""


def is_draw(A: object) -> bool:
    return callable(A) and not hasattr(A, "shape")


def first_operator(A: Any) -> Operator:
    """``A``, or an operator that it draws."""
    if not is_draw(A):
        return as_operator(A)
    try:
        return as_operator(A(as_key(0)))
    except (TypeError, ValueError, IndexError) as error:
        raise TypeError(
            "a function in the place of A must take a random key and return an operator; "
            f"for one that maps signals, pass palmjax.ops.Function(A, shape) ({str(error).splitlines()[0]})"
        ) from error


def refuse_pair(signals: Any, A: Operator) -> None:
    """Refuse ``(signals, measurements)`` as the signals. For a square ``A`` it looks like two batches."""
    is_two = isinstance(signals, tuple | list) and len(signals) == 2
    if not (is_two and all(hasattr(each, "shape") for each in signals)):
        return
    x, b = signals
    if (tuple(x.shape[1:]), tuple(b.shape)) != (A.in_shape, (*x.shape[:1], *A.out_shape)):
        return
    if A.in_shape == A.out_shape and len(x) > 1:
        # Less their mean, measurements correlate with A of their own signals, and another batch does not.
        predicted, given = np.stack([A @ np.asarray(each) for each in x[:16]]), np.asarray(b[:16])
        predicted, given = predicted - predicted.mean(0), given - given.mean(0)
        if abs(np.vdot(predicted, given)) <= 0.5 * np.linalg.norm(predicted) * np.linalg.norm(given):
            return
    elif A.in_shape == A.out_shape:
        return
    raise ValueError(
        "signals is a pair of signals and their measurements; call train(net, A, signals, measurements=...)"
    )


@compiled("dtype", "code")
def _normalise(A: Operator, *, dtype: DTypeLike, code: Hashable) -> tuple[Operator, Operator]:
    return normalise_for_network(A, dtype)


def with_noise(b: Array, snr: Array | None, key: Array, A: Operator | None) -> Array:
    """Rows that the mask of ``A`` leaves at zero stay so, as they are in an instrument's data.

    A network takes its units from the size of ``b``, so noise there would train it for other units.
    """
    if snr is None:
        return b
    power, noise = squared(b).mean(), jax.random.normal(key, b.shape, b.dtype)
    for part in A.learnable() if A is not None else ():
        if part.unmasked is not None and part.unmasked.out_shape == b.shape:
            taken = jnp.broadcast_to(part.value != 0, b.shape)
            power, noise = safe_divide(power, taken.mean(dtype=power.dtype)), jnp.where(taken, noise, 0)
    return b + safe_sqrt(power) * 10 ** (-snr.astype(b.real.dtype) / 20) * noise


@compiled("masks_noise", "code")
def _measure(
    A: Operator,
    W: Operator,
    x: PyTree,
    b: Array | None,
    snr: Array | None,
    key: Array,
    *,
    masks_noise: bool,
    code: Hashable,
) -> Array:
    b = jax.vmap(A.apply)(x) if b is None else b
    keys, masked = jax.random.split(key, len(b)), A if masks_noise else None
    return jax.vmap(lambda b, key: W.apply(with_noise(b, snr, key, masked)))(b, keys)


class _Prepared(NamedTuple):
    A: Operator
    normalised: Operator
    W: Operator
    code: Hashable


def as_dataset(
    net: Unrolled,
    A: Any,
    stream: Stream,
    held_out: list[PyTree],
    snr: Array | None,
    seed: int,
    *,
    masks_noise: bool,
) -> Dataset:
    """For examples that are signals, or pairs of signals and measurements whose signals may be None."""
    dtype = jax.tree.leaves(held_out)[0].dtype

    def prepare(A: Operator) -> _Prepared:
        """Normalise it once, and not for every example. A network for any instrument takes it as it is."""
        code = user_code_key(lambda A, x: A.adjoint(A.apply(x)), A, np.zeros(A.in_shape, dtype))
        normalised, W = (
            (A, Identity(A.out_shape)) if net.for_any_instrument else _normalise(A, dtype=dtype, code=code)
        )
        return _Prepared(A, replicate(normalised, all_devices()), W, code)

    fixed = None if is_draw(A) else prepare(as_operator(A))

    def batches(
        groups: Iterable[PyTree], first_key: Array, start: int, supervise: SelfSupervision
    ) -> Iterator[Batch]:
        for index, group in enumerate(groups, start):
            x, b = group if isinstance(group, tuple) else (group, None)
            key = jax.random.fold_in(first_key, index)
            other_key = jax.random.fold_in(key, 2**31)
            own = fixed or prepare(as_operator(A(other_key)))
            b, x = fetch((_measure(own.A, own.W, x, b, snr, key, masks_noise=masks_noise, code=own.code), x))
            yield supervise(own.normalised, b, other_key) if x is None else Batch(own.normalised, b, x)

    training_key, validation_key = jax.random.split(as_key(seed))
    return Dataset(
        lambda start: batches(stream(start), training_key, start, self_supervision_for(net)),
        list(batches(held_out, validation_key, 0, hide_rows)),
    )
