"""Training on images, and on measurements of them."""

import itertools

import jax
import numpy as np
import optax
import pytest

import palmjax as pj
from palmjax.learning.datasets import patches
from tests.helpers import relative_error, sparse_problem


class Endless:
    """More images than memory could hold, which counts those that are read."""

    def __init__(self):
        self.read = 0

    def __len__(self):
        return 10**6

    def __getitem__(self, index):
        self.read += 1
        return np.random.default_rng(index).random((20, 70, 3))


def test_the_stream_reads_little_and_can_start_anywhere():
    images = Endless()
    stream = list(itertools.islice(patches.batches(images, (0.1, 0.4), 2, seed=0), 30))
    assert images.read <= 60
    assert {batch.x.shape for batch in stream} == {(2, 64, 64), (1, 64, 64, 3)}
    ratios = [float(mask.mean()) for batch in stream for mask in batch.A.mask]
    assert 0.099 < min(ratios) < 0.15 < 0.3 < max(ratios) < 0.401
    later = next(patches.batches(images, (0.1, 0.4), 2, seed=0, start=29))
    jax.tree.map(np.testing.assert_array_equal, later, stream[29])


def test_operators_keep_rows_of_an_orthonormal_transform(rng):
    batch = next(patches.batches(Endless(), (0.1, 0.4), 2, seed=0))
    A = jax.tree.map(lambda leaf: leaf[0], batch.A)
    y = A.mask * rng.standard_normal(A.out_shape)
    assert pj.ops.dot_test(A) < 1e-5
    np.testing.assert_allclose(A @ (A.H @ y), y, atol=1e-4)


NET = pj.Unrolled(2, prior=pj.TV())
OPTIONS = {"steps": 10, "optimizer": optax.adam(0.05)}  # One optimiser, so that the runs share a compilation.
IMAGES = [
    np.kron(np.random.default_rng(n).integers(0, 256, (n, 4)), np.ones((16, 16))) / 255 for n in (3, 4, 5)
]


def test_a_folder_trains_as_its_arrays_do_and_a_damaged_file_is_skipped(tmp_path):
    for index, image in enumerate(IMAGES):
        pj.files.write_image(tmp_path / f"{index}.png", image)
    (tmp_path / "0-broken.png").write_bytes(b"not a picture")
    checkpoint = pj.Checkpoint(tmp_path / "run")
    net, history = pj.train_on_images(NET, IMAGES, ratio=0.3, **OPTIONS)
    assert history.best_loss < history.validation[0]
    assert str(net.scope) == "scrambled or block sensing at a ratio of 30 %"
    with pytest.warns(UserWarning, match="0-broken.png.*skipped"):
        _, from_files = pj.train_on_images(NET, tmp_path, ratio=0.3, checkpoint=checkpoint, **OPTIONS)
    assert from_files.examples == 3
    np.testing.assert_allclose(from_files.loss, history.loss, rtol=1e-4)
    with pytest.warns(UserWarning, match="the training set was 4 files .* and is now 3 examples"):
        pj.train_on_images(NET, IMAGES, ratio=0.3, checkpoint=checkpoint, **OPTIONS)


def test_measurements_with_their_own_operators_improve_unseen_signals(rng):
    problems = [sparse_problem(rng, dtype=np.float32) for _ in range(60)]
    seen = [pj.Measurements(A, b) for A, _, b in problems[:40]]
    start = pj.Unrolled(6, prox="threshold", beta=3.0)
    net, history = pj.train_on_measurements(start, seen, steps=200)
    before, after = (
        np.mean([relative_error(each(A, b), x) for A, x, b in problems[40:]]) for each in (start, net)
    )
    assert after < 0.7 * before
    assert (history.examples, net.scope.lowest) == (40, seen[0].ratio)


@pytest.mark.parametrize(
    ("images", "options", "error", "message"),
    [
        (IMAGES[:1], {}, ValueError, "two images or more"),
        (IMAGES[0], {}, ValueError, r"images\[\d+\] must have shape \(height, width\)"),
        ([*IMAGES, IMAGES[0] * np.nan], {}, ValueError, r"images\[3\] holds NaN"),
        ([*IMAGES, IMAGES[0] * 1j], {}, TypeError, "real numbers"),
        ("nowhere", {}, pj.files.FileError, "nowhere"),
        (3, {}, TypeError, "a folder or a sequence"),
        (IMAGES, {"ratio": 25}, ValueError, r"within \(0, 1\]"),
        (IMAGES, {"ratio": (0.5, 0.1)}, ValueError, "lowest, highest"),
        (IMAGES, {"speed": 0}, ValueError, "speed must be positive"),
        (IMAGES, {"speed": 2, **OPTIONS}, ValueError, "leave it out"),
        (IMAGES, {"checkpoint": "run"}, TypeError, r"Checkpoint\(path\)"),
    ],
)
def test_bad_arguments(images, options, error, message):
    with pytest.raises(error, match=message):
        pj.train_on_images(NET, images, **options)


def test_images_are_not_taken_for_measurements():
    with pytest.raises(TypeError, match=r"measurements\[0\] must be a path or Measurements"):
        pj.train_on_measurements(NET, IMAGES)
