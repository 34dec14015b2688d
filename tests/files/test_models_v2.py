"""A model and a checkpoint of format version 2. Every later version must open them, and compute the same.

Never write these files again. The checkpoint was cut off after step 10 of 20, and the model is the end of the
unbroken run. ``tv.npz`` holds its data, and what each of the two gave for the first signal.
"""

import shutil
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose

import palmjax as pj

VERSION_2 = Path(__file__).parent / "models_v2"


def test_both_open_and_the_run_resumes(tmp_path):
    stored = np.load(VERSION_2 / "tv.npz")
    A, signals = pj.ops.Convolution(stored["kernel"], 16), stored["signals"]
    for name in ("safetensors", "checkpoint"):
        assert_allclose(pj.load(VERSION_2 / f"tv.{name}")(A, A @ signals[0]), stored[name], atol=1e-4)
    checkpoint, steps = pj.Checkpoint(shutil.copy(VERSION_2 / "tv.checkpoint", tmp_path)), []
    start, watch = pj.Unrolled(3, prior=pj.TV()), lambda step, _: steps.append(step)
    net, _ = pj.train(start, A, signals, steps=20, checkpoint=checkpoint, progress=watch)
    assert steps == list(range(11, 21))
    assert_allclose(net(A, A @ signals[0]), stored["safetensors"], atol=1e-3)
