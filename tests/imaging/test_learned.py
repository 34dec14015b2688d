from importlib import resources

import jax
import numpy as np
import pytest

import palmjax as pj
from experiments.photographs import photograph
from palmjax.learning.network.scope import Scope
from palmjax.learning.storage.models import shipped_model
from tests.helpers import relative_error, sparse_problem

SPECIALIST = pj.Unrolled(1, prox="conv", width=2).replace(scope=Scope(0.05, 0.5, ("scrambled", "block")))


def test_the_shipped_model_is_small():
    assert len(resources.files("palmjax.learning.storage").joinpath("natural.safetensors").read_bytes()) < 3e6


@pytest.mark.parametrize(("colour", "scheme"), [(False, "scrambled"), (True, "block")])
def test_shipped_model_beats_total_variation_at_any_scale(colour, scheme):
    image = photograph("astronaut", 128, colour=colour)[:63, 20:81]
    m = pj.sense(image, 0.25, scheme=scheme)
    estimate = pj.reconstruct(m, model="natural")
    prior = pj.TV(bounds=(0, 1), channel_axis=2 if colour else None)
    classical = pj.palm(m.operator, m.b, prior=prior, steps=300).x
    assert pj.psnr(estimate, image) > pj.psnr(classical, image) + 1
    scaled = pj.reconstruct(pj.sense(2000 * image, 0.25, scheme=scheme), model="natural")
    assert relative_error(scaled, 2000 * estimate) < 1e-3


def gain_over_the_smooth_fit(A, image):
    """In decibels. One untrained layer is the first estimate, projected on the data."""
    nets = shipped_model("natural"), pj.Unrolled(1, prox="conv", width=2)
    model, smooth = (pj.psnr(net(A, A @ image), image) for net in nets)
    return model - smooth


def test_one_busy_block_at_the_lowest_ratio():
    image = np.full((160, 160), 0.3, np.float32)
    image[64:96, 64:96] = photograph("astronaut")[60:92, 100:132]
    for seed in range(3):
        assert gain_over_the_smooth_fit(pj.sense(image, 0.05, scheme="block", seed=seed).operator, image) > 1


def test_fourier_samples_do_not_diverge():
    image = photograph("camera", 48)
    assert gain_over_the_smooth_fit(pj.sense(image, 0.2, scheme="fourier").operator, image) > 0


def test_first_use_under_jit_and_vmap_with_flat_images():
    shipped_model.cache_clear()
    images = np.stack([np.zeros((1, 30), np.float32), np.full((1, 30), 0.5, np.float32)])
    results = jax.jit(jax.vmap(lambda image: pj.reconstruct(pj.sense(image, 0.4), model="natural")))(images)
    np.testing.assert_allclose(results, images, atol=1e-3)
    assert np.isfinite(shipped_model("natural").tau).all()


@pytest.mark.parametrize(
    ("options", "given"), [({"scheme": "pixels"}, "pixels sensing"), ({"ratio": 0.01}, "a ratio of 1 %")]
)
def test_a_specialist_refuses_other_sensing(options, given):
    trained_for = "trained for scrambled or block sensing at ratios from 5 to 50 %"
    with pytest.raises(ValueError, match=f"{trained_for}, not for {given}"):
        pj.reconstruct(pj.sense(np.ones((10, 10)), **options), model=SPECIALIST)


def test_unknown_models():
    m = pj.sense(np.ones((10, 10)))
    with pytest.raises(ValueError, match=r"unknown model 'net\.safetensors'.*palmjax\.load"):
        pj.reconstruct(m, model="net.safetensors")
    with pytest.raises(TypeError, match="Unrolled"):
        pj.reconstruct(m, model=3)
    with pytest.raises(ValueError, match="leave out mu="):
        pj.reconstruct(m, model="natural", mu=0.1)


def test_a_network_of_the_users_own_takes_a_signal_and_has_a_gradient(rng):
    A, x, b = sparse_problem(rng, dtype=np.float32)
    net = pj.Unrolled(40)
    assert relative_error(pj.reconstruct(pj.Measurements(A, b), model=net), x) < 0.02
    gradient = jax.grad(lambda b: pj.reconstruct(pj.Measurements(A, b), model=net) @ x)(b)
    # A network scales with its data, so by Euler's theorem this is its own value.
    assert gradient @ b == pytest.approx(x @ x, rel=0.02)
    with pytest.raises(ValueError, match="takes pictures"):
        pj.reconstruct(pj.Measurements(A, b), model="natural")


def test_padded_blocks_count_at_their_own_ratio():
    image = np.full((9, 9), 0.5, np.float32)
    m = pj.sense(image, 0.5, scheme="block")
    assert relative_error(pj.reconstruct(m, model=SPECIALIST), image) < 1e-3
