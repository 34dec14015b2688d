"""Programs that are stored by one process, and found by the next without tracing."""

import os
import queue
import subprocess
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import palmjax as pj
from palmjax.cli.runtime import program_keys, programs
from palmjax.core.compiling import compiled, programs_from
from palmjax.core.pytree import Pytree, static
from tests.helpers import sparse_problem

traces = []


@compiled("power")
def _raised(x, *, power):
    traces.append(power)
    return x**power


@pytest.fixture
def new_process(tmp_path):
    def start():
        traces.clear()
        jax.clear_caches()
        return programs_from(programs.StoredPrograms(tmp_path))

    return start


def test_a_stored_program_serves_new_values_without_a_trace(new_process):
    with new_process():
        assert _raised(np.float32(2), power=3) == 8
    with new_process():
        assert _raised(np.float32(3), power=3) == 27
        assert not traces


def test_whatever_changes_the_program_changes_its_key(new_process, tmp_path, monkeypatch):
    with new_process():
        assert _raised(np.float32(3), power=2) == 9
        assert _raised(np.float32(3), power=3) == 27
        assert _raised(np.int32(3), power=2).dtype == np.int32
        assert_array_equal(_raised(np.float32([3, 4]), power=2), [9, 16])
        with jax.enable_x64(True):
            assert _raised(np.float32(3), power=2) == 9
    assert len(list(tmp_path.glob("*-program"))) == 5
    monkeypatch.setattr(program_keys, "_processor", lambda: "another")
    with new_process():
        _raised(np.float32(3), power=2)
        assert traces == [2]


def test_an_edit_of_the_package_changes_every_key(tmp_path, monkeypatch):
    monkeypatch.setattr(pj, "__file__", str(tmp_path / "__init__.py"))
    (tmp_path / "step.py").write_text("beta = 1")
    before = program_keys._installation()
    (tmp_path / "step.py").write_text("beta = 2")
    assert program_keys._installation() != before


def test_operators_that_differ_only_in_structure_get_their_own_answers(new_process, rng):
    b = rng.standard_normal((8, 8)).astype(np.float32)
    for _ in range(2):
        with new_process():
            for axis in (0, 1):
                solution = pj.solve(pj.ops.FFT((8, 8), axis), b)
                assert_allclose(solution.x, np.fft.ifft(b, axis=axis, norm="ortho"), atol=1e-3)


def test_users_code_and_traced_or_uncompiled_calls_are_left_to_jax(new_process, tmp_path):
    class Own(Pytree):
        power: int = static()

    with new_process():
        assert compiled()(lambda own: own.power + 1)(Own(2)) == 3
        assert jax.jit(lambda: _raised(np.float32(2), power=2))() == 4
        assert jax.grad(lambda x: _raised(x, power=2))(3.0) == 6
        with jax.disable_jit():
            assert _raised(np.float32(2), power=2) == 4
    assert not list(tmp_path.glob("*-program"))


@pytest.mark.parametrize("damage", [lambda old: b"", lambda old: old[:-9], lambda old: old[:-1] + b"?"])
def test_a_damaged_program_is_written_anew(damage, new_process, tmp_path):
    with new_process():
        _raised(np.float32(2), power=3)
    (file,) = tmp_path.glob("*-program")
    file.write_bytes(damage(file.read_bytes()))
    for expected in ([3], []):
        with new_process():
            assert _raised(np.float32(2), power=3) == 8
            assert traces == expected


def test_commands_load_programs_that_call_lapack_and_that_were_stored_twice(tmp_path, rng):
    A, x, b = sparse_problem(rng)
    np.save("A.npy", A)
    np.save("b.npy", b)

    def run():
        line = [sys.executable, "-m", "palmjax", "solve", "A.npy", "b.npy", "-o", "x.npy"]
        subprocess.run(line, env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}, check=True)
        assert_allclose(np.load("x.npy"), x, atol=1e-3)
        (file,) = tmp_path.glob("minimise-*-program")
        return file, file.stat().st_mtime_ns

    run()[0].unlink()
    assert run() == run()


def test_the_programs_of_the_last_run_are_loaded_ahead_and_only_once(tmp_path, monkeypatch):
    def run(power, before=lambda: None):
        store = programs.StoredPrograms(tmp_path)
        with store.loading_ahead(), programs_from(store):
            before()
            return _raised(np.float32(2), power=power)

    assert run(3) == 8
    loads, load = queue.Queue(), programs._load
    monkeypatch.setattr(programs, "_load", lambda file: loads.put(file) or load(file))
    traces.clear()
    jax.clear_caches()
    assert run(3, before=lambda: loads.get(timeout=60)) == 8
    assert loads.empty()
    assert not traces
    assert run(4) == 16
    (record,) = tmp_path.glob("*-last-run")
    record.write_bytes(b"\xff missing \0 .")
    assert run(3) == 8
