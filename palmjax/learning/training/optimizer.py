"""The optimiser that training uses unless it is given another."""

import math

import jax
import optax
from jax import Array

from palmjax.core.checks import as_scalar
from palmjax.learning.network.denoiser import Denoiser
from palmjax.learning.network.multiscale import Multiscale
from palmjax.learning.network.network import Unrolled
from palmjax.learning.network.proxes import Threshold

CLIP = 10.0
FINE_TUNING = 0.2
"""The default ``speed`` for a network that is already trained."""
FALL = 0.6
"""The share of the run over which the learning rates fall."""


def as_optimizer(
    net: Unrolled, steps: int, speed: float | None, optimizer: object, *, with_operator: bool = False
) -> tuple[optax.GradientTransformation, dict[str, object]]:
    """The user's optimiser or else the default, and what a checkpoint records of that choice."""
    if not isinstance(net, Unrolled):
        raise TypeError(f"net must be an Unrolled network, not {type(net).__name__}")
    if optimizer is None:
        usual = 1.0 if net.scope is None else FINE_TUNING
        if speed is not None:
            as_scalar(speed, "speed", allow_zero=False)
        factor = usual if speed is None else float(speed)
        return default_optimizer(net, steps, factor, with_operator=with_operator), {"speed=": factor}
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an Optax transformation such as optax.adam(0.01), not {optimizer!r}"
        )
    if speed is not None:
        raise ValueError("speed= scales the default learning rates; leave it out, or leave out optimizer=")
    return optimizer, {}


def default_optimizer(
    net: Unrolled, steps: int, speed: float = 1.0, *, with_operator: bool = False
) -> optax.GradientTransformation:
    """Clipping, then Muon for convolution kernels and Adam for the rest.

    Each learning rate, times ``speed``, warms up, holds, and falls in a straight line to zero.
    """
    warm_up, fall = min(steps // 20, 200), math.ceil(FALL * steps)

    def rate(peak: float) -> optax.Schedule:
        rising = optax.linear_schedule(speed * peak / (warm_up + 1), speed * peak, warm_up + 1)
        return optax.join_schedules([rising, optax.linear_schedule(speed * peak, 0.0, fall)], [steps - fall])

    if not isinstance(net.prox, Denoiser | Multiscale):
        prox_rate = 0.02 if isinstance(net.prox, Threshold) else 1e-3
        groups = {"prox": optax.adam(rate(prox_rate)), "rest": optax.adam(rate(0.02))}
    else:
        # Longer runs do best with smaller steps.
        slowdown = min(max((1000 / steps) ** 0.4, 0.35), 1.0)
        axes = optax.contrib.MuonDimensionNumbers(reduction_axis=(1, 2, 3), output_axis=4)
        muon = optax.chain(
            optax.contrib.scale_by_muon(
                beta=0.9, weight_dimension_numbers=lambda kernels: jax.tree.map(lambda _: axes, kernels)
            ),
            optax.add_decayed_weights(0.01),
            optax.scale_by_learning_rate(rate(0.02 * slowdown)),
        )
        adam = optax.adam(rate(4e-3 * slowdown))
        groups = {"kernels": muon, "prox": adam, "rest": adam}

    def group(path: tuple[jax.tree_util.DictKey, ...], weights: Array) -> str:
        if path[0].key != "prox":
            return "operator" if path[0].key == "operator" else "rest"
        return "kernels" if "kernels" in groups and weights.ndim == 5 else "prox"

    # The patterns are new even if the network is not.
    groups |= {"operator": optax.adam(rate(0.03 / speed))} if with_operator else {}
    by_group = optax.partition(groups, lambda parameters: jax.tree.map_with_path(group, parameters))
    return optax.chain(optax.clip_by_global_norm(CLIP), by_group)
