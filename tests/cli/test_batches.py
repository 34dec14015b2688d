import numpy as np

from palmjax.cli.runtime import batches
from palmjax.cli.runtime.batches import compute_together, gather
from palmjax.cli.runtime.jobs import Work


def stream(sizes, samples):
    return iter(
        [
            (at, Work(np.zeros(size, bool), None, each))
            for at, (size, each) in enumerate(zip(sizes, samples, strict=True))
        ]
    )


def test_like_shapes_are_gathered_up_to_a_size():
    half = batches.MOST_SAMPLES // 2
    found = gather(stream([1, 2, 1, 3, 2, 1, 2], [half, 1, half, 3 * half, 1, half, None]))
    expected = [([0, 2], 2), ([3], 1), ([6], 1), ([1, 4], 2), ([5], 2)]
    assert [([at for at, _ in batch], size) for batch, size in found] == expected


def test_many_shapes_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(batches, "MOST_WAITING_BYTES", 250)
    inputs = stream(range(100, 150), [1] * 50)
    assert [at for at, _ in next(gather(inputs))[0]] == [2]
    assert len(list(inputs)) == 47


def test_a_short_last_batch_does_not_compile_again():
    traces = []

    def double(item):
        traces.append(item)
        return 2 * item

    assert compute_together(double, list(np.float32([1, 2, 3])), 3) == [2, 4, 6]
    assert compute_together(double, [np.float32(4)], 3) == [8]
    assert len(traces) == 1
