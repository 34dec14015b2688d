"""A checkpoint of format version 1, cut off after step 20 of 40. Every later version must resume it.

Never write these files again. ``run.npz`` holds the data and the outcome of the unbroken run.
``noisy.checkpoint`` is a whole run of 20 steps on the same data, with ``snr=``.
"""

import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import palmjax as pj

VERSION_1 = Path(__file__).parent / "checkpoints_v1"


@pytest.mark.parametrize(
    ("rounding", "prior"),
    [(0, None), (1e-7, None), (0, pj.L1())],
    ids=["same processor", "another processor", "a network that now has an acceleration"],
)
def test_resumes_to_the_weights_of_the_unbroken_run(tmp_path, rounding, prior):
    stored, steps = np.load(VERSION_1 / "run.npz"), []
    checkpoint = pj.Checkpoint(shutil.copy(VERSION_1 / "run.checkpoint", tmp_path))
    for _ in range(2):  # The second call finds the file as this version has written it.
        net, history = pj.train(
            pj.Unrolled(4, beta=1.0, tau=1.0, gamma=1.0, prior=prior),
            pj.ops.Select(stored["mask"]) @ pj.ops.Hadamard(16),
            stored["signals"] * (1 + rounding),
            steps=40,
            batch_size=20,
            checkpoint=checkpoint,
            progress=lambda step, _: steps.append(step),
        )
    assert steps == list(range(21, 41))
    assert history.loss[:20].tolist() == stored["loss"][:20].tolist()
    assert_allclose(history.validation, stored["validation"], atol=1e-2)
    assert_allclose([net.beta, net.tau, net.gamma], stored["schedules"], rtol=1e-3)


def test_a_run_with_noise_under_its_mask_goes_on_with_that_noise(tmp_path):
    stored = np.load(VERSION_1 / "run.npz")
    A = pj.ops.Diagonal(stored["mask"]) @ pj.ops.Hadamard(16)
    checkpoint = pj.Checkpoint(shutil.copy(VERSION_1 / "noisy.checkpoint", tmp_path))
    with pytest.warns(pj.files.FileWarning, match="the number of steps was 20"):
        _, history = pj.train(pj.Unrolled(2), A, stored["signals"], steps=21, snr=20, checkpoint=checkpoint)
    assert history.checked.tolist() == [0, 10, 20, 21]


def test_loads_as_its_best_network_given_its_first():
    with pytest.raises(pj.files.FileError, match="like="):
        pj.load(VERSION_1 / "run.checkpoint")
    net, stored = pj.load(VERSION_1 / "run.checkpoint", like=pj.Unrolled(4)), np.load(VERSION_1 / "run.npz")
    A, signals = pj.ops.Select(stored["mask"]) @ pj.ops.Hadamard(16), stored["signals"]
    with warnings.catch_warnings(action="ignore", category=pj.TrainingWarning):  # One step may gain nothing.
        _, history = pj.train(net, A, signals, steps=1, batch_size=20)
    assert history.validation[0] == pytest.approx(stored["validation"][:3].min(), abs=1e-2)
