"""Training on what an instrument measured, on changing operators, and on the operator itself."""

import jax
import numpy as np
import optax
import pytest
import scipy.sparse

import palmjax as pj
from palmjax.learning.datasets.instruments import FAMILIES, measure
from palmjax.learning.datasets.self_supervision import ZOOMS, self_supervision_for, shrunk
from palmjax.learning.datasets.sources import with_noise
from palmjax.ops.physics.schemes import Sensing
from tests.helpers import relative_error

RNG = np.random.default_rng(0)
A = np.float32(RNG.standard_normal((20, 40)) * np.geomspace(1, 30, 20)[:, None])
SIGNALS = np.float32(RNG.standard_normal((3000, 40)) * (RNG.random((3000, 40)) < 0.1))
UNSEEN = np.float32(RNG.standard_normal((200, 40)) * (RNG.random((200, 40)) < 0.1))
NET = pj.Unrolled(6, prox="threshold")
# With one optimiser, the runs on this matrix share a compilation.
ADAM = optax.adam(optax.linear_schedule(0.02, 0.005, 150))


def error(net, A, signals=UNSEEN, gain=1):
    matrix = A if isinstance(A, np.ndarray) else np.asarray(A.to_dense())
    b = gain * signals @ matrix.T
    return relative_error(jax.vmap(net, (None, 0))(matrix, b), signals)


def test_the_same_map_gives_the_same_result_however_it_is_stored(tmp_path):
    forms = A, scipy.sparse.csr_array(A), pj.ops.Function(lambda x: A @ x, 40)
    for trained_on in forms[:2]:
        pj.save(tmp_path / "net.safetensors", pj.train(NET, trained_on, SIGNALS, steps=20, optimizer=ADAM)[0])
        first, *others = (pj.load(tmp_path / "net.safetensors")(form, A @ UNSEEN[0]) for form in forms)
        assert max(relative_error(other, first) for other in others) < 1e-3


def test_measured_pairs_teach_what_the_model_lacks():
    """The instrument has half the gain that its matrix claims, which a learned prox can make up for."""
    net = pj.Unrolled(
        1,
        tau=1.0,
        prox=jax.tree_util.Partial(lambda gain, v, t: gain * v, np.ones(1, np.float32)),
        frozen="tau",
    )
    matrix = np.eye(40, dtype=np.float32)
    net, _ = pj.train(
        net,
        matrix,
        SIGNALS,
        measurements=SIGNALS / 2,
        steps=150,
        optimizer=optax.adam(optax.linear_schedule(0.03, 0, 150)),
    )
    assert error(net, matrix, gain=0.5) < 0.02


def test_measurements_alone_improve_the_signals():
    start = pj.Unrolled(6, prox="threshold", beta=3.0)
    net, _ = pj.train(start, A, None, measurements=SIGNALS @ A.T, steps=150)
    assert error(net, A) < 0.7 * error(start, A)


def test_a_shrunken_image_is_the_same_scene_in_every_channel():
    ramp = np.indices((64, 64), np.float32)[0]
    image = np.asarray(jax.jit(shrunk)(np.dstack([ramp, 2 * ramp, ramp.T]), jax.random.key(0)))
    np.testing.assert_allclose(image[..., 1], 2 * image[..., 0], atol=1e-4)
    jacobian = np.array([image[33, 32] - image[32, 32], image[32, 33] - image[32, 32]])[:, ::2]
    stretch = np.linalg.svd(jacobian, compute_uv=False)
    assert stretch[0] == pytest.approx(stretch[1], rel=1e-3)
    assert 1 / ZOOMS[1] <= stretch[0] <= 1 / ZOOMS[0]


