import itertools

import jax
import numpy as np

import palmjax as pj
from palmjax.learning.training import patches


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
