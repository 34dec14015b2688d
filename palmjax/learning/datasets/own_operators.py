"""The batches of `palmjax.train` where each example has its own operator, such as each scan's coil maps."""

import itertools
from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from palmjax.core.checks import as_finite, as_key
from palmjax.core.closures import user_code_key
from palmjax.core.compiling import compiled
from palmjax.core.mapping import signature
from palmjax.core.placement import fetch
from palmjax.core.types import AnyArray, Shape
from palmjax.learning.datasets.batch import Batch, Dataset
from palmjax.learning.datasets.corpus import hold_out
from palmjax.learning.datasets.examples import default_batch_size
from palmjax.learning.datasets.self_supervision import SelfSupervision, hide_rows, self_supervision_for
from palmjax.learning.datasets.sources import with_noise
from palmjax.learning.network.conditioning import normalise_for_network
from palmjax.learning.network.network import Unrolled
from palmjax.ops.algebra.foreign import as_operator
from palmjax.ops.base import Operator


class _Example(NamedTuple):
    A: Operator
    x: AnyArray | None
    b: AnyArray | None


def is_operator_list(A: object) -> bool:
    """A list of rows is one matrix."""
    if not isinstance(A, list | tuple) or not A:
        return False
    return any(isinstance(each, Operator) for each in A) or np.ndim(A[0]) == 2


def _examples(
    prefix: str, operators: Sequence[Any], signals: Any, measurements: Any = None
) -> list[_Example]:
    for name, given in (("signals", signals), ("measurements", measurements)):
        if given is not None and not (hasattr(given, "__len__") and len(given) == len(operators)):
            has = f"are {len(given)}" if hasattr(given, "__len__") else "is no list of"
            raise ValueError(f"there are {len(operators)} {prefix}operators, but there {has} {prefix}{name}")

    def checked(arrays: Any, index: int, shape: Shape, name: str) -> np.ndarray | None:
        if arrays is None:
            return None
        array = np.asarray(as_finite(arrays[index], name := f"{prefix}{name}[{index}]"))
        if array.shape != shape:
            raise ValueError(f"{name} has shape {array.shape}, but its operator needs {shape}")
        return array

    def example(index: int) -> _Example:
        try:
            A = as_operator(operators[index])
        except (TypeError, ValueError) as error:
            raise type(error)(f"{prefix}operator {index}: {error}") from error
        x = checked(signals, index, A.in_shape, "signals")
        return _Example(A, x, checked(measurements, index, A.out_shape, "measurements"))

    return list(map(example, range(len(operators))))


@compiled("normalise", "code")
def _measure(stack: _Example, snr: Array | None, key: Array, *, normalise: bool, code: Hashable) -> _Example:
    def one(example: Any, key: Array) -> Any:
        A, x, b = example
        b = with_noise(A.apply(x) if b is None else b, snr, key, A)
        if normalise:
            A, W = normalise_for_network(A, b.dtype)
            b = W.apply(b)
        return _Example(A, x, b)

    return jax.vmap(one)(stack, jax.random.split(key, len(jax.tree.leaves(stack[1:])[0])))


def _groups(examples: Sequence[_Example]) -> list[list[_Example]]:
    """Those that differ only in the values of their arrays, and so can share a batch."""
    groups = defaultdict(list)
    for example in examples:
        groups[signature(example)].append(example)
    return list(groups.values())


def own_operators(
    net: Unrolled,
    operators: Any,
    signals: Any,
    measurements: Any,
    validation: Any,
    batch_size: int | None,
    snr: Array | None,
    seed: int,
) -> tuple[list[Operator], Dataset]:
    """The operators of all examples, and their batches. Without signals, a batch is one example."""
    examples = _examples("", operators, signals, measurements)
    if validation is None:
        kept, held = ([examples[i] for i in part] for part in hold_out(len(examples), seed, "examples"))
    elif isinstance(validation, tuple) and len(validation) in (2, 3) and is_operator_list(validation[0]):
        kept, held = examples, _examples("validation ", *validation)
    else:
        raise TypeError(
            "with a list of operators, validation must be (operators, signals) or "
            "(operators, signals, measurements)"
        )
    if held[0].x is None and held[0].b is None:
        raise ValueError("validation holds neither signals nor measurements")
    groups = _groups(kept)
    sizes = [min(default_batch_size(batch_size, group[0].A.in_shape), len(group)) for group in groups]
    training_key, validation_key = jax.random.split(as_key(seed))

    def batch(alike: Sequence[_Example], key: Array, supervise: SelfSupervision) -> Batch:
        first = alike[0]
        stack = jax.tree.map(lambda *leaves: np.stack(leaves), *(alike[:1] if first.x is None else alike))
        code = user_code_key(lambda A, y: A.apply(A.adjoint(y)), first.A, np.zeros(first.A.out_shape, "f"))
        # Hidden rows must be those that the network will meet, which are normalised.
        normalise = first.x is None and not net.for_any_instrument
        A, x, b = fetch(_measure(stack, snr, key, normalise=normalise, code=code))
        if x is not None:
            return Batch(A, b, x, stacked=True)
        return supervise(jax.tree.map(lambda leaf: leaf[0], A), b, jax.random.fold_in(key, 2**31))

    def batches(start: int) -> Iterator[Batch]:
        supervise, shares = self_supervision_for(net), [len(group) / len(kept) for group in groups]
        for step in itertools.count(start):
            rng = np.random.default_rng([seed, 1, step])
            which = rng.choice(len(groups), p=shares)
            chosen = [groups[which][i] for i in rng.choice(len(groups[which]), sizes[which], replace=False)]
            yield batch(chosen, jax.random.fold_in(training_key, step), supervise)

    # One at a time, so that each counts alike, and each shape compiles once.
    scored = [batch([each], jax.random.fold_in(validation_key, i), hide_rows) for i, each in enumerate(held)]
    return [each.A for each in kept + held], Dataset(batches, scored)