def test_a_trained_network_is_taught_with_noise_like_that_of_its_data():
    image = np.float32(np.indices((32, 32)).sum(0) / 64)
    b = image + 0.1 * RNG.standard_normal((2, 32, 32), np.float32)
    supervise = self_supervision_for(pj.shipped_model("natural"))
    batch = supervise(pj.ops.Identity(image.shape), b, jax.random.key(0))
    assert np.std(batch.b - batch.x) == pytest.approx(0.1, rel=0.1)
    assert abs(np.diff(batch.x)).mean() < 0.03 < abs(np.diff(b)).mean()


def test_a_new_operator_for_every_batch():
    keys = []

    def draw(key):
        keys.append(tuple(jax.random.key_data(key).tolist()))
        return jax.random.normal(key, A.shape)

    start = pj.Unrolled(6, prox="threshold", beta=3.0)
    net, _ = pj.train(start, draw, SIGNALS, steps=60, optimizer=ADAM)
    assert len(set(keys)) == len(keys) > 60
    assert error(net, A) < 0.7 * error(start, A)


def test_an_operator_for_each_example_of_two_sizes(rng):
    matrices = [np.float32(rng.standard_normal((rows, 40))) for rows in (20, 24) * 100]
    start = pj.Unrolled(6, prox="threshold", beta=3.0)
    net, _ = pj.train(start, matrices, SIGNALS[:200], steps=60, batch_size=16, optimizer=ADAM)
    assert error(net, A) < 0.7 * error(start, A)
    assert net.scope[:2] == (0.5, 0.6)


def test_each_scan_is_paired_with_its_own_maps_mask_and_measurements(rng):
    """One plain step gives ``Aᴴb``, whose error NumPy knows."""
    x = np.complex64(rng.standard_normal((4, 4, 4)))
    masks, maps = rng.random((4, 4, 4)) < 0.6, np.complex64(np.exp(6j * rng.random((4, 1, 4, 4))))
    scans = [pj.mri.operator(*each, centred=False) for each in zip(masks, maps, strict=True)]
    b = masks[:, None] * np.fft.fft2(maps * x[:, None] / 2, norm="ortho")
    estimates = (maps.conj() * np.fft.ifft2(b, norm="ortho"))[:, 0]
    errors = [20 * np.log10(relative_error(*pair)) for pair in zip(estimates, x, strict=True)]
    net, held = pj.Unrolled(1, beta=1e6, tau=1), (scans[2:], x[2:], b[2:])
    _, history = pj.train(net, scans[:2], x[:2], measurements=b[:2], validation=held, steps=3)
    assert history.loss[0] == pytest.approx(20 * np.log10(relative_error(estimates[:2], x[:2])), abs=0.01)
    assert history.validation[0] == pytest.approx(np.mean(errors[2:]), abs=0.01)


def test_noise_falls_only_on_the_samples_that_a_mask_takes(rng):
    mask = pj.mri.mask((64, 64), 0.2)
    scanner = pj.mri.operator(mask, np.ones((2, 64, 64)))
    b = scanner @ rng.standard_normal(mask.shape)
    noisy = np.asarray(jax.jit(with_noise)(b, np.float32(20), jax.random.key(0), scanner))
    assert not noisy[:, ~mask].any()
    assert relative_error(noisy, b) == pytest.approx(0.1, rel=0.05)


def test_measurements_alone_each_with_its_own_matrix(rng):
    matrices = np.float32(rng.standard_normal((200, 20, 40)))
    b, start = np.einsum("kmn,kn->km", matrices, SIGNALS[:200]), pj.Unrolled(6, prox="threshold", beta=3.0)
    net, _ = pj.train(start, list(matrices), None, measurements=b, steps=200)
    assert error(net, A) < 0.8 * error(start, A)


