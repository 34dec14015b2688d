"""Work to compare between numbers of devices. As a program, it saves the results of the named functions."""

import contextlib
import pickle
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import palmjax as pj
from tests.helpers import normal

_rng = np.random.default_rng(0)
A = normal(_rng, (10, 20), np.float32)
SIGNALS = normal(_rng, (60, 20), np.float32) * (_rng.random((60, 20)) < 0.15)
DATA = SIGNALS[:5] @ A.T


def solve(b):
    return pj.solve(A, b, mu=0.5, tol=1e-5)


def solutions():
    return pj.map(solve, jax.device_put(DATA, jax.local_devices()[0]), batch_size=2)


def shared_out(join=pj.ops.distribute):
    """Views and coils: each problem's solution, and the derivative of its sum of squares in the data."""
    rng, shape = np.random.default_rng(1), (12, 12)
    image = np.float32((1 + rng.random(shape)) * (rng.random(shape) < 0.06))
    views = [pj.ops.Radon(shape, np.pi * (np.arange(4) + k / 3) / 4) for k in range(3)]
    mask = rng.random(shape) < 0.5
    coils = [pj.mri.operator(mask, each) for each in normal(rng, (2, 1, *shape), np.complex64)]
    results = []
    for A in map(join, (views, coils)):

        def energy(b, A=A):
            x = pj.solve(A, b, mu=0.3, tol=1e-5).x
            return jnp.vdot(x, x).real, x

        gradient, x = jax.grad(energy, has_aux=True)(A @ image)
        results += [np.asarray(x), np.asarray(gradient).ravel()]
    return results, max(len(leaf.devices()) for leaf in jax.tree.leaves(A))


def squares():
    return pj.map(jnp.square, np.arange(7), batch_size=2)


def gradients():
    def total(factor, xs):
        return pj.map(lambda x: factor * x**2, xs, batch_size=2).sum()

    return jax.jit(jax.grad(total, (0, 1)))(3.0, np.arange(5.0))


def disagreement():
    try:
        pj.check_agreement({"ratio": 0.5, "seed": 100 * jax.process_index()})
    except ValueError as error:
        return str(error)


def turns():
    """How often the body of a loop runs, on all devices together."""
    calls = []

    def turn(left):
        jax.debug.callback(calls.append, 0)
        return left - 1

    starts = np.array([1, 2, 9, 3])
    pj.map(lambda start: jax.lax.while_loop(lambda left: left > 0, turn, start), starts, batch_size=2)
    jax.effects_barrier()
    return len(calls)


def training():
    """A run of odd batches with a loss that is no mean; the same, stopped and resumed; the devices used."""
    import optax

    meshes, optimizer = (
        set(),
        optax.sgd(0.003, momentum=0.5),
    )  # Adam would hide a gradient of the wrong scale.

    def soft(weight, v, t):
        meshes.add(jax.sharding.get_abstract_mesh().size)
        return v - jnp.clip(v, -weight * t, weight * t)

    def stop(step, _):
        if step == 15:
            raise KeyboardInterrupt

    def train(**options):
        return pj.train(start, A, SIGNALS, steps=20, batch_size=5, snr=30, optimizer=optimizer, **options)[0]

    start = pj.Unrolled(2, prox=Partial(soft, jnp.array(3.0)))
    checkpoint = pj.Checkpoint(f"run-on-{jax.device_count()}")
    whole = train()
    with contextlib.suppress(KeyboardInterrupt):
        train(checkpoint=checkpoint, progress=stop)
    steps = []
    resumed = train(checkpoint=checkpoint, progress=lambda step, _: steps.append(step))
    weights = {"start": start, "whole": whole, "resumed": resumed}
    flat = {name: np.hstack(jax.tree.leaves(net.parameters())) for name, net in weights.items()}
    return flat | {"resumed at": steps[0], "devices": max(meshes)}


if __name__ == "__main__":
    output, *names = sys.argv[1:]
    Path(output).write_bytes(pickle.dumps({name: globals()[name]() for name in names}))
