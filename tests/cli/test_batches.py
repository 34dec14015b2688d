import numpy as np

from palmjax.cli.runtime import batches
from palmjax.cli.runtime.batches import Batched, gather


def test_like_shapes_are_gathered_up_to_a_size():
    sizes = [batches.MOST_VALUES // 2, 1, batches.MOST_VALUES // 2, batches.MOST_VALUES + 1, 1]
    stream = ((index, np.zeros(size, bool), size) for index, size in enumerate(sizes))
    assert list(gather(stream)) == [[0, 2], [3], [1, 4]]


def test_many_shapes_do_not_pile_up(monkeypatch):
    monkeypatch.setattr(batches, "MOST_WAITING_BYTES", 250)
    stream = iter([(index, np.zeros(100 + index, bool), 1) for index in range(50)])
    assert next(gather(stream)) == [2]
    assert len(list(stream)) == 47


def test_a_short_last_batch_does_not_compile_again():
    traces = []
    scale = Batched(lambda item, factor: traces.append(item) or item * factor)
    assert scale(np.float32([1, 2, 3]), 2.0) == [2, 4, 6]
    assert scale(np.float32([4]), 3.0) == [12]
    assert len(traces) == 1