@pytest.mark.parametrize(
    ("operator", "signals", "options", "message"),
    [
        (A, (SIGNALS, SIGNALS @ A.T), {}, "measurements="),
        (np.eye(40)[::-1], (SIGNALS, SIGNALS[:, ::-1]), {}, "measurements="),
        ([A, A], SIGNALS, {}, "2 operators, but there are 3000 signals"),
        ([A, A[:, :9]], SIGNALS[:2], {}, r"signals\[1\] has shape \(40,\), but its operator needs \(9,\)"),
        ([A, A * np.nan], SIGNALS[:2], {}, "operator 1: .* holds NaN"),
        ([A, A], [SIGNALS[0], SIGNALS[1] * np.nan], {}, r"signals\[1\] holds NaN"),
        ([A, A], SIGNALS[:2], {"validation": SIGNALS}, r"validation must be \(operators, signals\)"),
        (A, None, {}, "nothing to learn from"),
        (A, SIGNALS, {"measurements": SIGNALS[:9] @ A.T}, "3000 signals, but 9 measurements"),
        (A, SIGNALS, {"measurements": SIGNALS}, r"measurements must have shape \(examples, 20\)"),
        (lambda key: A, SIGNALS, {"measurements": SIGNALS @ A.T}, "one instrument"),
        (lambda x: A @ x, SIGNALS, {}, "ops.Function"),
    ],
)
def test_bad_input(operator, signals, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pj.train(NET, operator, signals, steps=1, **options)


def test_learned_rows_find_the_subspace_of_the_signals():
    basis = np.linalg.qr(RNG.standard_normal((40, 3)))[0]
    signals, start = (
        np.float32(RNG.standard_normal((2000, 3)) @ basis.T),
        np.float32(RNG.standard_normal((3, 40))),
    )
    learned, net, _ = pj.learn_sampling(pj.Unrolled(2), start, signals, steps=300)
    rows = np.linalg.qr(np.asarray(learned.to_dense()).T)[0]
    assert np.linalg.svd(rows.T @ basis)[1].min() > 0.99
    assert np.linalg.norm(learned.to_dense()) == pytest.approx(np.linalg.norm(start), rel=1e-4)
    assert error(net, learned, signals[:50]) < 0.1


def test_learned_mirrors_are_zeros_and_ones():
    signals, start = SIGNALS * (np.arange(40) < 12), np.float32(A[:8] > 0)
    learned, net, _ = pj.learn_sampling(NET, start, signals, steps=200, snr=40)
    assert set(np.unique(learned.to_dense())) == {0, 1}
    assert error(net, learned, signals[:200]) < 0.5 * error(NET, start, signals[:200])


@pytest.mark.parametrize("name", FAMILIES)
def test_simulated_instruments_have_the_gram_matrix_that_they_declare(name, rng):
    operator, noise, _ = measure(rng, np.zeros((32, 32, 3), np.float32), (0.1, 0.5), name)
    y = rng.standard_normal(noise.shape, np.float32)
    assert relative_error(operator @ (operator.H @ y), operator._row_energies * y) < 1e-5
    assert operator.mask.max() == 1


def test_block_patterns_are_learned_in_order_and_can_be_stored(rng, tmp_path):
    basis = np.linalg.qr(rng.standard_normal((16, 3)))[0]
    signals = np.float32(rng.standard_normal((2000, 3)) * [9, 3, 1] @ basis.T).reshape(-1, 4, 4)
    start = Sensing("block", (4, 4), {"matrix": np.eye(3, 16, dtype=np.float32)})
    learned, net, _ = pj.learn_sampling(pj.Unrolled(1, tau=1, beta=1e3), start, signals, fewest=1, steps=300)
    pj.files.write_measurements(tmp_path / "m.npz", pj.Measurements(learned, learned @ signals[0]))
    rows = pj.files.read_measurements(tmp_path / "m.npz").operator.to_dense()
    np.testing.assert_allclose(abs(rows @ basis), np.eye(3), atol=0.05)
    np.testing.assert_allclose(rows @ rows.T, np.eye(3), atol=1e-6)
    assert net.scope[:2] == (1 / 16, 3 / 16)
    with pytest.raises(ValueError, match="only 3 patterns"):
        pj.learn_sampling(net, start, signals, fewest=4)
