"""The scalars that a network with a prior learns beside β, τ and γ."""

import jax
import numpy as np
import pytest

import palmjax as pj
from palmjax.learning.network.acceleration import partly_whitened
from tests.helpers import relative_error

IMAGE = np.outer(np.arange(12) > 4, np.arange(12) > 6).astype(np.float32)
SCAN = pj.ops.Radon(IMAGE.shape, np.arange(8) * np.pi / 8)
PRIOR = pj.TV(bounds=(0, 1))
NET = pj.Unrolled(8, prior=PRIOR)


def having(net, **values):
    changed = {name: np.full_like(net.acceleration[name], value) for name, value in values.items()}
    return net.replace(acceleration=net.acceleration | changed)


def test_untrained_it_is_the_plain_iteration_and_whitening_speeds_up_ct():
    b, plain = SCAN @ IMAGE, pj.Unrolled(8, prior=PRIOR, frozen="acceleration")
    assert relative_error(NET(SCAN, b), plain(SCAN, b)) < 1e-5
    whitened = having(NET, whitening=3)(SCAN, b)
    assert relative_error(whitened, IMAGE) < 0.8 * relative_error(plain(SCAN, b), IMAGE)


@pytest.mark.parametrize("name", NET.acceleration)
def test_a_wild_scalar_is_guarded_and_keeps_to_the_bounds(name):
    x = having(NET, **{name: 4})(SCAN, SCAN @ IMAGE)
    assert 0 <= x.min() <= x.max() <= 1
    assert relative_error(x, IMAGE) < 1


def test_partial_whitening_keeps_the_solution_and_a_norm_of_at_most_one():
    A = SCAN / np.linalg.norm(SCAN.to_dense(), 2)
    for amount in (0.1, -2.0):
        whitened, b = jax.jit(partly_whitened)(A, A @ IMAGE, np.float32(amount))
        assert relative_error(whitened @ IMAGE, b) < 1e-5
        assert 0.8 < np.linalg.norm(whitened.to_dense(), 2) < 1.001


def test_relaxation_and_anchor_are_those_of_the_formula(rng):
    A = np.linalg.qr(rng.standard_normal((12, 6)))[0].T.astype(np.float32)
    b, x, y = A[:, 2] - A[:, 7], np.zeros(12), np.zeros(6)
    beta = 2 / abs(b).mean()
    for _ in range(4):
        v = x - 0.8 * A.T @ (A @ x - b - y / beta)
        last = np.sign(v) * np.maximum(abs(v) - 0.8 / beta, 0)
        new_y = y - 1.199 * beta * (A @ last - b)
        x, y = x + 1.2 * (last - x) - 0.15 * x, y + 1.2 * (new_y - y) - 0.15 * y
    net = having(pj.Unrolled(4, prior=pj.L1()), relaxation=np.log(1.2), anchor=0.5)
    assert relative_error(net(A, b), last) < 1e-4


def test_what_is_frozen_has_none():
    assert "acceleration" not in pj.Unrolled(2, prior=PRIOR, frozen=["beta", "tau", "gamma"]).parameters()
    assert "acceleration" not in pj.Unrolled(2).parameters()
