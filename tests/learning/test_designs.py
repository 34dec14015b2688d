"""What `learn_sampling` returns is something that the instrument can do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.ndimage
import scipy.sparse

import palmjax as pj
from palmjax.learning.training.designs import as_design
from tests.helpers import relative_error

RNG = np.random.default_rng(0)
SHAPE = (16, 16)
MASK, LINES = pj.mri.mask(SHAPE, 0.4), pj.mri.mask(SHAPE, 0.25, "lines")
MAPS = np.exp(1j * RNG.random((2, *SHAPE))).astype(np.complex64)
BLOBS = scipy.ndimage.gaussian_filter(RNG.standard_normal((60, *SHAPE)), (0, 1, 1)).astype(np.float32)
PATTERNS = np.float32(RNG.choice([-1, 1], (5, 16)))
LINEAR = pj.Unrolled(1, beta=1e4, tau=1, frozen=["beta", "tau", "gamma"])
"""It gives ``Aᴴb``, so the best samples are those of the most energy."""


def band_limited(support):
    spectra = support * (RNG.standard_normal((60, *SHAPE)) + 1j * RNG.standard_normal((60, *SHAPE)))
    return np.fft.ifft2(np.fft.ifftshift(spectra, (1, 2))).astype(np.complex64)


def test_an_mri_mask_finds_the_102_samples_that_hold_the_signals():
    support = RNG.permutation(256).reshape(SHAPE) < 102
    signals = band_limited(support)
    A, net, _ = pj.learn_sampling(LINEAR, pj.mri.operator(MASK), signals, steps=100, batch_size=8)
    assert MASK.sum() == np.linalg.matrix_rank(A.to_dense(), 1e-3) == 102
    np.testing.assert_array_equal(A.mask, support)
    assert relative_error(net(A, pj.mri.operator(support) @ signals[0]), signals[0]) < 1e-3


def test_whole_lines_are_chosen_for_scans_with_their_own_coil_maps():
    support = np.broadcast_to(np.isin(np.arange(16), [0, 3, 4, 13])[:, None], SHAPE)
    gains = np.complex64([[np.cos(angle), 1j * np.sin(angle)] for angle in range(60)])
    maps, signals = np.ones((60, 2, *SHAPE), np.complex64) * gains[..., None, None], band_limited(support)
    starts = [pj.mri.operator(LINES, each) for each in maps]
    scans, _, _ = pj.learn_sampling(LINEAR, starts, signals, steps=100, batch_size=8)
    np.testing.assert_array_equal(scans[0].mask, support)
    assert relative_error(scans[7] @ signals[7], pj.mri.operator(support, maps[7]) @ signals[7]) < 1e-6


def test_one_trajectory_and_one_network_serve_images_of_every_size():
    """The larger images draw the points to 4.6 cycles, which the smaller cannot hold."""
    starts = [pj.ops.NUFFT([3.8], size) for size in [16] * 9 + [8]]
    signals = [np.exp(2j * np.pi * 4.6 * np.arange(A.shape[1]) / A.shape[1]) for A in starts]
    scans, net, _ = pj.learn_sampling(LINEAR, starts, signals, steps=30, validation=(starts[:1], signals[:1]))
    assert 3.9 < scans[-1].points.item() <= 4
    assert (net.scope.lowest, net.scope.highest) == (1 / 16, 1 / 8)


def test_clustered_angles_spread_over_the_half_turn():
    start = pj.ops.Radon(SHAPE, np.linspace(0.2, 1.2, 4))
    net = pj.Unrolled(3, beta=1e3)
    A, _, _ = pj.learn_sampling(net, start, BLOBS, steps=150, batch_size=8)
    angles = np.sort(np.asarray(A.angles) % np.pi)
    assert np.diff(angles, append=angles[0] + np.pi).max() < 1.3 * np.pi / 4


def test_a_function_makes_any_other_instrument():
    """The signals lie along one direction, which a single detector should turn to."""

    def make(theta):
        return jnp.stack([jnp.cos(theta["angle"]), jnp.sin(theta["angle"])])[None]

    signals = np.float32(RNG.standard_normal((60, 1)) * [np.cos(2), np.sin(2)])
    theta, _, _ = pj.learn_sampling(LINEAR, make, signals, start={"angle": 1}, steps=150)
    assert float(theta["angle"]) == pytest.approx(2, abs=0.02)


def test_a_parameter_that_no_gradient_reaches_is_named():
    def make(theta):
        return jnp.stack([jnp.cos(theta["angle"]), jnp.round(theta["level"])])[None]

    signals = np.float32(np.linspace(1, 2, 60)[:, None] * [0, 1])
    with pytest.warns(pj.TrainingWarning, match=r"did not move start\['level'\], so"):
        pj.learn_sampling(LINEAR, make, signals, start={"angle": 1, "level": 1}, steps=10)


def has_samples(count):
    return lambda mask: mask.dtype == bool and mask.sum() == count


KERNELS = np.dstack([np.eye(3), 2 * np.ones((3, 3))])
GOLDEN = np.arange(9) * np.pi * (5**0.5 - 1) / 2
INSTRUMENTS = {
    "coils": (
        lambda mask=MASK: pj.mri.operator(mask, MAPS, centred=False) @ pj.ops.Real(SHAPE),
        has_samples(102),
    ),
    "centred": (lambda mask=MASK * 1.0: 2 * pj.mri.operator(mask, MAPS), has_samples(102)),
    "lines": (
        lambda mask=LINES.T: pj.ops.Select(mask) @ pj.ops.FFT(SHAPE),
        lambda mask: mask.sum() == 64 and mask.all(0).sum() == 4,
    ),
    "pixels": (lambda mask=MASK: pj.ops.Diagonal(mask), has_samples(102)),
    "golden": (
        lambda angles=GOLDEN: pj.ops.Radon(SHAPE, angles),
        lambda angles: abs(angles).max() < 2 * np.pi,
    ),
    "trajectory": (
        lambda points=((7.0, 3.0), (-8.0, 0.0)) * 20: pj.ops.NUFFT(points, (16, 8)),
        lambda points: (abs(points).max(0) <= [8, 4]).all(),
    ),
    "kernels": (
        lambda kernel=KERNELS: pj.ops.Convolution(kernel, (8, 8, 2), per_channel=True),
        lambda kernel: kernel.min() >= 0 and np.allclose(kernel.sum((0, 1)), 1),
    ),
    "signs": (
        lambda matrix=PATTERNS: pj.ops.Blockwise(matrix, SHAPE) @ pj.ops.DCT(SHAPE),
        lambda matrix: set(matrix.ravel()) == {-1, 1},
    ),
}


def wherever_training_goes(A, binary=None):
    A, design = as_design(A, None, binary, rescale=True)
    return design.replace(latent=5 * RNG.standard_normal(design.latent.shape, np.float32)).result(A)


@pytest.mark.parametrize("name", INSTRUMENTS)
def test_any_result_is_an_instrument_that_can_be_built_from_its_setting(name):
    build, is_possible = INSTRUMENTS[name]
    A = wherever_training_goes(build())
    value, x = np.asarray(A.learnable()[0].value), RNG.standard_normal(A.in_shape, np.float32)
    assert is_possible(value)
    assert jax.tree.structure(A) == jax.tree.structure(build())
    assert relative_error(A @ x, build(value) @ x) < 1e-5 < relative_error(A @ x, build() @ x)


def test_a_scheme_keeps_its_count_and_can_be_stored(tmp_path):
    start = pj.sense(BLOBS[0], 0.25, scheme="fourier").operator
    A = wherever_training_goes(start)
    pj.files.write_measurements(tmp_path / "m.npz", pj.Measurements(A, A @ BLOBS[0]))
    indices = pj.files.read_measurements(tmp_path / "m.npz").operator.recipe().arrays["indices"]
    assert len(set(indices.tolist())) == 64
    np.testing.assert_allclose(A @ BLOBS[0], np.fft.fft2(BLOBS[0], norm="ortho").ravel()[indices], atol=1e-5)


def test_binary_decides_the_levels_of_patterns():
    assert set(np.unique(wherever_training_goes(PATTERNS, True).matrix)) == {0, 1}
    assert len(np.unique(wherever_training_goes(PATTERNS, False).matrix)) == PATTERNS.size
    sparse = scipy.sparse.csr_array(np.diag([1.0, 2.0, 3.0]))
    assert np.count_nonzero(wherever_training_goes(sparse).to_dense()) == 3


@pytest.mark.parametrize("form", [lambda A: 2 * A, lambda A: [A] * 60], ids=["multiple", "list"])
def test_a_scheme_that_turns_binary_no_longer_claims_a_norm_of_one(form):
    start = form(pj.sense(BLOBS[0], 0.1, scheme="learned").operator)
    held = (start[:6], BLOBS[:6]) if isinstance(start, list) else None
    A, _, history = pj.learn_sampling(LINEAR, start, BLOBS, binary=True, steps=10, validation=held)
    A = A[1] if isinstance(A, list) else A
    assert set(np.unique(A.learnable()[0].value)) == {0, 1}
    assert A.norm_bound() is None
    assert history.best_loss < history.validation[0] < 0


@pytest.mark.parametrize(
    ("A", "options", "message"),
    [
        (pj.ops.DCT(SHAPE), {}, "no mask.*start="),
        (pj.ops.Diagonal(MAPS[0]), {}, "no mask.*start="),
        (pj.ops.Select(MASK) @ pj.ops.Convolution(np.ones((3, 3)), SHAPE), {}, r"several .*\(mask, kernel\)"),
        ([pj.mri.operator(MASK), pj.mri.operator(LINES)] * 30, {}, "with the same mask"),
        ([PATTERNS] * 60, {"validation": ([PATTERNS], None, [np.ones(5)])}, "takes no measurements"),
        (pj.mri.operator(MASK / 2), {}, "holds weights"),
        (pj.mri.operator(np.ones(SHAPE, bool)), {}, "all samples or none"),
        (pj.mri.operator(MASK), {"fewest": 3}, "A has 'mask'"),
        (pj.mri.operator(MASK), {"start": 1.0}, "takes no start="),
        (pj.ops.vstack([pj.ops.Select(MASK)] * 2), {}, "within a stack"),
        (scipy.sparse.csr_array(PATTERNS > 0), {}, "only one level.*dense"),
        (np.ones((5, 16)), {"binary": True}, "only one level"),
        (pj.ops.Convolution([[1, -1]], SHAPE), {}, "non-negative"),
        (pj.ops.Radon(SHAPE, [0.0]), {"binary": True}, "not for the angles"),
        (lambda angles: pj.ops.Radon(SHAPE, angles), {}, "needs start="),
        (lambda far: pj.ops.Radon(SHAPE, [0.0], source_distance=far), {"start": 30}, "give detectors="),
    ],
)
def test_refusals(A, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        pj.learn_sampling(LINEAR, A, BLOBS, **options)
