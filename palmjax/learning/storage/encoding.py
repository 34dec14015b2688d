"""A network to and from bytes."""

import re
from typing import Any

import jax
import numpy as np

from palmjax.core.closures import without_captures
from palmjax.learning.network.acceleration import neutral
from palmjax.learning.network.network import CONVOLUTIONAL, Unrolled
from palmjax.learning.network.proxes import LearnedProx, Threshold
from palmjax.learning.network.scope import Scope
from palmjax.learning.storage.container import Arrays, ContentError, fill, named_leaves, pack, unpack
from palmjax.priors.base import Prior
from palmjax.priors.sparsity import L1, GroupL1
from palmjax.priors.total_variation import TV

KIND, CHECKPOINT = "model", "checkpoint"
CUSTOM = "custom"
"""Stands for a part whose arrays are saved, but whose structure only its maker knows."""
MOST_LAYERS = 100_000

PRIORS: dict[str, tuple[type[Prior], tuple[str, ...]]] = {
    "L1": (L1, ("nonneg",)),
    "GroupL1": (GroupL1, ("axis",)),
    "TV": (TV, ("axes", "channel_axis")),
}


def _describe_prior(prior: Prior) -> str | dict[str, object]:
    name = type(prior).__name__
    cls, options = PRIORS.get(name, (None, ()))
    bounds = getattr(prior, "bounds", None) or ()
    if type(prior) is not cls or len(jax.tree.leaves(prior)) > len(bounds) or any(map(np.ndim, bounds)):
        return CUSTOM
    described = {"name": name} | {option: getattr(prior, option) for option in options}
    described |= {"order": prior.order} if isinstance(prior, TV) and prior.order != 1 else {}
    return described | ({"bounded": True} if bounds else {})


def _build_prior(name: str, bounded: bool = False, **options: Any) -> Prior:
    return PRIORS[name][0](**options, **({"bounds": (None, None)} if bounded else {}))


def _describe_prox(prox: LearnedProx | None) -> dict[str, object]:
    for name, kind in CONVOLUTIONAL.items():
        if isinstance(prox, kind):
            return {"prox": name, "width": prox.width}
    return {"prox": prox and ("threshold" if isinstance(prox, Threshold) else CUSTOM)}


def describe_network(net: Unrolled) -> dict[str, Any]:
    return {
        "layers": net.layers,
        "tied": len(net.logs["beta"]) < net.layers,
        "prior": _describe_prior(net.prior),
        **_describe_prox(net.prox),
        "frozen": net.frozen,
    }


def encode_network(net: Unrolled) -> bytes:
    net = without_captures(net)
    settings = describe_network(net) | {"remat": net.remat, "scope": net.scope and net.scope._asdict()}
    settings |= {} if net.orthonormalises is None else {"orthonormalises": net.orthonormalises}
    return pack(
        KIND, settings, named_leaves(net), plain=not net.acceleration and "acceleration" not in net.frozen
    )


def _build(arrays: Arrays, prior: Any, prox: str | None, width: int = 1, **options: Any) -> Unrolled:
    """An untrained network with the file's settings, once the arrays bear out the sizes that those claim."""
    if CUSTOM in (prior, prox):
        part = "prox" if prox == CUSTOM else "prior"
        raise ContentError(
            f"holds a {part} of its maker's own; load it with like=, a network built the same way"
        )
    distinct = 1 if options["tied"] else options["layers"]
    stored = sum(array.size for array in arrays.values())
    if options["layers"] > MOST_LAYERS or distinct * width**2 > stored:
        raise ContentError("is damaged: its settings claim a larger network than it holds")
    prior = _build_prior(**prior) if prox is None else None
    return Unrolled(prior=prior, prox=prox, width=width, mu=1.0 if "logs.mu" in arrays else None, **options)


def _best_parameters(arrays: Arrays, like: Unrolled | None) -> Unrolled:
    """A checkpoint of version 1 holds only what is trained. The best of that is its third part."""
    if like is None:
        raise ContentError(
            "is a checkpoint from an earlier palmjax, which does not describe its network; resume its run, "
            "or load it with like=, the network that the run started from"
        )
    like = like.replace(acceleration={})
    best = {name[2:]: each for name, each in arrays.items() if re.match(r"2\.(?!operator)", name)}
    return like.with_parameters(fill(like.parameters(), best))


def decode_network(content: bytes, like: Unrolled | None = None) -> Unrolled:
    """That of a model, or the best so far of a checkpoint."""
    settings, arrays = unpack(KIND, content, or_kind=CHECKPOINT)
    if "model" in arrays:
        settings, arrays = unpack(KIND, arrays["model"].tobytes())
    elif "validation" in arrays:
        return _best_parameters(arrays, like)
    scope, orthonormalises = settings.pop("scope"), settings.pop("orthonormalises", None)
    if like is not None and like.layers != settings["layers"]:
        raise ContentError(f"has {settings['layers']} layers, but like has {like.layers}")
    net = _build(arrays, **settings) if like is None else without_captures(like)
    is_accelerated = net.prox is None and "acceleration.whitening" in arrays
    net = fill(net.replace(acceleration=neutral(len(net.logs["beta"])) if is_accelerated else {}), arrays)
    if not all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(net.replace(frozen=()).parameters())):
        raise ContentError("holds NaN or infinity among its parameters")
    if scope is not None:
        scope = Scope(float(scope["lowest"]), float(scope["highest"]), tuple(map(str, scope["kinds"])))
    return net.replace(
        scope=scope, orthonormalises=None if orthonormalises is None else bool(orthonormalises)
    )
