"""Models written by format version 1. Every later version must open them, and compute what they did.

Never write these files again. Each ``.npz`` holds an operator's arrays, ``b``, and what the model gave.
"""

from pathlib import Path

import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import palmjax as pj

VERSION_1 = Path(__file__).parent / "models_v1"


@pytest.mark.parametrize("name", ["threshold", "conv"])
def test_opens_and_computes_the_same(name):
    net, stored = pj.load(VERSION_1 / f"{name}.safetensors"), np.load(VERSION_1 / f"{name}.npz")
    assert_allclose([net.beta, net.tau, net.gamma], stored["schedules"], rtol=1e-6)
    A = pj.ops.Select(stored["mask"]) @ pj.ops.DCT(stored["mask"].shape) @ pj.ops.Diagonal(stored["signs"])
    assert_allclose(net(A, stored["b"]), stored["x"], atol=1e-4)


def test_a_prior_of_the_users_own_functions_opens_with_like():
    matrix = np.arange(24, dtype=np.float32).reshape(4, 6) % 5

    def build(weight):
        prox = Partial(lambda weights, v, t: v / (1 + t * weights["ridge"]), {"ridge": np.float32(weight)})
        return pj.Unrolled(3, prior=pj.Prox(prox) + pj.L1(basis=pj.ops.Function(lambda x: matrix @ x, 6)))

    net, stored = pj.load(VERSION_1 / "own.safetensors", like=build(9)), np.load(VERSION_1 / "own.npz")
    assert_allclose(net(pj.ops.DCT(6), stored["b"]), stored["x"], atol=1e-5)
