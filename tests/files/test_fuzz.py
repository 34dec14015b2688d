"""Whatever becomes of a file, a reader gives an array or a `FileError`. A checksum makes it the right one."""

import contextlib
import warnings
from pathlib import Path

import numpy as np
import pytest
import scipy.sparse
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import palmjax as pj
from palmjax.files import FileError, read_array, read_measurements, write_array, write_measurements

SEEDED = settings(
    max_examples=60, derandomize=True, database=None, deadline=None, suppress_health_check=list(HealthCheck)
)
EDITS = st.lists(
    st.tuples(
        st.floats(0, 1),
        st.integers(0, 4) | st.just(10**6),
        st.binary(max_size=4) | st.sampled_from([b"9" * 12, b"-", b"\xff\xff\xff\x7f"]),
    ),
    min_size=1,
    max_size=3,
)
MATRIX = np.array([[1.5, 0, -300], [0, 5, 6]])


def mutated(path, edits):
    content = bytearray(Path(path).read_bytes())
    for place, removed, inserted in edits:
        start = int(place * len(content))
        content[start : start + removed] = inserted
    Path(path).write_bytes(content)


@contextlib.contextmanager
def refusal_allowed():
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(FileError):
        yield


@pytest.fixture(autouse=True)
def _small_limit(monkeypatch):
    monkeypatch.setenv("PALMJAX_MAX_BYTES", "4M")


@pytest.mark.parametrize("name", ["x.csv", "x.txt", "x.mtx", "x.mat", "x.cfl"])
@SEEDED
@given(
    arrays(
        st.sampled_from([np.float32, np.complex64, np.int16]),
        array_shapes(min_dims=2, max_dims=2, min_side=3),
        elements={"allow_nan": False},
    )
)
def test_round_trips(name, array):
    write_array(name, array)
    with warnings.catch_warnings(action="ignore"):
        np.testing.assert_array_equal(read_array(name).astype(np.complex64), array)


@pytest.mark.parametrize(
    ("name", "array"),
    [(name, MATRIX) for name in ("x.csv", "x.mtx", "x.mat", "x.hdr")]
    + [(name, scipy.sparse.csr_array(MATRIX)) for name in ("x.mtx", "x.mat")],
)
@SEEDED
@given(edits=EDITS)
def test_mutated_arrays(name, array, edits):
    Path(name).unlink(missing_ok=True)  # A damaged file of several arrays is not written to.
    write_array(name, array)
    mutated(name, edits)
    with refusal_allowed():
        found = read_array(name)
        assert found.dtype.kind in "biufc"
        assert found.size * found.dtype.itemsize <= 4 * 2**20


@SEEDED
@given(EDITS)
def test_mutated_measurements_are_right_or_refused(edits):
    write_measurements("m.npz", m := pj.Measurements(np.ones((2, 4)), [3.0, 4.0], (2, 2)))
    mutated("m.npz", edits)
    with refusal_allowed():
        found = read_measurements("m.npz")
        np.testing.assert_array_equal(found.b, m.b)
        np.testing.assert_array_equal(found.operator.to_dense(), np.ones((2, 4)))


@SEEDED
@given(EDITS)
def test_mutated_models_are_right_or_refused(edits):
    pj.save("net.safetensors", net := pj.Unrolled(3, beta=[1, 2, 3]))
    mutated("net.safetensors", edits)
    with refusal_allowed():
        np.testing.assert_array_equal(pj.load("net.safetensors").beta, net.beta)
