"""``palmjax reconstruct`` and ``palmjax train`` as two real processes."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import palmjax as pj
from experiments.photographs import photograph

# The command, noting each file that it writes, and dying at a given step of training. That also gives the
# victim another call stack, which must not matter.
COMMAND = """
import itertools, os, signal, sys
from palmjax.cli import main

def note_writes(event, arguments):
    if event == "os.rename" and ".partial-" in arguments[0]:
        print("wrote", os.path.basename(arguments[1]), file=sys.stderr)

def die_at(last):
    from palmjax.learning.training import loop
    update, steps = loop._update, itertools.count(1)
    loop._update = lambda *args: signal.raise_signal(signal.SIGKILL) if next(steps) == last else update(*args)

sys.addaudithook(note_writes)
if "LAST_STEP" in os.environ:
    die_at(int(os.environ["LAST_STEP"]))
main()
"""


@pytest.fixture
def member(start, isolated, tmp_path, monkeypatch):
    """Starts a command as one of two processes."""
    monkeypatch.chdir(tmp_path)

    def run(line, rank, **options):
        cluster = f"--coordinator 127.0.0.1:8476 --processes 2 --rank {rank}"
        return start("-c", COMMAND, *f"{line} {cluster}".split(), prefix=isolated, **options)

    return run


def written(done):
    return [line.removeprefix("wrote ") for line in done.stderr.splitlines() if line.startswith("wrote ")]


def test_a_folder_is_shared_out_and_reported_once(member, finish, rng):
    Path("in").mkdir()
    measured = {name: pj.sense(np.kron(rng.random((2, 2)), np.ones((4, 4))), 0.5) for name in "abcde"}
    for name, m in measured.items():
        pj.files.write_measurements(f"in/{name}.npz", m)
    Path("in/f.npz").write_bytes(Path("in/a.npz").read_bytes()[:-30])

    line = "reconstruct in -o out --mu 0.01 --format npy --report report.json --json"
    leader, other = finish(member(line, 0, devices=2), member(line, 1, devices=2))
    assert (leader.returncode, other.returncode) == (1, 1)
    assert written(leader) == ["a.npy", "c.npy", "e.npy", "report.json"], leader.stderr
    assert written(other) == ["b.npy", "d.npy"], other.stderr
    assert "f.npz: is damaged" in leader.stderr
    assert (other.stdout, "error" in other.stderr) == ("", False)
    rows = json.loads(leader.stdout)["files"]
    assert rows == json.loads(Path("report.json").read_text())
    assert [Path(row["input"]).stem for row in rows] == list("abcdef")
    for name, m in measured.items():
        assert_allclose(np.load(f"out/{name}.npy"), pj.reconstruct(m, mu=0.01), atol=1e-4)


def test_training_fails_when_a_process_is_killed_and_resumes(member, finish):
    Path("photos").mkdir()
    paths = [Path(f"photos/{size}.png") for size in (66, 72, 80)]
    for path in paths:
        pj.files.write_image(path, photograph("shepp_logan_phantom", int(path.stem)))
    first = pj.Unrolled(2)
    pj.save("first.safetensors", first)

    # The second process cannot see the checkpoint, as if it had a disk of its own.
    line = "train photos --start first.safetensors --speed 1 --steps 20 --batch-size 2 -o"
    lines = f"{line} net.safetensors", f"{line} nowhere/net.safetensors"
    survivor, victim = finish(member(lines[0], 0), member(lines[1], 1, LAST_STEP="15"))
    assert (survivor.returncode, victim.returncode) == (1, -signal.SIGKILL), survivor.stderr
    assert "error: lost another process" in survivor.stderr
    assert not Path("net.safetensors").exists()

    leader, other = finish(*(member(f"{lines[rank]} --resume", rank) for rank in range(2)))
    assert (leader.returncode, other.returncode) == (0, 0), leader.stderr + other.stderr
    assert (written(leader), written(other)) == (["net.safetensors.checkpoint", "net.safetensors"], [])
    alone, _ = pj.train_on_images(first, paths, steps=20, batch_size=2)
    assert not np.allclose(alone.beta, first.beta, rtol=0.05)
    for name, schedule in pj.load("net.safetensors").schedules().items():
        assert_allclose(schedule, alone.schedules()[name], rtol=1e-4)


def test_the_slices_of_a_scan_are_shared_out(member, finish):
    angles = np.arange(0, 180, 15.0)
    slices = np.pad(np.ones((4, 6)), ((4, 4), (3, 3))) * np.reshape([0.6, 1, 0.8, 0.7], (4, 1, 1))
    np.save("scan.npy", np.swapaxes(pj.ops.Radon(slices.shape, np.deg2rad(angles), 12) @ slices, 0, 1))
    np.save("angles.npy", angles)
    line = "ct scan.npy --angles angles.npy --centre 5.5 --mu 0.01 -o slices.npy"
    leader, other = finish(member(line, 0), member(line, 1))
    assert (leader.returncode, other.returncode) == (0, 0), leader.stderr + other.stderr
    assert (written(leader), written(other)) == (["slices.npy"], [])
    assert_allclose(np.load("slices.npy"), slices, atol=0.02)
